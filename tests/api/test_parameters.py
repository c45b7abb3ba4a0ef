import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same
from ufl import as_vector, conditional, cos, dot, dx, exp, sin

import stochdg as sd
from stochdg._base import native

LINE, RING = sd.Box(6), sd.PeriodicBox(6)
VALUES = [0.0, 1.3, 0.4]
U = {"samples": {"u": lambda s: s.u}}
RUN = {"T": 0.02, "steps": 8, "seed": 5}


def wave(s):
    return sin(s.x[0])


def everywhere(p):
    return sd.Equation(
        initial=lambda s: sin(s.x[0] + p(s)),
        diffusion=lambda s: 0.5 + p(s),
        flux=lambda s: (p(s) - 0.5) * s.u**2,
        source=lambda s: cos(p(s) * s.x[0]) + p(s) * s.delta([0.3]),
        implicit_source=lambda s: -p(s) * s.u,
        noise=lambda s: p(s) * s.u,
        boundary={"left": sd.Dirichlet(p), "right": sd.Robin(lambda s: 1 + p(s), p)},
    )


def constrained(p):
    return sd.System(
        {
            "u": sd.Equation(wave, diffusion={"mu": lambda s: 1 + p(s)}, noise=0.1),
            "mu": sd.Constraint(diffusion={"u": lambda s: 0.1 + p(s)}, source=lambda s: s.mu - p(s) * s.u**3),
        }
    )


def layered(p):
    return sd.Equation(wave, lambda s: conditional(s.x[0] < np.pi, 1e-3, 1e-3 + p(s)), noise=0.1)


def geometric(p):
    return sd.Equation(wave, lambda s: 0.1 + p(s), lambda s: p(s) * s.u, noise=lambda s: p(s) * s.u)


@pytest.mark.parametrize(
    ("model", "domain", "options"),
    [
        (everywhere, LINE, {"quadrature_degree": 12}),
        (everywhere, LINE, {"quadrature_degree": 12, "engine": "reference"}),
        (constrained, RING, {}),
        (layered, RING, {}),
        (layered, sd.PeriodicBox(4, 2, simplex=True), {}),
        (lambda p: sd.Equation(wave, dispersion=lambda s: p(s) - 0.5), RING, {"degree": 2}),
        *((geometric, RING, {"scheme": one}) for one in ("runge-kutta", "midpoint", "order-one", "implicit-euler")),
    ],
)
def test_each_path_is_the_run_with_its_own_constant(model, domain, options):
    found = sd.ensemble(model(sd.Parameter(VALUES)), domain, paths=3, **RUN, **U, **options).samples["u"]
    for path, value in enumerate(VALUES):
        constant = fd.Constant(value)
        alone = sd.solve(model(lambda s, c=constant: c), domain, path=path, **RUN, **U, **options)
        assert_same(found[path], alone.samples["u"], 1e-9)


def test_a_sweep_decays_at_each_rate_and_new_values_compile_nothing():
    nu = sd.Parameter(np.linspace(0.1, 2, 300))
    observables = {"amplitude": lambda s: s.u * wave(s) / np.pi * dx, "nu": nu}
    call = {"domain": sd.PeriodicBox(16), "degree": 3, "T": 1, "steps": 10, "observables": observables}
    sd.ensemble(sd.Equation(wave, nu), paths=300, **call)
    compiled, nu.values = native.load.cache_info().misses, np.linspace(3, 0.5, 300)
    found = sd.ensemble(sd.Equation(wave, nu), paths=300, **call).observables
    assert native.load.cache_info().misses == compiled
    assert_same(found["amplitude"][:, 0], (1 + nu.values / 10) ** -10, 1e-6)
    assert found["nu"][:, 0].tolist() == nu.values.tolist()
    assert sd.solve(sd.Equation(wave, nu), path=7, **call).observables["nu"][0] == nu.values[7]


def test_a_narrow_source_that_a_parameter_moves_keeps_its_mass():
    centre = sd.Parameter(np.linspace(2, 4, 7))
    equation = sd.Equation(0, 1, source=lambda s: exp(-(((s.x[0] - centre(s)) / 0.05) ** 2)) / (0.05 * np.pi**0.5))
    mass = sd.ensemble(equation, RING, T=1, steps=1, paths=7, observables={"m": lambda s: s.u * dx}).observables["m"]
    assert_same(mass, 1, 5e-3)


def test_the_checks_look_at_the_extreme_paths():
    speed = sd.Parameter([0.1, -50, 1])
    carried = sd.Equation(wave, flux=lambda s: speed(s) * s.u)
    fastest = sd.diagnose(carried.replace(flux=lambda s: -50 * s.u), RING)
    assert sd.diagnose(carried, RING).step_limits == pytest.approx(fastest.step_limits)
    with pytest.warns(sd.StabilityWarning, match="convection"):
        sd.ensemble(carried, RING, T=0.1, steps=2, paths=3)
    sd.solve(carried, RING, T=0.1, steps=2, path=2)
    with pytest.raises(ValueError, match=r"on path 1, where the Parameters are -50: .*positive semidefinite"):
        sd.ensemble(sd.Equation(wave, speed), RING, T=0.1, steps=2, paths=3)


def test_chosen_steps_serve_the_whole_sweep():
    rate = sd.Parameter([0.1, 0.1, 0.1, 3])
    call = {"domain": sd.Box(1), "T": 1, "steps": "auto", "tolerance": 1e-3}
    decay = sd.Equation(1, source=lambda s: -rate(s) * s.u)
    found = sd.ensemble(decay, paths=4, observables={"u": lambda s: s.at(s.u, 0.5)}, **call)
    assert 3e-4 < np.sqrt(np.mean((found.observables["u"][:, 0] - np.exp(-rate.values)) ** 2)) < 1e-3
    assert sd.solve(decay, **call).settings["steps"] == found.settings["steps"]


def test_an_exact_solution_may_hold_it():
    nu = sd.Parameter([0.2, 1.0])
    study = sd.convergence(
        sd.Equation(wave, nu),
        sd.PeriodicBox(16),
        3,
        1,
        [20, 40],
        2,
        exact=lambda s: exp(-nu(s) * s.t) * wave(s),
    )
    expected = np.sqrt(np.pi) * (
        (1 + nu.values[:, None] / [20, 40]) ** -np.array([20, 40]) - np.exp(-nu.values[:, None])
    )
    np.testing.assert_allclose(study.errors(), expected, rtol=1e-3)


def test_it_stays_with_its_path_when_that_is_regrouped_or_retried():
    speed = sd.Parameter(np.random.default_rng(0).permutation(np.linspace(1, 9, 60)))
    call = {"T": 1, "steps": 1000, "paths": 60, "stop_when": lambda s: s.max(s.u) > 1 + 1e-9}
    times = sd.ensemble(sd.Equation(0, source=speed), sd.Box(2), **call).stopping_times
    np.testing.assert_allclose(times[speed.values > 1], 1 / speed.values[speed.values > 1], atol=1.001e-3)
    start = sd.Parameter([0.1, 8, 0.2])
    with pytest.warns(sd.StabilityWarning):
        found = sd.ensemble(
            sd.Equation(start, source=lambda s: -(s.u**3)),
            sd.Box(2),
            T=1,
            steps=16,
            paths=3,
            retries=4,
            observables={"u": start},
        )
    assert (found.retried, found.observables["u"][:, 0].tolist()) == ([1], [0.1, 8, 0.2])


def test_a_stored_sweep_is_extended_only_by_further_values(tmp_path):
    nu = sd.Parameter([1.0, 2.0])
    call = {"equation": geometric(nu), "domain": RING, **RUN, **U}
    sd.ensemble(paths=2, output=tmp_path, **call)
    nu.values = [1.0, 2.5]
    with pytest.raises(sd.OutputError, match="differs in its Parameters"):
        sd.ensemble(paths=2, output=tmp_path, **call)
    nu.values = [1.0, 2.0, 0.5]
    assert_same(sd.ensemble(paths=3, output=tmp_path, **call).samples["u"], sd.ensemble(paths=3, **call).samples["u"])


def test_a_vector_of_parameters_on_a_square():
    angle = sd.Parameter([0, np.pi / 2])
    equation = sd.Equation(
        lambda s: sin(s.x[0]) + sin(s.x[1]), 0.1, lambda s: as_vector([cos(angle(s)), sin(angle(s))]) * s.u
    )
    u = sd.ensemble(equation, sd.PeriodicBox(6, 2), T=0.5, steps=20, paths=2, **U).samples["u"][:, 0]
    assert_same(u[0], u[1].T, 1e-10)
    assert abs(u[0] - u[1]).max() > 0.3


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_each_path_has_its_own_vector_and_matrix(engine):
    """A wave with the wave vector (1, 2) decays at the rate of that direction, and moves with the flow."""
    matrices = np.array([[[1, 0], [0, 0.1]], [[0.2, 0.15], [0.15, 0.3]], [[0.2, -0.1], [-0.1, 0.1]]])
    flows, xi = np.array([[1, 0], [0, -1], [0.5, 0.5]]), np.array([1, 2])
    A, b = sd.Parameter(matrices), sd.Parameter(flows)
    equation = sd.Equation(lambda s: sin(s.x[0] + 2 * s.x[1]), A, lambda s: b(s) * s.u)
    parts = {f.__name__: lambda s, f=f: s.u * f(s.x[0] + 2 * s.x[1]) / (2 * np.pi**2) * dx for f in (sin, cos)}
    parts["corner"] = lambda s: A(s)[0, 1]
    call = {"T": 0.01, "steps": 2, "paths": 3, "observables": parts, "engine": engine, "save_at": [0]}
    found = sd.ensemble(equation, sd.PeriodicBox((5, 9)), 2, **call).observables
    amplitudes = found["sin"] + 1j * found["cos"]
    expected = ((1 - 0.005j * flows @ xi) / (1 + 0.005 * matrices @ xi @ xi)) ** 2
    assert_same(amplitudes[:, 1] / amplitudes[:, 0] - 1, expected - 1, 5e-3)
    assert found["corner"][:, 1].tolist() == matrices[:, 0, 1].tolist()


@settings(max_examples=5)
@given(seed=st.integers(0, 99), shape=st.sampled_from([(3,), (2, 2)]))
def test_a_stepper_takes_entries_as_it_takes_separate_parameters(tmp_path_factory, seed, shape):
    random, file = np.random.default_rng(seed), tmp_path_factory.mktemp("entries") / "state.h5"
    values, places = random.uniform(0.5, 1, (5, *shape)), list(np.ndindex(shape))[-3:]
    whole, apart = sd.Parameter(values), [sd.Parameter(values[:, *place]) for place in places]
    measured = sd.Parameter(values)

    def new(a, b, c):
        equation = sd.Equation(lambda s: a(s) * wave(s), b, noise=lambda s: c(s) * s.u)
        return sd.Stepper(equation, RING, paths=5, seed=1)

    entries = [lambda s, place=place: whole(s)[place] for place in places]
    first, second, parents = new(*entries), new(*apart), random.integers(5, size=5)
    for stepper in first, second:
        stepper.advance(0.01, steps=2)
        stepper.resample(parents)
    assert first.measure(lambda s: measured(s)[places[0]]).tolist() == values[parents, *places[0]].tolist()
    whole.values[3, *places[1]] = apart[1].values[3] = 2
    first.save(file)
    whole.values = values
    (first := new(*entries)).restore(file)
    for stepper in first, second:
        stepper.advance(0.01, steps=2)
    assert_same(first.values, second.values, 1e-12)
    whole.values = np.ones((5, 2))
    with pytest.raises(ValueError, match=r"for each path, but now has \(2,\)"):
        first.advance(0.01)


def test_the_checks_see_every_entry_and_every_parameter():
    weights = np.full((40, 12), 0.1)
    weights[np.arange(12), np.arange(12)] = 0.2
    weights, speed = sd.Parameter(weights), sd.Parameter(np.where(np.arange(40) == 30, 50, 0))
    equation = sd.Equation(lambda s: dot(weights(s), weights(s)), lambda s: weights(s)[11], lambda s: speed(s) * s.u)
    with pytest.warns(sd.StabilityWarning, match="convection"):
        sd.ensemble(equation, RING, T=0.1, steps=2, paths=40)
    weights.values[25, 11] = -1
    with pytest.raises(ValueError, match=r"on path 25, where the Parameters are \[0.1, .*, -1\], 0: .*semidefinite"):
        sd.ensemble(equation, RING, T=0.1, steps=2, paths=40)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [([[1.1, 1.5], [1.5, 1.1]], "negative eigenvalue -0.4"), ([[2, 0.3], [0.1, 2]], "not symmetric")],
)
def test_a_bad_matrix_is_found_on_a_path_with_no_extreme_entry(matrix, words):
    good = [[[1, 0.1], [0.1, 1]], [[3, 1.9], [1.9, 3]], [[3, -1.9], [-1.9, 3]], *[[[2, 0.2], [0.2, 2]]] * 3]
    with pytest.raises(ValueError, match=f"on path 6, .*{words}"):
        sd.ensemble(sd.Equation(wave, sd.Parameter([*good, matrix, *good])), sd.PeriodicBox(3, 2), paths=13, **RUN)


def test_a_stored_run_knows_each_entry(tmp_path):
    p = sd.Parameter([[1, 2], [3, 4]])
    call = {"domain": RING, "paths": 2, "output": tmp_path, **RUN}
    sd.ensemble(sd.Equation(lambda s: p(s)[0]), **call)
    with pytest.raises(sd.OutputError, match="differs in its equation"):
        sd.ensemble(sd.Equation(lambda s: p(s)[1]), **call)
    p.values[1, 0] = 5
    with pytest.raises(sd.OutputError, match="differs in its Parameters"):
        sd.ensemble(sd.Equation(lambda s: p(s)[0]), **call)


@pytest.mark.parametrize(
    "values", [[], 1.0, [[[[1]]]], [[1], [1, 2]], np.zeros((2, 0)), np.zeros((2, 257)), [1, np.nan], ["a"], [1j]]
)
def test_bad_values_are_refused(values):
    with pytest.raises((TypeError, ValueError), match="Parameter"):
        sd.Parameter(values)


def test_runs_that_it_does_not_fit_are_refused():
    nu = sd.Parameter([1, 2, 3])
    for paths in (2, 4):
        with pytest.raises(ValueError, match=f"each of 3 paths, but the run has {paths} paths"):
            sd.ensemble(sd.Equation(wave, nu), RING, paths=paths, **RUN)
    with pytest.raises(ValueError, match="has path=3"):
        sd.solve(sd.Equation(wave), RING, path=3, observables={"nu": nu}, **RUN)
    with pytest.raises(ValueError, match="takes no Parameter"):
        sd.multilevel(sd.Equation(wave, nu), RING, lambda s: s.u * dx, rms_error=0.1, T=1, steps=2)
    with pytest.raises(TypeError, match=r"nu\(s\)"):
        sd.solve(sd.Equation(wave, lambda s: nu * s.u), RING, **RUN)
