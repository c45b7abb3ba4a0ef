"""s.time_integral, in every kind of run."""

import numpy as np
import pytest
from support import ENERGY, assert_same
from ufl import dx, sin

import stochdg as sd
from stochdg._run.level import Level
from stochdg._run.scheduling import scheduler

RING = sd.PeriodicBox(6)
HEAT = sd.Equation(lambda s: sin(s.x[0]), 0.5, noise=lambda s: s.u / 2)
COST = {"cost": lambda s: s.time_integral(s.u**2 * dx)}
# u'' = -u, since u' is minus its own integral.
SWING = sd.Equation(1.0, source=lambda s: -s.time_integral(s.at(s.u, [1.0])))


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_it_is_the_trapezoidal_rule_on_all_time_levels(engine):
    times = np.array([0, 0.1, 0.15, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6])
    twice = {"twice": lambda s: s.time_integral(s.t * s.time_integral(s.u**2 * dx))}
    keywords = {"times": times, "paths": 3, "seed": 1, "engine": engine}
    energy = sd.ensemble(HEAT, RING, observables=ENERGY, save_at="all", **keywords).observables["energy"]
    found = sd.ensemble(HEAT, RING, observables=COST | twice, save_at=[0], **keywords).observables
    costs = np.transpose([np.trapezoid(energy[:, : end + 1], times[: end + 1]) for end in range(10)])
    assert_same(found["cost"], costs[:, [0, -1]], 1e-13)
    assert_same(found["twice"][:, -1], np.trapezoid(times * costs, times), 1e-13)


def test_a_coefficient_may_hold_it():
    study = sd.convergence(SWING, RING, 0, T=1, steps=[100, 200, 400], paths=1, exact=lambda s: np.cos(1.0))
    assert study.rates(2).value[-1] == pytest.approx(1, abs=0.02)


def test_it_ends_with_a_path_that_stops():
    result = sd.ensemble(
        HEAT, RING, T=2, steps=200, paths=70, seed=1, observables=COST, stop_when=lambda s: COST["cost"](s) > 1
    )
    free = sd.ensemble(HEAT, RING, T=2, steps=200, paths=70, seed=1, observables=COST, save_at="all").observables[
        "cost"
    ]
    ends = np.where(free[:, -1] > 1, (free > 1).argmax(axis=1), 200)
    assert len(set(ends)) > 10
    assert_same(result.observables["cost"][:, -1], free[range(70), ends], 1e-13)


def test_a_resumed_run_goes_on_with_it(tmp_path, monkeypatch):
    keywords = {"T": 1, "steps": 50, "paths": 3, "seed": 1, "observables": COST}
    advance = Level.advance

    def one_step(level, target):
        if level.simulation.step == 20:
            raise InterruptedError
        advance(level, level.simulation.step + 1)

    with monkeypatch.context() as patch:
        patch.setattr(Level, "advance", one_step)
        patch.setattr(scheduler, "_SAVING_SHARE", 1.0)
        with pytest.raises(InterruptedError):
            sd.ensemble(HEAT, RING, output=tmp_path, checkpoint_seconds=0, **keywords)
    steps = []
    monkeypatch.setattr(
        Level, "advance", lambda level, target: (steps.append(level.simulation.step), advance(level, target))
    )
    resumed = sd.ensemble(HEAT, RING, output=tmp_path, **keywords)
    assert steps[0] > 0
    assert_same(resumed.observables["cost"], sd.ensemble(HEAT, RING, **keywords).observables["cost"], 1e-13)
    with pytest.raises(sd.OutputError, match="differs in its observables"):
        sd.ensemble(
            HEAT, RING, output=tmp_path, **keywords | {"observables": {"cost": lambda s: s.time_integral(s.u * dx)}}
        )


def test_a_stepper_carries_one_that_its_equation_holds(tmp_path):
    damped = HEAT.replace(source=lambda s: -COST["cost"](s) * s.u)
    first, second = (sd.Stepper(damped, RING, T=1, steps=10, paths=3, seed=1) for _ in range(2))
    first.advance(steps=4)
    first.save(tmp_path / "half.h5")
    second.restore(tmp_path / "half.h5")
    second.advance(steps=6)
    wanted = sd.ensemble(damped, RING, T=1, steps=10, paths=3, seed=1, observables=COST).observables["cost"][:, 0]
    assert_same(second.measure(COST["cost"]), wanted, 1e-13)
    second.resample([2, 2, 0])
    assert_same(second.measure(COST["cost"]), wanted[[2, 2, 0]], 1e-13)
    with pytest.raises(ValueError, match="only if the equation or stop_when holds it"):
        second.measure(lambda s: s.time_integral(s.u * dx))


def test_multilevel_and_automatic_steps_take_it():
    """The mean energy is pi exp(-3 t / 4)."""
    exact = np.pi * (1 - np.exp(-0.75)) / 0.75
    found = sd.multilevel(HEAT, RING, COST["cost"], degree=2, rms_error=0.02, T=1, steps=8, seed=1)
    assert abs(found.estimate - exact) < 4.5 * 0.02
    still = sd.solve(HEAT.replace(noise=None), RING, 3, T=1, steps="auto", tolerance=1e-2, observables=COST)
    assert still.observables["cost"][-1] == pytest.approx(np.pi * (1 - np.exp(-1)), abs=1e-2)


def test_bad_input_and_a_field_of_that_name():
    with pytest.raises(TypeError, match="varies in space"):
        sd.solve(HEAT, RING, T=1, steps=1, observables={"a": lambda s: s.time_integral(s.u)})
    system = sd.System({"time_integral": sd.Equation(2.0)})
    result = sd.solve(system, RING, T=1, steps=1, observables={"a": lambda s: s.time_integral * dx})
    assert result.observables["a"][-1] == pytest.approx(4 * np.pi)
