"""Runs of steps without Python, against the same steps one at a time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ENERGY, slow
from ufl import conditional, dx, exp, sin

import stochdg as sd
from stochdg._base import loops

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
    counts, loop = [], loops.Loop.__call__

    def counted(*arguments):
        counts.append(loop(*arguments))
        return counts[-1]

    keywords = {"seed": 1, "paths": paths, **keywords} if paths else keywords
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loops.Loop, "__call__", counted)
        fast = sd.ensemble(equation, domain, **keywords)
        patch.setattr(loops, "CAN_LOOP", False)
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
        (PAIR, LINE, 1, {"limiter": {"c": sd.BoundsLimiter(-0.9, 0.9)}}),
        (BURGERS, LINE, 5, {"scheme": "tamed-euler"}),
        (BURGERS, LINE, 5, {"scheme": "runge-kutta"}),
        (BURGERS.replace(noise=0.3), LINE, 1, {"scheme": "runge-kutta"}),
        (BURGERS.replace(source=lambda s: s.W_integral), LINE, 1, {"scheme": "runge-kutta", "brownian": "steps"}),
        (BURGERS.replace(flux=lambda s: s.u, source=lambda s: s.W), LINE, 1, {"scheme": "midpoint"}),
        (BURGERS.replace(flux=lambda s: s.u), LINE, 1, {"scheme": "implicit-euler"}),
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
    assert count == step - 2
    assert [(failure.path, failure.step) for failure in fast.failures] == [(1, step)]
    assert fast.failures == plain.failures
    np.testing.assert_array_equal(fast.observables["energy"], plain.observables["energy"])


def test_the_op_that_needs_python_is_named():
    stepper = sd.Stepper(BURGERS, LINE, seed=1, scheme="implicit-euler")
    stepper.advance(0.001, steps=8)
    assert [step.loop for step in stepper._simulation.steps.values()] == ["SubsystemSolve"]


def test_a_brownian_motion_that_is_first_measured_late_keeps_up_with_the_loop():
    stepper = sd.Stepper(BURGERS, LINE, seed=1)
    for cycle in (1, 2, 3):
        stepper.advance(0.001, steps=10)
        assert stepper.measure(lambda s: s.W) == pytest.approx(sd.brownian_motion(0.01 * cycle, seed=1).item())


def test_a_source_that_loses_its_balance_within_a_run_is_said():
    late = sd.Constraint(1.0, source=lambda s: sin(s.x[0]) + conditional(s.t > 0.2, 1, 0))
    stepper = sd.Stepper(sd.System({"u": sd.Equation(0, 1), "p": late}), WALLS)
    stepper.advance(0.01, steps=12)
    assert all(isinstance(step.loop, loops.Loop) for step in stepper._simulation.steps.values())
    with pytest.raises(sd.FallbackWarning, match="'p' has no solution"):
        stepper.advance(0.01, steps=40)
    assert stepper.step == 12
