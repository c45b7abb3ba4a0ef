import numpy as np
import pytest
from ufl import sin

import stochdg as sd

STEPS, K = 8, 0.05
INCREMENTS = np.random.default_rng(0).normal(scale=K**0.5, size=(40, STEPS, 1))
# With du = u_xx dt + u dW, each path is a multiple of sin x.
AMPLITUDES = np.hstack([np.ones((40, 1)), np.cumprod((1 + INCREMENTS[:, :, 0]) / (1 + K), axis=1)])


def report(**request):
    equation = sd.Equation(lambda s: sin(s.x[0]), 1, noise=lambda s: s.u)
    return sd.ensemble(
        equation, sd.PeriodicBox(32), 3, K * STEPS, STEPS, increments=INCREMENTS, stability=sd.Stability(**request)
    ).stability


@pytest.mark.parametrize("q", [1, 2.5])
@pytest.mark.parametrize("delta", [np.inf, 0.15])
def test_the_three_terms_with_the_theorems_indicators(q, delta):
    is_inside = np.logical_and.accumulate(delta >= K * (1 + AMPLITUDES**4), axis=1)
    was_inside = np.hstack([np.ones((40, 1)), is_inside[:, :-1]])
    energies = np.pi * AMPLITUDES**2 * was_inside
    terms = (
        energies.max(axis=1),
        np.pi * (np.diff(AMPLITUDES) ** 2 * is_inside[:, :-1]).sum(axis=1),
        K * energies.sum(axis=1),
    )
    found = report(delta=delta, exponent=2)
    assert found.terms(q) == pytest.approx([(term**q).mean() for term in terms], rel=1e-5)
    assert found.share_localised() == is_inside[:, -1].mean()


def test_the_share_for_any_delta_and_the_default_exponent():
    share = (K * (1 + (AMPLITUDES**2).max(axis=1)) <= 0.13).mean()
    assert 0 < report().share_localised(0.13) == share < 1
    cubic = sd.Equation(2, source=lambda s: -(s.u**3))
    found = sd.ensemble(cubic, sd.PeriodicBox(3), 0, 0.01, 1, paths=2, stability=sd.Stability()).stability
    assert (found.share_localised(0.171), found.share_localised(0.169)) == (1, 0)
