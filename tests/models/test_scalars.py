"""Members of a system that are one number for each path."""

import firedrake as fd
import numpy as np
import pytest
from gradients import assert_derivatives
from support import assert_same, fitted_rate
from ufl import dx, exp, sin

import stochdg as sd

LINE = sd.PeriodicBox(6)
HEAT = sd.Equation(lambda s: sin(s.x[0]), 1.0)


@pytest.mark.parametrize(("scheme", "order"), [("imex-euler", 0.5), ("order-one", 1), ("runge-kutta", 2)])
def test_a_geometric_brownian_motion_has_the_schemes_order(scheme, order):
    system = sd.System({"u": HEAT, "X": sd.Scalar(1.0, lambda s: -s.X, lambda s: s.X / 2)})
    exact, errors = {"exact": lambda s: exp(-9 / 8 * s.t + s.W / 2)}, []
    for steps in (8, 32):
        found = sd.ensemble(system, LINE, 1, 1, steps, 200, seed=1, scheme=scheme, observables=exact).observables
        errors.append(np.sqrt(np.mean((found["X"] - found["exact"]) ** 2)))
    assert fitted_rate([4, 1], errors) > order - 0.15


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_a_controller_steers_the_mean_as_its_own_recurrence_does(engine):
    system = sd.System(
        {
            "u": HEAT.replace(source=lambda s: s.power),
            "power": sd.Scalar(0.0, lambda s: 1 - s.integral(s.u * dx) - s.power),
        }
    )
    result, mass, power = sd.solve(system, LINE, 1, 1, 10, save_at="all", engine=engine), 0.0, [0.0]
    for _ in range(10):
        mass, power = mass + 0.2 * np.pi * power[-1], [*power, power[-1] + (1 - mass - power[-1]) / 10]
    assert_same(result.observables["power"], power)


def test_a_scalar_stops_paths_and_survives_a_restart(tmp_path):
    system = sd.System({"u": HEAT.replace(diffusion=lambda s: exp(s.X)), "X": sd.Scalar(0.0, noise=1.0)})
    first, second = (sd.Stepper(system, LINE, paths=5, seed=1, stop_when=lambda s: s.X > 0.5) for _ in range(2))
    first.advance(0.1, steps=3)
    first.save(tmp_path / "state.h5")
    second.restore(tmp_path / "state.h5")
    for stepper in (first, second):
        stepper.advance(0.1, steps=7)
    assert_same(first.values, second.values)
    assert ((first.measure(lambda s: s.X) > 0.5) == np.isfinite(first.stopping_times)).all()
    assert 0 < np.isfinite(first.stopping_times).sum() < 5


def test_a_model_is_differentiated_through_a_scalar():
    c, start = fd.Constant(0.7), sd.Parameter([0.1, 0.5])
    rod = sd.Equation(0.0, 1.0, boundary={"left": sd.Dirichlet(lambda s: s.X)})
    system = sd.System({"u": rod, "X": sd.Scalar(start, lambda s: c - s.integral(s.u**2 * dx), lambda s: c * s.X)})
    assert_derivatives(sd.Model(system, sd.Box(5), 1, 0.5, 4, 2, seed=1, inputs={"c": c, "start": start}))


@pytest.mark.parametrize(
    ("scalar", "message"),
    [
        (sd.Scalar(0.0, lambda s: s.u), "drift of 'X' must be one number"),
        (sd.Scalar(lambda s: s.x[0]), "initial of 'X' must be one number"),
        (sd.Scalar([0.0, 1.0]), "initial of 'X' must be one number"),
        (sd.Scalar(0.0, noise=lambda s: s.x[0]), "noise of 'X' must be one number"),
        (sd.Scalar(0.0, noise=sd.Noise(1.0, sd.WhiteNoise())), "times a Brownian motion"),
    ],
)
def test_what_varies_in_space_is_refused(scalar, message):
    with pytest.raises(ValueError, match=message):
        sd.solve(sd.System({"u": HEAT, "X": scalar}), LINE, T=1, steps=1)


@pytest.mark.parametrize(("scheme", "lag"), [("midpoint", 0), ("imex-euler", 1)])
def test_what_a_tank_and_its_rod_hold_together_changes_only_by_the_lag_of_the_outflow(scheme, lag):
    rod = sd.Equation(1.0, 1.0, boundary={"left": sd.Dirichlet(lambda s: s.tank)})
    both = sd.System({"u": rod, "tank": sd.Scalar(0.0, drift=lambda s: s.outflow("left") / 3)})
    asked = {"total": lambda s: s.integral(s.u * dx) + 3 * s.tank, "out": lambda s: s.outflow("left")}
    found = sd.solve(both, sd.Box(8, bounds=(0, 1)), 1, 1, 100, scheme=scheme, observables=asked, save_at="all")
    total, out = found.observables["total"], found.observables["out"]
    assert_same(total, 1 + lag * (out[0] - out) / 100, 1e-10)
