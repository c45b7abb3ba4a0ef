"""steps="auto" lands near its tolerance."""

import numpy as np
import pytest
from scipy.special import lambertw
from support import MASS, assert_same, nodal
from ufl import And, conditional, cos, dx, exp, pi, sin

import stochdg as sd
from stochdg import paper
from stochdg._schemes import SCHEMES
from stochdg._studies.auto_steps import pilot

RING = sd.PeriodicBox(8)
VISCOUS = sd.Equation(lambda s: sin(s.x[0]), 0.1, lambda s: s.u**2 / 2)
SMOOTH = sd.QWiener([0.2, 0.1], lambda x: [sin(x[0]), cos(2 * x[0])])
EQUATIONS = {
    "no noise": VISCOUS,
    "multiplicative": VISCOUS.replace(noise=lambda s: s.u / 3),
    "gradient": paper.burgers_1d(0.5).replace(diffusion=0.3),
    "allen-cahn": sd.Equation(lambda s: sin(s.x[0]), 0.1, source=lambda s: s.u - s.u**3, noise=sd.Noise(1.0, SMOOTH)),
    "system": sd.System(
        {
            "a": sd.Equation(lambda s: cos(s.x[0]), 0.2, source=lambda s: s.p - s.b, noise=lambda s: s.a / 2),
            "b": sd.Equation(0, source=lambda s: 2 * sin(s.a)),
            "p": sd.Constraint(1.0, source=lambda s: s.a - s.p),
        }
    ),
}
TOLERANCES = {"runge-kutta": 3e-5, "midpoint": 4e-3, "order-one": 2e-3}
QUICK = {*zip(EQUATIONS, ["midpoint", "imex-euler", "order-one", "runge-kutta", "tamed-euler"], strict=True)}


@pytest.mark.parametrize(
    ("name", "scheme"),
    [pytest.param(a, b, marks=[] if (a, b) in QUICK else pytest.mark.study) for a in EQUATIONS for b in SCHEMES],
)
def test_the_error_lands_between_a_third_of_the_tolerance_and_a_fifth_above_it(name, scheme):
    tolerance = TOLERANCES.get(scheme, 5e-3) / (30 if name == "no noise" else 1)
    call = {"equation": EQUATIONS[name], "degree": 2, "T": 1, "scheme": scheme, "seed": 5}
    steps = sd.solve(domain=RING, steps="auto", tolerance=tolerance, **call).settings["steps"]
    paths = 1 if name == "no noise" else 128
    error = sd.convergence(domains=RING, steps=[steps, 32 * steps], paths=paths, norm="l2-normalised", **call).e2[0]
    print("AUTO", name, scheme, steps, error / tolerance)
    assert 1 / 3 < error / tolerance < 1.2


AUTO = {"equation": EQUATIONS["multiplicative"], "domain": RING, "T": 1, "steps": "auto", "tolerance": 0.01}


def test_every_kind_of_run_and_every_seed_gets_the_same_steps():
    path, stats, stepper = sd.solve(**AUTO, seed=1), sd.ensemble(**AUTO, paths=3, seed=2), sd.Stepper(**AUTO, seed=1)
    while not stepper.finished:
        stepper.advance()
    assert path.settings["steps"] == stats.settings["steps"] == stepper.step
    assert_same(nodal(path), nodal(sd.solve(AUTO["equation"], RING, 1, 1, stepper.step, seed=1)), 0)


def test_the_saved_times_become_time_levels():
    assert_same(sd.solve(**AUTO, save_at=np.linspace(0, 1, 12)).times, np.linspace(0, 1, 12), 1e-14)


def test_a_stored_run_keeps_its_steps_without_a_new_pilot(tmp_path, monkeypatch):
    first = sd.ensemble(**AUTO, paths=2, output=tmp_path)
    monkeypatch.delattr(pilot, "steps_for")
    assert sd.ensemble(**AUTO, paths=4, output=tmp_path).settings["steps"] == first.settings["steps"]
    assert sd.load(tmp_path).settings["tolerance"] == 0.01


def test_a_loose_tolerance_still_gets_a_stable_step():
    equation = sd.Equation(lambda s: sin(s.x[0]), flux=lambda s: s.u)
    path = sd.solve(equation, sd.PeriodicBox(64), 2, 10, "auto", tolerance=1, scheme="runge-kutta")
    assert abs(nodal(path)).max() < 1.001


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"tolerance": None}, TypeError, "needs T, and a tolerance"),
        ({"steps": 10}, TypeError, 'goes with steps="auto"'),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"increments": [0.1]}, TypeError, "neither times nor increments"),
        ({"tolerance": 1e-12}, ValueError, "would take 1e\\+09 steps or more"),
        ({"equation": sd.Equation(2, source=lambda s: s.u**2)}, sd.PathError, "path 0 failed .* blew up.* trial run"),
    ],
)
def test_what_cannot_be_chosen_is_refused(changes, error, words):
    with pytest.raises(error, match=words):
        sd.solve(**AUTO | changes)


CELL, CHOSEN = sd.Box(1, bounds=(0, 1)), {"steps": "auto", "tolerance": 1e-3}
DECAY = sd.Equation(1, implicit_source=lambda s: -10 * s.u)


@pytest.mark.parametrize("save_at", [[0.1], [0.037, 3], "all"])
def test_the_tolerance_holds_at_the_saved_times(save_at):
    found = sd.solve(DECAY, CELL, T=10, save_at=save_at, observables=MASS, snapshots=False, **CHOSEN)
    wanted = found.times if save_at == "all" else np.append(save_at, 10)
    assert 2e-4 < abs(found.observables["mass"] - np.exp(-10 * wanted)).max() < 1e-3


def test_it_holds_for_snapshots_and_for_an_observable_in_its_own_units():
    assert sd.solve(DECAY, CELL, T=10, save_at=[0.1], **CHOSEN).snapshots[0].at(0.5) == pytest.approx(
        np.exp(-1), abs=1e-3
    )
    found = sd.solve(DECAY, CELL, T=0.1, observables={"large": lambda s: 30 * s.u * dx}, **CHOSEN)
    assert found.observables["large"] == pytest.approx([30 * np.exp(-1)], abs=1e-3)


@pytest.mark.parametrize("end", [1, 1000])
def test_a_stopping_time_does_not_depend_on_how_generous_the_end_is(end):
    found = sd.solve(DECAY, CELL, T=end, stop_when=lambda s: s.max(s.u) < 0.5, **CHOSEN)
    assert found.stopping_times == pytest.approx(np.log(2) / 10, abs=1e-3)


def test_a_condition_that_holds_only_in_a_brief_transient_is_met():
    chain = sd.System(
        {
            "a": DECAY.replace(implicit_source=lambda s: -10 * s.a),
            "b": sd.Equation(0, implicit_source=lambda s: 10 * (s.a - s.b)),
        }
    )
    time = 10 * sd.solve(chain, CELL, T=1000, stop_when=lambda s: s.max(s.b) > 0.3, **CHOSEN).stopping_times
    assert time == pytest.approx(-lambertw(-0.3).real, abs=1e-2)


def test_the_pilot_stops_a_path_before_it_blows_up():
    explosive = sd.Equation(1, source=lambda s: s.u**2)
    found = sd.solve(explosive, CELL, T=2, steps="auto", tolerance=0.01, stop_when=lambda s: s.max(s.u) > 10)
    assert found.stopping_times == pytest.approx(0.9, abs=0.01)


def test_an_observable_that_is_out_of_reach_is_named():
    with pytest.warns(sd.FallbackWarning, match="does not reach tolerance=0.001 for the observable 'huge'"):
        found = sd.solve(DECAY, CELL, T=0.1, observables={"huge": lambda s: 1e9 * s.u * dx}, **CHOSEN)
    assert found.at(0.5) == pytest.approx(np.exp(-1), abs=1e-3)


SPIKE = sd.Table([0, 0, 4, 0, 0], [0, 30, 30.25, 30.5, 64])


@pytest.mark.parametrize(
    ("terms", "mass"),
    [
        ({"source": lambda s: conditional(And(s.t > 30.1, s.t < 31.1), 1, 0)}, 1),
        ({"source": lambda s: exp(-(((s.t - 30.3) / 0.01) ** 2))}, 0.01 * np.pi**0.5),
        ({"source": lambda s: cos(2 * pi * s.t)}, 0),
        ({"source": lambda s: exp(-(((s.x[0] + 300.5 - 10 * s.t) / 0.5) ** 2))}, 0.05 * np.pi**0.5),
        ({"boundary": {"left": sd.Neumann(lambda s: SPIKE(s.t))}}, 1),
    ],
    ids=["switch", "peak", "period", "passing", "table"],
)
def test_a_pulse_in_time_is_not_stepped_over(terms, mass):
    found = sd.solve(sd.Equation(0, 1, **terms), CELL, T=64, observables=MASS, **CHOSEN)
    assert found.observables["mass"] == pytest.approx([mass], abs=1.2e-3)


def test_a_pulse_that_is_too_short_to_resolve_is_named():
    flash = sd.Equation(0, source=lambda s: conditional(And(s.t > 30.1, s.t < 30.1 + 1e-7), 1, 0))
    with pytest.warns(sd.FallbackWarning, match=r"a pulse near t = 30\.1 that lasts only 1e-07"):
        sd.solve(flash, CELL, T=64, **CHOSEN)


def test_it_holds_on_the_one_fast_path_of_a_sweep():
    rate = sd.Parameter([*[0.01] * 150, 3, *[0.01] * 150])
    found = sd.ensemble(
        sd.Equation(1, source=lambda s: -rate(s) * s.u), CELL, T=1, paths=301, observables=MASS, **CHOSEN
    )
    assert abs(found.observables["mass"][:, 0] - np.exp(-rate.values)).max() < 1e-3


def test_a_stored_sweep_takes_only_further_values_that_its_steps_serve(tmp_path):
    rate = sd.Parameter([0.1, 0.2])
    call = {"equation": sd.Equation(1, source=lambda s: -rate(s) * s.u), "domain": CELL, "T": 1, "output": tmp_path}
    steps = sd.ensemble(paths=2, **call, **CHOSEN).settings["steps"]
    rate.values = [0.1, 0.2, 3]
    with pytest.raises(sd.OutputError, match="chosen for its first paths"):
        sd.ensemble(paths=3, **call, **CHOSEN)
    rate.values = [0.1, 0.2, 0.15]
    assert sd.ensemble(paths=3, **call, **CHOSEN).settings["steps"] == steps
