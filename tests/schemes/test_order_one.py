import numpy as np
import pytest
from support import assert_same, fitted_rate, nodal
from ufl import cos, sin

import stochdg as sd
from stochdg import paper
from stochdg._schemes.order_one import GAMMA


def rate(equation, domain, degree, end, steps, paths, exact=None):
    study = sd.convergence(equation, domain, degree, end, steps, paths, exact=exact, scheme="order-one", seed=1)
    return fitted_rate(study.k, study.e2)


def test_order_one_on_1d_burgers():
    assert (
        rate(
            paper.burgers_1d(1, 0.5),
            sd.PeriodicBox(64),
            2,
            0.5,
            [100, 200, 400, 800],
            100,
            paper.burgers_1d_exact(1, 0.5),
        )
        >= 0.9
    )


def test_order_one_on_2d_burgers():
    assert rate(paper.burgers_2d(), sd.PeriodicBox(24, 2), 3, 0.2, [80, 160, 320], 16, paper.burgers_2d_exact()) >= 0.9


def test_order_one_on_multiplicative_allen_cahn():
    equation = paper.allen_cahn(lambda s: sin(s.x[0]) * cos(s.x[1]), 1, 1)
    assert rate(equation, sd.PeriodicBox(6, 2), 1, 0.5, [40, 80, 160, 320, 640], 400) >= 0.9


@pytest.mark.parametrize(
    "noise",
    [
        sd.Noise(lambda s: sin(s.u), sd.QWiener([1, 0.5], lambda x: [sin(x[0]), cos(2 * x[0])])),
        sd.Noise(lambda s: s.u, sd.FourierWiener(sd.GaussianSpectrum(1), 3)),
        [lambda s: s.grad_u[0], lambda s: s.u / 2],
        lambda s: sin(s.x[0]) * s.grad_u[0] + cos(s.u),
    ],
    ids=["modes", "fourier", "two terms", "varying transport"],
)
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_order_one_for_commuting_noise(noise, calculus):
    equation = sd.Equation(lambda s: sin(s.x[0]), 0.6, noise=noise, calculus=calculus)
    assert sd.diagnose(equation, sd.PeriodicBox(4), scheme="order-one").strong_order == 1
    assert rate(equation, sd.PeriodicBox(24), 3, 0.3, [32, 64, 128, 256, 512], 200) >= 0.9


@pytest.mark.parametrize(
    "noise",
    [[1.0, lambda s: s.u], [lambda s: s.grad_u[0], lambda s: sin(s.x[0]) * s.u], paper.cubic_flux(modes=2).noise],
)
def test_noise_that_may_not_commute_is_said_to_have_order_one_half(noise):
    with pytest.warns(sd.FallbackWarning, match="may not commute.*1/2"):
        assert sd.diagnose(sd.Equation(1, 1, noise=noise), sd.PeriodicBox(4), scheme="order-one").strong_order == 0.5


def test_without_gradient_noise_it_is_milsteins_scheme():
    increments = np.array([0.3, -0.4])
    path = sd.solve(
        sd.Equation(1, noise=lambda s: s.u), sd.PeriodicBox(3), 1, 0.2, 2, increments=increments, scheme="order-one"
    )
    assert_same(nodal(path), np.prod(1 + increments + (increments**2 - 0.1) / 2), 1e-13)


def test_the_three_solves_damp_as_the_stability_argument_needs():
    def damping(y):
        return (1 + (3 * GAMMA - 1) * y) / (1 + GAMMA * y) ** 3

    y = np.geomspace(1e-4, 1e8, 2000)
    assert (damping(y) ** 2 * (1 + 2 * y + 2 * y**2) <= 1 + 1e-15).all()
    equation = paper.burgers_1d().replace(flux=None, initial=lambda s: sin(2 * s.x[0]))
    path = sd.solve(equation, sd.PeriodicBox(64), 4, 0.7, 1, increments=[0.0], scheme="order-one")
    assert path.at(1.0) == pytest.approx((1 + 1.4) * damping(1.4) * np.sin(2), rel=1e-6)


def assert_no_blow_up(cells, steps, paths):
    boxes = [sd.PeriodicBox(n) for n in cells for _ in steps]
    study = sd.convergence(
        paper.burgers_1d(),
        boxes,
        2,
        0.5,
        steps * len(cells),
        paths,
        exact=paper.burgers_1d_exact(),
        norm="l2-normalised",
        scheme="order-one",
        seed=1,
    )
    print(study)
    assert study.worst.max() < 0.1


def test_no_blow_up_where_plain_milstein_overflows():
    assert_no_blow_up([32, 64], [100, 400], 400)


@pytest.mark.study
def test_no_blow_up_in_2000_paths_on_any_mesh_or_step():
    assert_no_blow_up([16, 32, 64, 128], [50, 100, 200, 400, 800, 1600], 2000)
