import dataclasses

import numpy as np
import pytest

import stochdg as sd


def test_an_equation_cannot_be_changed_even_through_the_lists_it_was_given():
    matrix, boundary = [[1, 0], [0, 2]], {"left": sd.Dirichlet(0)}
    equation = sd.Equation(0, diffusion=matrix, boundary=boundary)
    matrix[0][0], boundary["right"] = 5, sd.Wall()
    assert equation.diffusion == ((1, 0), (0, 2))
    assert list(equation.boundary) == ["left"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        equation.diffusion = 1


def test_replace_changes_only_what_it_names():
    equation = sd.Equation(1, diffusion=2, noise=[3, sd.Noise(4)], boundary={(1, "top"): sd.Wall()}).replace(source=5)
    assert (equation.initial, equation.diffusion, equation.source) == (1, 2, 5)
    assert [term.g for term in equation.noise] == [3, 4]
    assert dict(equation.boundary) == {1: sd.Wall(), "top": sd.Wall()}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sd.Equation(0, difusion=1), "no argument 'difusion'. Did you mean 'diffusion'"),
        (lambda: sd.Equation(0, calculus="Stratonovitch"), "Did you mean 'stratonovich'"),
        (lambda: sd.Equation("sin(x)"), "initial must be a number or a function"),
        (lambda: sd.Equation(0, diffusion=np.nan), "diffusion must be finite"),
        (lambda: sd.Equation(0, noise=sd.WhiteNoise()), r"sd.Noise\(1.0, wiener\)"),
        (lambda: sd.Equation(0, boundary={"left": 0.0}), "sd.Dirichlet"),
        (lambda: sd.Equation(0, boundary=sd.Wall()), "must map tags"),
        (lambda: sd.Equation(0, boundary={(1, 2): sd.Wall(), 2: sd.Wall()}), "two conditions"),
        (lambda: sd.Equation(0, drift_form=1.0), "lambda s, test"),
        (lambda: sd.Noise(), "either a coefficient g or a form"),
        (lambda: sd.Noise(1, wiener=3), "wiener must be"),
        (lambda: sd.QWiener([1, -1], lambda x: [1, 1]), "non-negative"),
        (lambda: sd.QWiener([1], [1]), "function of x"),
        (lambda: sd.MaternWiener(length=0), "length must be positive"),
        (lambda: sd.RandomField("unifrom"), "Did you mean 'uniform'"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
