"""Problems with no time, in each kind of run."""

import firedrake as fd
import numpy as np
import pytest
from gradients import assert_derivatives
from support import ENERGY, MASS, assert_mean, assert_same, mesh_file, nodal
from ufl import cos, dx, exp, pi, sin

import stochdg as sd

SQUARE, ZERO = sd.Box(4, 2, (0, 1)), {"all": sd.Dirichlet(0.0)}
HEADS = {"left": sd.Dirichlet(1.0), "right": sd.Dirichlet(0.0)}
ROCK = sd.RandomField(sd.FourierWiener(sd.MaternSpectrum(0.3), 2), per_path=True)


def bump(s):
    return sin(pi * s.x[0]) * sin(pi * s.x[1])


POISSON = sd.Constraint(1.0, source=lambda s: 2 * pi**2 * bump(s), boundary=ZERO)
CUBIC = POISSON.replace(source=lambda s: 2 * pi**2 * bump(s) + 30 * (bump(s) ** 3 - s.u**3))


@pytest.mark.parametrize(("problem", "simplex", "degree"), [(POISSON, False, 2), (CUBIC, True, 1)])
def test_the_error_has_its_order_with_and_without_an_exact_solution(problem, simplex, degree):
    box = sd.Box(8, 2, (0, 1), simplex=simplex)
    for exact in (bump, None):
        study = sd.convergence(problem, box, degree, paths=1, levels=3, exact=exact)
        assert study.rates().value[-1] == pytest.approx(degree + 1, abs=0.15)
        assert "cells" in study.table()


def test_a_result_has_one_saved_time():
    result = sd.solve(POISSON, SQUARE, 3, observables=MASS, samples={"u": lambda s: s.u}, sample_at=[[0.5, 0.5]])
    assert (result.times.tolist(), len(result.snapshots), "steady" in repr(result)) == ([0], 1, True)
    assert result.observables["mass"] == pytest.approx([4 / np.pi**2], abs=1e-5)
    assert result.samples["u"] == pytest.approx(np.ones((1, 1)), abs=1e-3)


def test_a_field_that_is_fixed_only_up_to_a_constant_gets_the_mean_zero():
    result = sd.solve(sd.Constraint(1.0, source=lambda s: pi**2 * cos(pi * s.x[0])), SQUARE, 3, observables=MASS)
    assert abs(result.observables["mass"][0]) < 1e-13
    assert result.at([0.1, 0.3]) == pytest.approx(np.cos(np.pi / 10), abs=1e-3)


def test_random_rock_in_a_line_conducts_as_its_harmonic_mean():
    darcy, line = sd.Constraint(lambda s: exp(ROCK(s)), boundary=HEADS), sd.Box(32, bounds=(0, 1))
    asked = {"flow": lambda s: -exp(ROCK(s)) * s.grad_u[0] * dx, "resistance": lambda s: exp(-ROCK(s)) * dx}
    found = sd.ensemble(darcy, line, 3, paths=20, seed=1, observables=asked).observables
    assert found["flow"].std() > 0.1
    assert_same(found["flow"] * found["resistance"], 1, 1e-7)


def test_a_stored_ensemble_is_extended_and_loaded(tmp_path):
    darcy, run = sd.Constraint(lambda s: exp(ROCK(s)), boundary=HEADS), {"seed": 1, "observables": MASS}
    sd.ensemble(darcy, SQUARE, paths=5, output=tmp_path, **run)
    sd.ensemble(darcy, SQUARE, paths=11, output=tmp_path, **run)
    stored, whole = sd.load(tmp_path), sd.ensemble(darcy, SQUARE, paths=11, **run)
    assert_same(stored.observables["mass"], whole.observables["mass"])
    assert_same(nodal(stored, "variance"), nodal(whole, "variance"))


def test_multilevel_finds_a_mean_that_symmetry_gives():
    darcy = sd.Constraint(lambda s: exp(ROCK(s)), boundary=HEADS)
    found = sd.multilevel(darcy, sd.Box(4, bounds=(0, 1)), lambda s: s.u * dx, rms_error=3e-3, seed=1)
    assert abs(found.estimate - 0.5) < 4.5 * found.standard_error < 0.015
    assert_mean(
        sd.ensemble(darcy, sd.Box(4, bounds=(0, 1)), paths=200, seed=2, observables=MASS).observables["mass"], 0.5
    )


def test_the_engines_agree_on_a_system():
    pair = sd.System({"a": POISSON, "b": sd.Constraint(lambda s: 1 + s.a**2, source=lambda s: s.a - s.b)})
    ours, theirs = (sd.solve(pair, mesh_file("square_tri"), engine=one)["b"] for one in ("batched", "reference"))
    assert_same(nodal(ours), nodal(theirs))


def test_a_model_has_its_derivatives():
    mesh, scale = SQUARE.mesh(), sd.Parameter([1.0, 2.0, 3.0])
    theta = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    problem = sd.Constraint(lambda s: exp(theta) * (1 + s.u**2), source=scale, boundary=HEADS)
    assert_derivatives(
        model := sd.Model(problem, mesh, paths=3, inputs={"theta": theta, "f": scale}, observables=ENERGY)
    )
    assert model.gradient("energy")[0] == pytest.approx(model()["energy"].mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.solve(POISSON, SQUARE, T=1, steps=3), "steady and takes no T or steps"),
        (lambda: sd.solve(POISSON, SQUARE, scheme="midpoint"), "takes no scheme"),
        (lambda: sd.ensemble(POISSON, SQUARE, paths=2, retries=1), "takes no retries"),
        (lambda: sd.solve(POISSON.replace(source=lambda s: s.W), SQUARE), "has no time"),
        (lambda: sd.Stepper(POISSON, SQUARE), "needs an sd.Equation"),
        (lambda: sd.System({"u": POISSON}, noise=lambda s: {"u": 1}), "takes no noise"),
        (lambda: sd.multilevel(POISSON, SQUARE, lambda s: s.u * dx, rms_error=1, refine_mesh=False), "meshes alone"),
        (lambda: sd.multilevel(sd.Equation(0), SQUARE, lambda s: s.u * dx, rms_error=1), "give T and steps"),
    ],
)
def test_what_needs_a_time_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
