"""Paths that end when a condition holds."""

import numpy as np
import pytest
from coupled import CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ENERGY, assert_mean, assert_same, nodal
from ufl import And, Not, Or, dx, ln, sin, sqrt

import stochdg as sd
from stochdg._run.scheduling import regrouping
from stochdg._run.simulation import Simulation

RING = sd.PeriodicBox(4, bounds=(0, 1))
# Its coefficients change with the time, the path and the noise so far.
ROCK = sd.RandomField("normal", per_path=True)
RESTLESS = sd.Equation(
    lambda s: sin(6 * s.x[0]) / 9,
    lambda s: 1 + ROCK(s) ** 2,
    source=lambda s: s.W_integral - s.t,
    noise=1.0,
    boundary={"left": sd.Robin(1.0, lambda s: s.t), "right": sd.Dirichlet(lambda s: s.t)},
)
WATCHED = {
    "observables": {"gauge": lambda s: s.at(s.u, 0.3), "W": lambda s: s.W, "slope": lambda s: s.grad_u[0] ** 2 * dx},
    "samples": {"u": lambda s: s.u},
    "sample_at": 8,
    "fields": {"t": lambda s: s.t},
}


def check_against_free_paths(call, limit, saved):
    free = sd.ensemble(**call, **WATCHED, save_at="all")
    stopped = sd.ensemble(**call, **WATCHED, save_at=free.times[saved], stop_when=lambda s: s.at(s.u, 0.3) > limit)
    is_over = free.observables["gauge"] > limit
    last = np.where(is_over.any(axis=1), is_over.argmax(axis=1), len(free.times))
    assert np.array_equal(stopped.stopping_times, np.append(free.times, np.inf)[last])
    taken = np.arange(free.paths)[:, None], np.minimum(last[:, None], free.times.searchsorted(stopped.times))
    for name, values in stopped.observables.items():
        assert_same(values, free.observables[name][taken])
    assert_same(stopped.samples["u"], u := free.samples["u"][taken])
    for index, snapshot in enumerate(stopped.snapshots):
        assert snapshot.count == free.paths
        assert_same(snapshot.on_grid(8)[1], u[:, index].mean(axis=0))
        assert_same(1 + snapshot.on_grid(8, "variance")[1], 1 + u[:, index].var(axis=0, ddof=free.paths > 1))
        assert snapshot["t"].at(0.5) == pytest.approx(free.times[taken[1][:, index]].mean())
    return stopped


@settings(max_examples=10)
@given(
    st.sampled_from([1, 3, 16, 37, 70]),
    st.floats(0.05, 0.7),
    st.lists(st.integers(0, 40), max_size=4),
    st.sampled_from(["tree", "steps"]),
    st.sampled_from([0, regrouping._RESTART_VALUES]),
)
def test_a_stopped_path_is_the_free_one_up_to_its_time_and_then_keeps_all_its_values(paths, limit, saved, kind, cost):
    call = {"equation": RESTLESS, "domain": sd.Box(4, bounds=(0, 1)), "times": np.linspace(0, 1, 41) ** 2}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regrouping, "_RESTART_VALUES", cost)
        check_against_free_paths(call | {"paths": paths, "seed": 4, "brownian": kind}, limit, saved)


@pytest.mark.parametrize(
    "options",
    [{"engine": "reference", "paths": 6}, {"scheme": "runge-kutta"}, {"limiter": sd.TVBLimiter(0)}, {"retries": 1}],
)
def test_it_goes_with_the_other_choices(options, monkeypatch):
    monkeypatch.setattr(regrouping, "_RESTART_VALUES", 0)
    equation = sd.Equation(lambda s: sin(6 * s.x[0]) / 9, 0.1, noise=1.0)
    call = {"equation": equation, "domain": RING, "T": 1, "steps": 30, "paths": 50, "seed": 1} | options
    assert 0 < np.isfinite(check_against_free_paths(call, 0.4, [0, 10, 20]).stopping_times).mean() < 1


def test_a_system_stops_with_its_constraint():
    call = CASES["cook_on_a_line"]() | {"steps": 20}
    watched = {"observables": {"mu": lambda s: s.max(s.mu)}, "paths": 20}
    free = sd.ensemble(**call, **watched, save_at="all").observables["mu"]
    limit = np.median(free[:, 1:].min(axis=1)) + 1e-9
    stopped = sd.ensemble(**call, **watched, stop_when=lambda s: s.max(s.mu) < limit)
    assert np.isfinite(stopped.stopping_times).sum() == 10
    last = np.where((free < limit).any(axis=1), (free < limit).argmax(axis=1), 20)
    assert_same(stopped.observables["mu"][:, 0], free[np.arange(20), last])


def test_walds_identities_hold_at_the_exit_of_a_brownian_motion():
    call = {"T": 30, "steps": 3000, "paths": 4000, "seed": 1, "brownian": "steps", "degree": 0}
    observables = {"u": lambda s: s.integral(s.u * dx)}
    result = sd.ensemble(
        sd.Equation(0.3, noise=1.0), RING, **call, observables=observables, stop_when=lambda s: s.max(abs(s.u)) >= 1
    )
    u = result.observables["u"][:, -1]
    assert (abs(u) >= 1).all()
    assert_mean(u, 0.3)
    assert_mean((u - 0.3) ** 2 - result.stopping_times, 0)
    assert "stopped: 4000 of 4000 paths" in repr(result)


def test_lanes_do_not_sit_idle(monkeypatch):
    steps, begin = [], Simulation.start

    def counted(simulation, paths, seed, step, *rest):
        steps.append((simulation.step - getattr(simulation, "first", 0)) * simulation.engine.width)
        simulation.first = step
        begin(simulation, paths, seed, step, *rest)

    monkeypatch.setattr(Simulation, "start", counted)
    # On so small a mesh, some idling would be cheaper than a restart.
    monkeypatch.setattr(regrouping, "_RESTART_VALUES", 0)
    equation, call = sd.Equation(0, 1, source=lambda s: -s.u, noise=1.0), {"T": 400, "steps": 8000, "paths": 1000}
    result = sd.ensemble(equation, sd.PeriodicBox(400), **call, seed=1, stop_when=lambda s: s.at(s.u, 1) > 1.3)
    needed = result.stopping_times.sum() / 0.05
    assert 0.8 * needed < sum(steps) < 1.35 * needed


@pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning")
@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_stopping_is_no_failure_even_where_the_next_step_would_be(engine):
    call = {"T": 3, "steps": 60, "paths": 20 if engine == "batched" else 3, "seed": 1, "engine": engine}
    for equation, condition in [
        (sd.Equation(1, source=lambda s: s.u**3, noise=0.5), lambda s: s.max(s.u) > 1e20),
        (sd.Equation(0.1, source=-1, noise=lambda s: sqrt(s.u)), lambda s: s.min(s.u) < 0),
    ]:
        result = sd.ensemble(equation, RING, **call, stop_when=condition, observables=ENERGY)
        assert result.failed == []
        assert np.isfinite(result.stopping_times).all()
        assert np.isfinite(result.observables["energy"]).all()
    assert (
        sd.solve(equation, RING, T=3, steps=60, seed=1, stop_when=condition).stopping_times == result.stopping_times[0]
    )


@pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning")
def test_a_path_that_fails_first_has_no_stopping_time(monkeypatch):
    monkeypatch.setattr(regrouping, "_RESTART_VALUES", 0)
    equation = sd.Equation(1, source=lambda s: ln(s.u), noise=1.0)
    call = {"T": 2, "steps": 100, "paths": 60, "seed": 1, "save_at": [0.5, 1], "observables": ENERGY}
    with pytest.warns(sd.FailedPathWarning):
        result = sd.ensemble(equation, RING, **call, samples={"W": lambda s: s.W}, stop_when=lambda s: s.max(s.u) > 2)
    assert 5 < len(result.failed) < 55
    assert np.flatnonzero(np.isnan(result.stopping_times)).tolist() == result.failed
    is_lost = np.zeros((60, 3), dtype=bool)
    for failure in result.failures:
        is_lost[failure.path] = result.times >= failure.time
    assert np.array_equal(np.isnan(result.observables["energy"]), is_lost)
    assert np.array_equal(np.isnan(result.samples["W"][:, :, 0]), is_lost)
    assert [snapshot.count for snapshot in result.snapshots] == (~is_lost).sum(axis=0).tolist()
    assert np.isfinite(nodal(result)).all()


def test_a_condition_that_holds_at_the_start_and_one_that_never_does():
    call = {"equation": sd.Equation(1, noise=1.0), "domain": RING, "T": 1, "steps": 10, "paths": 5, "seed": 1}
    at_once = sd.ensemble(**call, stop_when=lambda s: s.min(s.u) > 0)
    assert at_once.stopping_times.tolist() == [0] * 5
    assert_same(nodal(at_once), np.ones(8))
    never = sd.ensemble(**call, stop_when=lambda s: s.t > 2)
    assert never.stopping_times.tolist() == [np.inf] * 5
    assert_same(nodal(never), nodal(free := sd.ensemble(**call)))
    assert not hasattr(free, "stopping_times")


FALLING = sd.Equation(0.3, source=-1.0)


@pytest.mark.parametrize(
    ("engine", "condition", "time"),
    [
        ("batched", lambda s: sqrt(s.min(s.u)) > 9, np.inf),
        ("batched", lambda s: Not(s.integral(ln(s.u) * dx) < 9), 0.375),
        ("reference", lambda s: Or(s.t > 0.7, sqrt(s.min(s.u)) > 9), 0.75),
    ],
)
def test_a_condition_that_a_nan_decides_is_not_silent(engine, condition, time):
    with pytest.warns(RuntimeWarning, match="stop_when compares a NaN at t = 0.375"):
        result = sd.ensemble(FALLING, RING, T=1, steps=8, paths=2, stop_when=condition, engine=engine)
    assert result.stopping_times.tolist() == [time] * 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_nan_that_decides_nothing_is_no_fault():
    guarded = sd.solve(
        FALLING, RING, T=1, steps=8, stop_when=lambda s: And(s.t > 0, (s.max(s.u) - 0.3) * s.t / s.t < -0.6)
    )
    assert guarded.stopping_times == 0.625
    # The lane of a path that has stopped goes on, past its deadline.
    deadline = sd.Parameter([0.25, 0.75, 2])
    late = sd.ensemble(FALLING, RING, T=1, steps=8, paths=3, stop_when=lambda s: sqrt(deadline(s) - s.t) < 0.1)
    assert late.stopping_times.tolist() == [0.25, 0.75, np.inf]
    with pytest.warns(sd.FailedPathWarning):
        sd.ensemble(
            FALLING.replace(source=lambda s: sqrt(deadline(s) - s.t)),
            RING, T=1, steps=8, paths=3, stop_when=lambda s: sqrt(s.max(s.u)) > 9,
        )  # fmt: skip
