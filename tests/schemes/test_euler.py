import numpy as np
import pytest
from support import ENERGY, assert_same, fitted_rate, nodal
from ufl import cos, exp, sin

import stochdg as sd
from stochdg import paper

EULERS = ["imex-euler", "implicit-euler", "tamed-euler"]


@pytest.mark.parametrize("scheme", EULERS)
def test_strong_order_one_half(scheme):
    study = sd.convergence(
        paper.burgers_1d(1, 0.5),
        sd.PeriodicBox(24),
        2,
        0.3,
        [25, 100, 400],
        200,
        exact=paper.burgers_1d_exact(1, 0.5),
        seed=1,
        scheme=scheme,
    )
    assert fitted_rate(study.k, study.e2) == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    ("scheme", "step"),
    [
        ("imex-euler", lambda u, t, k, dW: u + k * (t - u) + u * t * dW),
        ("implicit-euler", lambda u, t, k, dW: (u + k * (t + k) + u * t * dW) / (1 + k)),
        ("tamed-euler", lambda u, t, k, dW: u + k * (t - u) / (1 + k * abs(t - u)) + u * t * dW),
    ],
)
def test_each_term_is_taken_at_its_time_level_with_variable_steps(scheme, step):
    times, increments, u = [0, 0.1, 0.4, 0.45, 0.9], [0.3, -0.2, 0.1, 0.5], 2.0
    for t, k, dW in zip(times, np.diff(times), increments, strict=False):
        u = step(u, t, k, dW)
    equation = sd.Equation(2, source=lambda s: s.t - s.u, noise=lambda s: s.u * s.t)
    assert_same(
        nodal(sd.solve(equation, sd.PeriodicBox(3), times=times, increments=increments, scheme=scheme)), u, 1e-12
    )


def test_diffusion_is_taken_at_the_new_time_and_the_new_value_of_the_path():
    times, increments = np.array([0, 0.1, 0.4, 0.5]), np.array([0.3, -0.5, 0.6])
    equation = sd.Equation(lambda s: sin(s.x[0]), lambda s: s.t + exp(s.W))
    damping = np.prod(1 + np.diff(times) * (times[1:] + np.exp(increments.cumsum())))
    assert sd.solve(equation, sd.PeriodicBox(32), 4, times=times, increments=increments).at(1.0) == pytest.approx(
        np.sin(1) / damping, rel=1e-7
    )


def test_the_implicit_and_tamed_schemes_stay_bounded_where_the_papers_overflows():
    arguments = paper.allen_cahn(lambda s: 3 * sin(s.x[0]) * cos(s.x[1]), 0.3, 0.05), sd.PeriodicBox(8, 2), 1, 1, 20
    with pytest.warns(sd.StabilityWarning, match="explicit source"), pytest.warns(sd.FailedPathWarning):
        assert len(sd.ensemble(*arguments, paths=16, seed=1).failed) == 16
    for scheme in EULERS[1:]:
        energy = sd.ensemble(
            *arguments, paths=16, seed=1, scheme=scheme, observables=ENERGY, save_at="all"
        ).observables["energy"]
        assert energy.max() < 2 * energy[0, 0]


def test_implicit_euler_never_gains_energy_however_long_the_step():
    equation = paper.cubic_flux(a=0.01).replace(noise=None, initial=lambda s: 2 * sin(s.x[0]))
    path = sd.solve(equation, sd.PeriodicBox(32), 2, 3, 6, scheme="implicit-euler", observables=ENERGY, save_at="all")
    assert (np.diff(path.observables["energy"]) < 0).all()
