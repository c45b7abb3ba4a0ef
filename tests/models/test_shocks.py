"""ShockLimiter, against exact solutions of Riemann problems."""

import firedrake as fd
import numpy as np
import pytest
from scipy import optimize
from support import assert_same, nodal
from ufl import Identity, conditional, dot, dx, exp, max_value, outer, sin

import stochdg as sd

WALLS, G = {"all": sd.Wall()}, 9.81
DEPTH = sd.ShockLimiter(positive=lambda s: [s.h])


def dam(film, gravity=G, **noise):
    def momentum(s):
        return s.q**2 / max_value(s.h, 1e-12) + gravity * s.h**2 / 2

    h = sd.Equation(lambda s: conditional(s.x[0] < 5, 1, film), flux=lambda s: s.q, boundary=WALLS)
    return sd.System({"h": h, "q": sd.Equation(0.0, flux=momentum, boundary=WALLS, **noise)})


def gas(gamma, density, pressure, dim=1):
    def p(s):
        return (gamma - 1) * (s.E - dot(s.m, s.m) / s.rho / 2)

    fields = {
        "rho": sd.Equation(density, flux=lambda s: s.m, boundary=WALLS),
        "m": sd.Equation([0.0] * dim, flux=lambda s: outer(s.m, s.m) / s.rho + p(s) * Identity(dim), boundary=WALLS),
        "E": sd.Equation(
            lambda s: pressure(s) / (gamma - 1), flux=lambda s: (s.E + p(s)) * s.m / s.rho, boundary=WALLS
        ),
    }
    return sd.System(fields), sd.ShockLimiter(positive=lambda s: [s.rho, p(s)]), p


def tube_density(gamma, left, right, speeds):
    """Of gas at rest with (density, pressure) on each side, at these x / t: a fan, a contact and a shock."""
    (dense, high), (thin, low), ratio = left, right, (gamma - 1) / (gamma + 1)
    sound = np.sqrt(gamma * high / dense)

    def behind_the_fan(p):
        return 2 * sound / (gamma - 1) * (1 - (p / high) ** ((gamma - 1) / 2 / gamma))

    p = optimize.brentq(
        lambda p: behind_the_fan(p) - (p - low) * np.sqrt(2 / (gamma + 1) / thin / (p + ratio * low)), low, high
    )
    u, shocked = behind_the_fan(p), thin * (p + ratio * low) / (ratio * p + low)
    fan = dense * (1 - ratio * (1 + speeds / sound)).clip(0) ** (2 / (gamma - 1))
    expanded = fan.clip(dense * (p / high) ** (1 / gamma), dense)
    return np.where(speeds < u, expanded, np.where(speeds < shocked * u / (shocked - thin), shocked, thin))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("film", [0.003, 1e-6, 0.0])
def test_a_dam_breaks_into_ritters_fan(film, degree):
    asked = {"least": lambda s: s.min(s.h), "mass": lambda s: s.h * dx}
    result = sd.solve(
        dam(film),
        sd.Box(200, bounds=(0, 10)),
        degree,
        0.5,
        1000,
        scheme="runge-kutta",
        limiter=DEPTH,
        observables=asked,
        save_at="all",
    )
    x = np.linspace(0.01, 9.99 if film < 1e-3 else 6, 500)
    fan = ((2 - (x - 5) / 0.5 / G**0.5) / 3).clip(0, 1) ** 2
    assert abs(result["h"].at(x) - fan).mean() < 2e-3
    assert_same(result["h"].at([4.9, 5.1]), [0.473, 0.417], 0.02)
    assert result.observables["least"].min() >= 0
    assert_same(result.observables["mass"], 5 + 5 * film, 1e-12)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("gamma", "left", "right", "end", "T", "cells", "steps", "error"),
    [
        (1.4, (1, 1), (0.125, 0.1), 6, 1.2, 200, 800, 0.01),
        (5 / 3, (1, 1 / 15), (1e-3, 2e-10 / 3), 9, 6, 900, 6000, 0.05),
    ],
    ids=["Sod", "Leblanc"],
)
def test_a_shock_tube_has_its_exact_density(gamma, left, right, end, T, cells, steps, error, degree):
    density, pressure = (lambda s, pair=pair: conditional(s.x[0] < 3, *pair) for pair in zip(left, right, strict=True))
    system, limiter, p = gas(gamma, density, pressure)
    asked = {"least": lambda s: s.min(p(s))}
    result = sd.solve(
        system,
        sd.Box(cells, bounds=(0, end)),
        degree,
        T,
        steps,
        scheme="runge-kutta",
        limiter=limiter,
        observables=asked,
    )
    x = np.linspace(0.01, end - 0.01, 2000)
    found, exact = result["rho"].at(x), tube_density(gamma, left, right, (x - 3) / T)
    assert abs(np.log(found / exact)).mean() < error
    assert found.max() < 1.002
    assert result.observables["least"][-1] > 0


@pytest.mark.parametrize("simplex", [False, True])
def test_a_blast_in_a_near_vacuum_of_pressure_keeps_its_energy(simplex):
    system, limiter, p = gas(1.4, 1.0, lambda s: 1e-9 + exp(-50 * dot(s.x, s.x)), dim=2)
    asked = {"energy": lambda s: s.E * dx, "least": lambda s: s.min(p(s))}
    box = sd.Box(12, 2, (0, 1), simplex=simplex)
    found = sd.solve(
        system, box, 1, 0.5, 200, scheme="runge-kutta", limiter=limiter, observables=asked, save_at="all"
    ).observables
    assert_same(found["energy"], found["energy"][0], 1e-12)
    assert found["least"].min() > 0


def test_smooth_waves_keep_their_order():
    h = sd.Equation(lambda s: 2 + sin(s.x[0]), flux=lambda s: s.q)
    system = sd.System({"h": h, "q": sd.Equation(0.0, flux=lambda s: s.q**2 / s.h + s.h**2 / 2)})
    limiter = sd.ShockLimiter(5, lambda s: s.h)
    study = sd.convergence(system, sd.PeriodicBox(20), 2, 0.3, 100, 1, levels=3, scheme="runge-kutta", limiter=limiter)
    assert study.rates().value[-1] > 2.8


def test_each_path_has_its_own_gravity_and_noise_on_both_engines():
    g, run = sd.Parameter([9.81, 1.62, 3.7]), (sd.Box(20, bounds=(0, 10)), 1, 0.2, 20)
    system = dam(0.1, 0, noise=lambda s: s.q / 3)
    system = system.replace(
        fields={**system.fields, "q": system.fields["q"].replace(flux=lambda s: s.q**2 / s.h + g(s) * s.h**2 / 2)}
    )
    asked = {"samples": {"h": lambda s: s.h}, "seed": 1, "limiter": DEPTH}
    together = sd.ensemble(system, *run, 3, **asked).samples["h"]
    for engine in ("batched", "reference"):
        assert_same(sd.solve(system, *run, path=1, engine=engine, **asked).samples["h"], together[1])


def test_a_path_whose_depth_is_drained_fails_with_that_cause():
    drain = sd.Parameter([0.0, 5.0])
    pond = sd.System(
        {
            "h": sd.Equation(1.0, flux=lambda s: s.q, source=lambda s: -drain(s)),
            "q": sd.Equation(0.0, flux=lambda s: s.h),
        }
    )
    for T, steps in [(0.21, 21), (0.5, 50)]:
        with pytest.warns(sd.FailedPathWarning, match=r"positive\[0\] became negative"):
            result = sd.ensemble(pond, sd.PeriodicBox(4), 1, T, steps, 2, limiter=DEPTH)
        assert result.failed == [1]
        assert_same(nodal(result["h"]), 1)


def test_a_stored_run_knows_what_it_keeps_positive(tmp_path):
    run = dam(0.1), sd.Box(10, bounds=(0, 10)), 1, 0.01, 2
    for _ in range(2):
        sd.solve(*run, limiter=DEPTH, output=tmp_path, seed=1)
    with pytest.raises(sd.OutputError, match="positive"):
        sd.solve(*run, limiter=sd.ShockLimiter(positive=lambda s: s.h - 0.01), output=tmp_path, seed=1)


@pytest.mark.parametrize(
    ("limiter", "message"),
    [
        ({"h": DEPTH}, "acts on the whole system"),
        (sd.ShockLimiter(positive=lambda s: s.grad_h[0]), "no gradient"),
        (sd.ShockLimiter(positive=lambda s: -s.h), r"positive\[0\] became negative"),
    ],
)
def test_refusals(limiter, message):
    with pytest.raises((TypeError, ValueError, sd.PathError), match=message):
        sd.solve(dam(0.1), sd.Box(10, bounds=(0, 10)), 1, 0.01, 2, limiter=limiter)


def test_a_model_with_one_has_no_derivatives():
    g = fd.Constant(G)
    asked = {"inputs": {"g": g}, "observables": {"a": lambda s: s.q * dx}, "limiter": DEPTH}
    with pytest.raises(ValueError, match="limiter has no derivatives"):
        sd.Model(dam(0.1, g), sd.Box(10, bounds=(0, 10)), 1, 0.01, 2, 1, **asked).gradient("a")
