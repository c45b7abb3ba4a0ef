import numpy as np
import pytest
from ufl import dx, sin

import stochdg as sd

HEAT = sd.Equation(lambda s: sin(s.x[0]), 1, noise=lambda s: s.u / 2)
EXPECTED = np.pi * np.exp((0.25 - 2) * 0.5)


def energy(s):
    return s.u**2 * dx


def estimate(rms_error, seed, **keywords):
    return sd.multilevel(HEAT, sd.PeriodicBox(4), energy, rms_error=rms_error, T=0.5, steps=2, seed=seed, **keywords)


def error_and_share_of_plain_cost(rms_error, repeats):
    results = [estimate(rms_error, seed) for seed in range(repeats)]
    error = np.sqrt(np.mean([(result.estimate - EXPECTED) ** 2 for result in results]))

    # Plain Monte Carlo gets the cheapest level whose true bias allows the error, and the fewest paths that then do.
    def plain_cost(level):
        steps = 2 * 4**level
        bias = np.pi * ((1 + 0.125 / steps) / (1 + 0.5 / steps) ** 2) ** steps - EXPECTED
        variance = EXPECTED**2 * (np.exp(0.5) - 1)
        return 8 * 2**level * steps * variance / (rms_error**2 - bias**2) if abs(bias) < rms_error else np.inf

    share = np.mean([result.cost for result in results]) / min(map(plain_cost, range(8)))
    print(f"\nasked for {rms_error}, measured {error:.3g} over {repeats} seeds, at {share:.3g} of the plain cost")
    return error, share


def test_the_estimate_meets_its_error_at_a_fraction_of_the_plain_cost():
    error, share = error_and_share_of_plain_cost(0.005, 8)
    # Eight seeds measure an error to about a quarter; the study below has enough to need no allowance.
    assert error < 1.5 * 0.005
    assert share < 0.2


@pytest.mark.study
def test_the_error_over_many_seeds():
    error, share = error_and_share_of_plain_cost(0.005, 100)
    assert error < 0.005
    assert share < 0.2


def test_levels_are_coupled_and_reported():
    result = estimate(0.01, 1)
    assert [(level.cells, level.steps) for level in result.levels[:3]] == [(4, 2), (8, 8), (16, 32)]
    assert all(level.variance < level.observable_variance / 10 for level in result.levels[1:])
    assert np.all(np.diff([level.paths for level in result.levels]) <= 0)
    assert result.rms_error < 0.0101
    assert f"{result.levels[1].variance:.2e}" in repr(result)
    assert result.estimate == estimate(0.01, 1).estimate


def test_too_few_levels_and_failed_paths_are_not_hidden():
    with pytest.warns(sd.FallbackWarning, match="leaves a bias"):
        estimate(0.01, 1, max_levels=3, refine_mesh=False, step_factor=2)
    with pytest.warns(sd.StabilityWarning), pytest.raises(sd.PathError):
        sd.multilevel(sd.Equation(9, source=lambda s: -(s.u**3)), sd.PeriodicBox(3), energy, rms_error=1, T=1, steps=8)
