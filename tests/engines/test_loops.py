"""Runs of steps without Python, against the same steps one at a time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ENERGY, slow
from ufl import dx, exp, sin

import stochdg as sd
from stochdg._run.simulation import Simulation

LINE, WALLS = sd.PeriodicBox(9), sd.Box(9)
BURGERS = sd.Equation(lambda s: sin(sum(s.x)), 0.5, lambda s: [s.u**2 / 2] * len(s.x), noise=lambda s: s.grad_u[0])
ROCK = sd.RandomField(sd.FourierWiener(sd.MaternSpectrum(length=2.0), 3), per_path=True)
PAIR = sd.System(
    {
        "c": sd.Equation(lambda s: sin(s.x[0]), {"mu": 1.0}, noise=lambda s: s.c / 9),
        "mu": sd.Constraint({"c": 0.1}, source=lambda s: s.mu - s.c - s.explicit.c**3),
    }
)


def both_ways(equation, domain, paths, **keywords):
    """The results with and without runs, and how many steps were in runs."""
    counts, repeat = [], Simulation.repeat

    def counted(simulation, *arguments):
        before = simulation.step
        repeat(simulation, *arguments)
        counts.append(simulation.step - before)

    keywords = {"seed": 1, "paths": paths, **keywords} if paths else keywords
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Simulation, "repeat", counted)
        fast = sd.ensemble(equation, domain, **keywords)
        patch.setattr(Simulation, "can_repeat", lambda _: False)
        return fast, sd.ensemble(equation, domain, **keywords), sum(counts)


@pytest.mark.parametrize(
    ("equation", "domain", "paths", "keywords"),
    [
        (BURGERS, LINE, 1, {}),
        (BURGERS, LINE, 20, {"brownian": "steps", "limiter": [sd.TVBLimiter(1), sd.BoundsLimiter(-1, 1)]}),
        (BURGERS, LINE, 1, {"scheme": "order-one"}),
        (BURGERS.replace(noise=None, source=lambda s: s.t), LINE, 1, {}),
        (BURGERS.replace(noise=sd.Noise(0.1, sd.WhiteNoise()), diffusion=1e4), LINE, 1, {}),
        (BURGERS.replace(source=lambda s: s.W, boundary={"all": sd.Dirichlet(lambda s: s.t)}), WALLS, 1, {}),
        (BURGERS.replace(diffusion=lambda s: 1 + exp(ROCK(s))), LINE, 20, {}),
        (PAIR, LINE, 1, {}),
        slow(BURGERS, sd.PeriodicBox(5, 2), 1, {}),
    ],
)
def test_runs_change_no_bit(equation, domain, paths, keywords):
    observables = {"c": lambda s: s.c**2 * dx} if equation is PAIR else ENERGY
    fast, plain, count = both_ways(
        equation, domain, paths, T=0.1, steps=700, save_at=[0.01], observables=observables, **keywords
    )
    assert count > 650
    for name in observables:
        np.testing.assert_array_equal(fast.observables[name], plain.observables[name])


@settings(max_examples=10)
@given(st.lists(st.tuples(st.sampled_from([1e-3, 2e-3, 5e-3]), st.integers(1, 12)), min_size=1, max_size=5))
def test_a_run_ends_where_the_step_changes(pieces):
    times = np.cumsum([0, *(size for size, count in pieces for _ in range(count))])
    fast, plain, _ = both_ways(BURGERS, LINE, 1, times=times, observables=ENERGY)
    np.testing.assert_array_equal(fast.observables["energy"], plain.observables["energy"])


@pytest.mark.parametrize("step", [2, 3, 17, 40])
def test_a_path_that_fails_within_a_run_does_so_at_its_own_step(step):
    increments = np.full((3, 40, 1), 0.01)
    increments[1, step - 1] = 1e70
    with pytest.warns(sd.FailedPathWarning):
        fast, plain, count = both_ways(BURGERS, LINE, None, T=0.1, steps=40, increments=increments, observables=ENERGY)
    assert count == step - 1
    assert [(failure.path, failure.step) for failure in fast.failures] == [(1, step)]
    assert fast.failures == plain.failures
    np.testing.assert_array_equal(fast.observables["energy"], plain.observables["energy"])
