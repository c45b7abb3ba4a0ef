"""Implicit terms, constraints, integrals and the calculus across fields, each against a formula."""

import firedrake as fd
import numpy as np
import pytest
from coupled import CASES
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from support import assert_same, by_field, mesh_file, nodal, slow
from ufl import as_vector, cos, ds, dx, exp, sin

import stochdg as sd
from stochdg._engines.batched.solvers.linear import LinearSolver

RING = sd.PeriodicBox(4, bounds=(0, 1))
NAMES = "abc"
SEEDS = st.integers(0, 10**6)


def combination(row, state):
    return sum(factor * getattr(state, name) for factor, name in zip(row, NAMES, strict=True))


@pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning")
@given(SEEDS)
def test_each_term_is_taken_at_its_own_time_level(seed):
    rng, k = np.random.default_rng(seed), 0.125
    old, new, lagged, noise = rng.uniform(-1, 1, (4, 3, 3))
    start, increments = rng.uniform(-1, 1, 3), rng.normal(0, k**0.5, (2, 1))
    fields = {
        name: sd.Equation(
            start[i],
            source=lambda s, i=i: combination(old[i], s) + s.t,
            implicit_source=lambda s, i=i: combination(new[i], s) + combination(lagged[i], s.explicit) + 3 * s.t,
        )
        for i, name in enumerate(NAMES)
    }
    shared = sd.Noise(lambda s: {name: combination(row, s) for name, row in zip(NAMES, noise, strict=True)})
    path = sd.solve(sd.System(fields, noise=shared), RING, T=2 * k, steps=2, increments=increments)
    expected = start
    for n, (increment,) in enumerate(increments):
        load = expected + (k * (old + lagged) + increment * noise) @ expected + k * (n * k + 3 * (n + 1) * k)
        expected = np.linalg.solve(np.eye(3) - k * new, load)
    assert_same([path[name].at(0.3) for name in NAMES], expected, 1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_stratonovich_noise_across_fields_follows_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    (mixing, carrying), start = rng.uniform(-0.5, 0.5, (2, 3, 3)), rng.uniform(-1, 1, 3)
    carrying = carrying + carrying.T

    def g(s):
        slopes = as_vector([getattr(s, f"grad_{name}")[0] for name in NAMES])
        return {name: combination(mixing[i], s) + sum(carrying[i] * list(slopes)) for i, name in enumerate(NAMES)}

    fields = {name: sd.Equation(lambda s, a=a: a * cos(s.x[0])) for name, a in zip(NAMES, start, strict=True)}
    system, x = sd.System(fields, noise=sd.Noise(g), calculus="stratonovich"), np.linspace(0, 6, 9)
    path = sd.solve(system, sd.PeriodicBox(12), 3, 1, 4096, seed=seed, scheme="order-one")
    amplitudes = linalg.expm((mixing + 1j * carrying) * sd.brownian_motion(1, seed=seed).item()) @ start
    assert_same([path[name].at(x) for name in NAMES], np.outer(amplitudes, np.exp(1j * x)).real, 3e-3)


@pytest.mark.parametrize("engine", ["batched", pytest.param("reference", marks=pytest.mark.study)])
def test_explicit_turns_a_nonlinear_diffusion_into_a_lagged_one(engine):
    # In the first step, the old u is x.
    linear = sd.Equation(lambda s: s.x[0], lambda s: 1 + s.explicit.u**2)
    runs = [
        sd.solve(one, sd.Box(4), T=0.1, steps=1, engine=engine, penalty=1)
        for one in (linear, linear.replace(diffusion=lambda s: 1 + s.x[0] ** 2))
    ]
    assert_same(*map(nodal, runs), 1e-10)


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_an_integral_in_a_coefficient_is_that_of_the_old_time_on_each_path(engine):
    def mean(s):
        return s.integral(s.u * dx)

    equation = sd.Equation(lambda s: 2 * s.x[0], implicit_source=lambda s: -mean(s) * s.u, noise=mean)
    increments, k = np.reshape([0.5, 0.25, -0.25, 0.125], (2, 2, 1)), 0.25
    observables = {"mean": lambda s: s.u * dx, "spread": lambda s: (s.u - mean(s)) ** 2 * dx}
    stats = sd.ensemble(
        equation,
        sd.Box(3, bounds=(0, 1)),
        T=2 * k,
        steps=2,
        increments=increments,
        observables=observables,
        engine=engine,
    )
    level, slope = np.ones(2), np.full(2, 2.0)
    for increment in increments[:, :, 0].T:
        level, slope = level * (1 + increment) / (1 + k * level), slope / (1 + k * level)
    assert_same([values[:, -1] for values in stats.observables.values()], [level, slope**2 / 12], 1e-11)


@pytest.mark.parametrize("domain", [sd.PeriodicBox(6, 2, (0, 1)), mesh_file("square_tri")], ids=["fft", "triangles"])
def test_a_floating_field_has_mean_zero_and_an_unbalanced_source_is_said(domain):
    def solved(shift):
        fields = {
            "u": sd.Equation(lambda s: cos(2 * np.pi * s.x[0]), 0.1),
            "p": sd.Constraint(1.0, source=lambda s: s.u - s.integral(s.u * dx) + shift),
        }
        return sd.solve(sd.System(fields), domain, 2, 0.1, 2, observables={"p": lambda s: s.p * dx})

    balanced = solved(0)
    with pytest.warns(sd.FallbackWarning, match="'p' has no solution"):
        unbalanced = solved(1)
    assert abs(balanced.observables["p"]) < 1e-14
    assert_same(nodal(unbalanced["p"]), nodal(balanced["p"]))


@pytest.mark.parametrize(
    "domain", [RING, sd.PeriodicBox(4, 2, (0, 1)), mesh_file("square_tri")], ids=["line", "fft", "triangles"]
)
@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("engine", ["batched", pytest.param("reference", marks=pytest.mark.study)])
def test_the_units_of_a_field_change_nothing(domain, is_linear, engine):
    def solved(*units):
        size, potential = map(fd.Constant, units)

        def source(s):
            return s.mu / potential - ((s.explicit if is_linear else s).c / size) ** 3 - s.c / size

        fields = {
            "c": sd.Equation(
                lambda s: size * exp(sin(2 * np.pi * s.x[0])), {"mu": lambda s: size / potential}, noise=lambda s: s.c
            ),
            "mu": sd.Constraint({"c": 0.1 / size}, source=source),
        }
        found = by_field(sd.solve(sd.System(fields), domain, 1, 0.001, 2, seed=1, engine=engine))
        return found["c"] / units[0], found["mu"] / units[1]

    for scaled in solved(1e-9, 1e9), solved(1e9, 1e-6), solved(1e12, 1):
        for values, expected in zip(scaled, solved(1.5, 2.5), strict=True):
            assert_same(values, expected, 1e-8)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_coupled_and_floating_constraints_are_accepted_in_any_units(unit):
    fields = {
        "a": sd.Equation(lambda s: cos(s.x[0])),
        "p": sd.Constraint(1 / unit, source=lambda s: s.a - s.p / unit + s.q * unit),
        "q": sd.Constraint(unit, source=lambda s: -s.p / unit),
        "r": sd.Constraint(1 / unit, source=lambda s: s.a),
    }
    path = sd.solve(sd.System(fields), sd.PeriodicBox(16), 4, T=1, steps=1)
    found = path["p"].at(0.1) / unit, path["q"].at(0.1) * unit, path["r"].at(0.1) / unit
    assert_same(found, np.cos(0.1) * np.array([1 / 3, -1 / 3, 1]), 1e-6)


@pytest.mark.parametrize(
    ("case", "expected"),
    [("cook", [(1, "fft"), (2, "fft")]), ("vortices", [(1, "fft"), (1, "fft")])],
)
def test_linear_stages_on_a_periodic_box_are_solved_apart_by_the_fft(monkeypatch, case, expected):
    used, add = set(), LinearSolver._add_solver

    def noted(solver, step):
        found = add(solver, step)
        used.add((id(solver), solver._condensed.rows.components, solver.method))
        return found

    monkeypatch.setattr(LinearSolver, "_add_solver", noted)
    sd.solve(**CASES[case]() | {"T": 0.04})
    assert sorted(entry[1:] for entry in used) == expected


def test_an_integrand_need_not_hold_a_field():
    def mean(s):
        return s.integral(s.u * ds("right")) / s.integral(1 * ds("right"))

    observables = {"mean": lambda s: mean(s) * dx(degree=0), "time": lambda s: s.t * dx}
    path = sd.solve(sd.Equation(lambda s: s.x[0] + s.x[1]), sd.Box(2, 2, (0, 2)), T=5, steps=1, observables=observables)
    assert_same(np.ravel(list(path.observables.values())), [12, 20])


@pytest.mark.parametrize(("degree", "paths"), [(1, 1), (2, 3)])
def test_the_fft_passes_no_rounding_from_a_large_field_to_a_small_one(degree, paths):
    def solved(unit):
        unit = fd.Constant(unit)
        fields = {
            "a": sd.Equation(lambda s: unit * exp(sin(s.x[0] + 2 * s.x[1])), {"a": 1.0, "b": unit / 2}),
            "b": sd.Equation(lambda s: exp(sin(s.x[0] - s.x[1])), {"b": 1.0, "a": 0.3 / unit}),
        }
        return by_field(sd.ensemble(sd.System(fields), sd.PeriodicBox(5, 2), degree, 1, 2, paths))["b"]

    assert_same(solved(1e15), solved(1.0), 1e-12)


@pytest.mark.parametrize(("drift", "engine"), [(0, "batched"), (0.8, "batched"), (3, "batched"), slow(3, "reference")])
@pytest.mark.filterwarnings("ignore:the constraint of 'p' has no solution")
def test_a_floating_field_loses_the_mean_of_its_data_on_each_path(engine, drift):
    """The data are those of p = cos(x), and a constant that differs between the paths."""
    extra = sd.Parameter([0.0, 1.0, -30.0])
    p = sd.Constraint(1.0, source=lambda s: cos(s.x[0]) + drift * (s.grad_p[0] + sin(s.x[0])) + extra(s))
    errors = {"error": lambda s: (s.p - cos(s.x[0])) ** 2 * dx}
    system = sd.System({"u": sd.Equation(0, source=lambda s: s.p), "p": p})
    result = sd.ensemble(system, sd.Box(12, bounds=(0, np.pi)), 6, 1, 3, 3, observables=errors, engine=engine)
    assert result.observables["error"].max() < 1e-20
