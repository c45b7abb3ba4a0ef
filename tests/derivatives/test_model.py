"""`sd.Model`: its values, closed forms of its derivatives, its memory, and what it refuses."""

import copy
import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from gradients import Case, dot
from mpi4py import MPI
from support import ENERGY, PROGRAMS, assert_same, run
from ufl import conditional, cos, dx, exp, max_value, sin

import stochdg as sd
from stochdg._base.loops import Loop

RING = sd.PeriodicBox(8)
RUN = {"T": 0.2, "steps": 10, "paths": 5, "seed": 4}


def burgers(nu, source=None):
    return sd.Equation(lambda s: sin(s.x[0]) + 0.3, nu, lambda s: s.u**2 / 2, source, lambda s: s.grad_u[0] / 3)


def simple(**keywords):
    nu = fd.Constant(0.5)
    return sd.Model(burgers(nu), RING, **{"inputs": {"nu": nu}, "observables": ENERGY, **RUN, **keywords})


def programs_of(model):
    return model._calls.function._derivatives.programs


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_the_stochastic_heat_equation_has_its_closed_form(engine):
    """u = a sin(x) prod (1 + sigma dW) / (1 + k nu), since sin x is an eigenfunction of the mesh to 1e-10."""
    a, nu, sigma, k = fd.Constant(1.3), fd.Constant(0.7), fd.Constant(0.4), RUN["T"] / RUN["steps"]
    heat = sd.Equation(lambda s: a * sin(s.x[0]), nu, noise=lambda s: sigma * s.u)
    inputs = {"a": a, "nu": nu, "sigma": sigma, "W": "increments"}
    model = sd.Model(heat, sd.PeriodicBox(16), 5, **RUN, inputs=inputs, observables=ENERGY, engine=engine)
    motions = [sd.brownian_motion(np.linspace(0, 0.2, 11), seed=4, path=path) for path in range(5)]
    dW = np.diff(np.reshape(motions, (5, 11)))
    energy = np.pi * 1.3**2 * np.prod(((1 + 0.4 * dW) / (1 + k * 0.7)) ** 2, axis=1)
    value, slopes = model.gradient("energy")
    assert value == pytest.approx(energy.mean(), rel=1e-10)
    assert slopes["a"] == pytest.approx(2 * energy.mean() / 1.3, rel=1e-10)
    assert slopes["nu"] == pytest.approx(-2 * energy.mean() * RUN["T"] / (1 + k * 0.7), rel=1e-9)
    assert slopes["sigma"] == pytest.approx((energy * (2 * dW / (1 + 0.4 * dW)).sum(axis=1)).mean(), rel=1e-10)
    assert_same(slopes["W"][:, :, 0], energy[:, None] * 0.8 / (1 + 0.4 * dW) / 5, 1e-10)


def test_a_call_gives_what_ensemble_gives_and_leaves_the_objects_alone():
    mesh = RING.mesh(MPI.COMM_SELF)
    times, places = np.linspace(0, 0.2, 3), np.linspace(0, 2 * np.pi, 9)
    rng, space = np.random.default_rng(0), fd.FunctionSpace(mesh, "DG", 1)
    new = {"nu": 0.3, "f": rng.normal(size=(3, 9)), "p": rng.normal(size=(5, 2)), "g": rng.normal(size=16)}
    keywords = {"observables": ENERGY, "samples": {"slope": lambda s: s.grad_u}, "sample_at": 7, "save_at": [0, 0.1]}

    def problem(nu, f, p, g):
        objects = fd.Constant(nu), sd.Table(f, times, places), sd.Parameter(p), fd.Function(space, val=np.array(g))
        nu, f, p, g = objects
        equation = burgers(nu, lambda s: f(s.t, s.x) + p(s)[0] * s.u).replace(initial=lambda s: g + p(s)[1])
        return equation, dict(zip(new, objects, strict=True))

    equation, inputs = problem(0.5, np.zeros((3, 9)), np.ones((5, 2)), np.ones(16))
    model = sd.Model(equation, mesh, **RUN, inputs=inputs, **keywords)
    before, own = model(), model.values
    outputs, result = model(new), sd.ensemble(problem(**new)[0], mesh, **RUN, **keywords)
    for name, wanted in {**result.observables, **result.samples}.items():
        assert outputs[name].shape == wanted.shape
        assert_same(outputs[name], wanted, 1e-12)
    assert model.times.tolist() == result.times.tolist()
    model.gradient("energy", new)
    assert all(np.array_equal(one, own[name]) for name, one in model.values.items())
    assert float(inputs["nu"]) == 0.5 and inputs["f"](0.1, 1.0) == 0
    assert_same(model()["energy"], before["energy"], 1e-14)


def test_it_follows_the_users_own_changes_and_a_seed():
    nu, rate = fd.Constant(0.5), fd.Constant(0.0)
    equation = burgers(nu, lambda s: rate * s.u)
    model = sd.Model(equation, RING, **RUN, inputs={"nu": nu}, observables=ENERGY)
    _, pull_back = model.vjp()
    first = pull_back({"energy": 1})["nu"]
    nu.assign(0.4)
    rate.assign(2.0)
    wanted = sd.ensemble(equation, RING, **RUN | {"seed": 9}, observables=ENERGY).observables["energy"]
    assert_same(model(seed=9)["energy"], wanted, 1e-13)
    assert not np.allclose(model()["energy"], wanted)
    assert pull_back({"energy": 1})["nu"] == pytest.approx(first, rel=1e-12)


def test_a_function_of_vjp_serves_many_weights_and_several_blocks():
    model = simple(paths=700, save_at=[0.1])
    outputs, pull_back = model.vjp({"nu": 0.4})
    assert len(programs_of(model).simulation.alive) < 700
    _, slopes = model.jvp({"nu": 1.0}, {"nu": 0.4})
    for again in (model.vjp({"nu": 0.4})[1], pull_back):
        for place in [(0, 0), (699, 1), (300, 1)]:
            (weights := np.zeros((700, 2)))[place] = 1
            assert again({"energy": weights})["nu"] == pytest.approx(slopes["energy"][place], rel=1e-11)
    assert pull_back({})["nu"] == 0
    value, gradient = model.gradient("energy", {"nu": 0.4})
    assert (value, gradient["nu"]) == pytest.approx((outputs["energy"][:, 1].mean(), slopes["energy"][:, 1].mean()))


@pytest.mark.parametrize("memory_gb", [4e-6, 2e-5])
@pytest.mark.parametrize(("scheme", "brownian"), [("bdf2", "tree"), ("imex-euler", "steps")])
def test_checkpoints_change_nothing_and_keep_to_the_budget(scheme, brownian, memory_gb):
    def slopes(**keywords):
        observables = {"cost": lambda s: s.time_integral(s.u**2 * dx) * (1 + s.W + s.W_integral)}
        keywords |= {"steps": 600, "observables": observables, "save_at": [0, 0.013, 0.05], "brownian": brownian}
        outputs, pull_back = (model := Case(scheme, "table").model(**keywords)).vjp()
        tapes = [one.tape for one in programs_of(model).adjoints]
        return pull_back(outputs)["c"], sum(tape._header[3] * tape.frame_bytes for tape in tapes)

    (whole, large), (checkpointed, small) = slopes(), slopes(memory_gb=memory_gb)
    assert_same(checkpointed, whole, 1e-12)
    assert small < 2e4 + 1e9 * memory_gb < large / 4


@pytest.mark.parametrize("scheme", ["imex-euler", "runge-kutta", "exponential-euler"])
def test_all_sweeps_reach_the_c_loop(scheme):
    nu, forcing = fd.Constant(0.5), sd.Table(np.zeros((3, 9)), [0, 0.1, 0.2], np.linspace(0, 2 * np.pi, 9))
    observables = {"cost": lambda s: s.time_integral(s.u**2 * dx)}
    inputs = {"nu": nu, "f": forcing, "W": "increments"}
    equation = burgers(nu, lambda s: forcing(s.t, s.x))
    model = sd.Model(equation, RING, **RUN, inputs=inputs, observables=observables, scheme=scheme)
    model.jvp({"nu": 1})
    model.gradient("cost")
    steps = [step for step in programs_of(model).simulation.further_steps if step.taken_in_python]
    assert [type(step.loop) for step in steps] == [Loop] * 3


def test_the_engines_agree():
    case = Case("imex-euler", "continuous", boundary="robin", is_nonlinear=True)
    batched, reference = (case.model(engine=one).gradient("cost")[1]["c"] for one in ("batched", "reference"))
    assert_same(reference, batched, 1e-9)


def test_a_lone_path_and_given_increments():
    increments = np.random.default_rng(0).normal(size=(1, 10)) * 0.02**0.5
    keywords = {"T": 0.2, "steps": 10, "increments": increments, "observables": ENERGY}
    model = sd.Model(burgers(0.5), RING, inputs={"W": "increments"}, **keywords)
    assert_same(model()["energy"], sd.ensemble(burgers(0.5), RING, **keywords).observables["energy"], 1e-14)
    slopes = model.gradient("energy")[1]
    assert (slopes["W"].shape, model.seed) == ((1, 10), None)
    assert dot(slopes, {"W": increments}) == pytest.approx(model.jvp({"W": increments})[1]["energy"].item(), rel=1e-12)
    with pytest.raises(ValueError, match="takes no seed"):
        model(seed=1)


def test_one_and_two_ranks_agree(tmp_path):
    for ranks in (1, 2):
        run(PROGRAMS / "gradients_on_ranks.py", tmp_path / f"{ranks}.npz", ranks=ranks)
    serial, parallel = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 2))
    assert len(serial) > 8
    for name in serial:
        assert_same(parallel[name], serial[name], 1e-11)


STEP = sd.Table([0, 0, 1, 1], [-9, 0.5, 0.5, 9])
INDICATORS = {
    "level": lambda s: conditional(s.u > 0.5, 1, 0) * dx,
    "far level": lambda s: conditional(s.u > 1e5, s.u, 0) * dx,
    "band": lambda s: s.u**2 * conditional(abs(s.u - 0.5) < 1e-3, 2, 1) * dx,
    "event": lambda s: conditional(s.max(s.u) > 1, 1, 0),
    "occupation": lambda s: s.time_integral(conditional(ufl.And(s.u > 0, s.x[0] < 2), 1, 0) * dx),
    "sign": lambda s: ufl.sign(s.at(s.u, [1.0])),
    "table": lambda s: STEP(s.u) * dx,
}
CONTINUOUS = {
    "region": lambda s: conditional(s.x[0] < np.pi, s.u**2, 0) * dx,
    "excess": lambda s: (conditional(s.u > 0.5, s.u - 0.5, 0) + max_value(s.u, 0)) * dx,
    "huber": lambda s: conditional(abs(s.u) < 0.3, s.u**2 / 2, 0.3 * (abs(s.u) - 0.15)) * dx,
    "signed square": lambda s: ufl.sign(s.u) * s.u**2 * dx,
    "steep": lambda s: ufl.tanh(1e3 * s.u) * conditional(s.u > 0, 1, 2) * dx,
    "late": lambda s: conditional(s.t > 0.1, s.u**2, 0) * dx,
}


def test_an_indicator_has_values_but_no_derivative(subtests):
    model = simple(observables=INDICATORS | CONTINUOUS, samples={"above": lambda s: s.u > 0})
    outputs, pull_back = model.vjp()
    assert (outputs["level"] > 0).all()
    for name in [*INDICATORS, "above"]:
        with subtests.test(name), pytest.raises(ValueError, match=f"{name!r}.* holds an indicator.*Smooth it"):
            pull_back({name: 1})
    for name in CONTINUOUS:
        with subtests.test(name):
            assert pull_back({name: 1, "level": 0})["nu"] != 0
    with pytest.raises(ValueError, match="holds an indicator"):
        model.jvp({"nu": 1})


def test_a_jump_in_the_equation_is_refused_if_the_inputs_move_it():
    a = fd.Constant(2.0)
    for term, source in {
        "source": lambda s: conditional(s.x[0] < a, 1, 0),
        "noise": lambda s: a * ufl.sign(s.u),
    }.items():
        model = sd.Model(burgers(0.5).replace(**{term: source}), RING, **RUN, inputs={"a": a}, observables=ENERGY)
        with pytest.raises(ValueError, match=f"{term} holds an indicator"):
            model.gradient("energy")
    fixed = burgers(0.5, lambda s: conditional(s.x[0] < np.pi, a, 0) + conditional(a > 0, s.u, 0))
    assert sd.Model(fixed, RING, **RUN, inputs={"a": a}, observables=ENERGY).gradient("energy")[1]["a"] > 0


def test_a_failed_path_is_nan_in_a_call_and_refused_in_a_derivative():
    rate = sd.Parameter(np.zeros(5))
    model = sd.Model(burgers(0.5, lambda s: rate(s) * s.u**3), RING, **RUN, inputs={"rate": rate}, observables=ENERGY)
    before, wild = model.gradient("energy")[1]["rate"], {"rate": [0, 0, 1e4, 0, 0]}
    with warnings.catch_warnings(action="ignore", category=sd.StabilityWarning):
        with pytest.warns(sd.FailedPathWarning, match="1 of 5 paths failed"):
            assert np.isnan(model(wild)["energy"][:, 0]).tolist() == [False, False, True, False, False]
        for call in (lambda: model.gradient("energy", wild), lambda: model.vjp(wild), lambda: model.jvp({}, wild)):
            with pytest.raises(sd.PathError, match=r"path 2 failed.*left this path out"):
                call()
    assert not rate.values.any()
    assert_same(model.gradient("energy")[1]["rate"], before, 1e-13)


def test_refused_values_lose_nothing():
    model = simple()
    before = model.gradient("energy")[1]["nu"]
    with pytest.raises(ValueError, match="positive semidefinite"):
        model({"nu": -1.0})
    assert model.gradient("energy")[1]["nu"] == pytest.approx(before, rel=1e-13)


def test_an_input_that_is_not_held():
    a, mesh = fd.Constant(0.5), RING.mesh(MPI.COMM_SELF)
    made = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(a)
    for one in (a, sd.Table([0, 1], [0, 1]), sd.Parameter(np.ones(5))):
        with pytest.raises(ValueError, match="holds the input 'a', so its derivative would be zero"):
            sd.Model(burgers(float(a), made), mesh, **RUN, inputs={"a": one}, observables=ENERGY)
    with pytest.raises(ValueError, match="has no noise"):
        sd.Model(sd.Equation(1.0), mesh, **RUN, inputs={"W": "increments"}, observables=ENERGY)
    pair = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2))
    with pytest.raises(ValueError, match="shares its values"):
        sd.Model(burgers(0.5, pair[0] + pair.sub(1)), mesh, **RUN, inputs={"pair": pair}, observables=ENERGY)


def test_what_has_values_but_no_derivative():
    a, mesh = fd.Constant(0.5), RING.mesh(MPI.COMM_SELF)
    modes = sd.QWiener([1e-3] * 70, lambda x: [a * cos(x[0] + m) for m in range(70)])
    interpolated = fd.interpolate(exp(a * sin(ufl.SpatialCoordinate(mesh)[0])), fd.FunctionSpace(mesh, "CG", 1))
    for equation, keywords, message in [
        (burgers(a), {"limiter": sd.TVBLimiter(0)}, "a limiter switches"),
        (burgers(0.5, lambda s: interpolated), {}, r"fd\.interpolate"),
        (burgers(0.5).replace(noise=sd.Noise(1.0, modes)), {}, "modes of a QWiener"),
        (burgers(0.1).replace(dispersion=a), {"scheme": "exponential-euler", "degree": 2}, "phi functions"),
    ]:
        model = sd.Model(equation, mesh, **RUN, inputs={"a": a}, observables=ENERGY, **keywords)
        assert not np.allclose(model({"a": 0.9})["energy"], model()["energy"], rtol=1e-9, atol=0)
        for call in (lambda model: model.gradient("energy"), lambda model: model.jvp({"a": 1})):
            with pytest.raises(ValueError, match=message):
                call(model)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"stop_when": lambda s: s.max(s.u) > 1}, ValueError, "a stopping time moves in whole steps"),
        ({"steps": "auto"}, ValueError, "needs a number of steps"),
        ({"inputs": {"nu": 0.5}}, TypeError, r"fd\.Constant\(number\)"),
        ({"inputs": ["nu"]}, TypeError, "must map names"),
        ({"inputs": {"a": "increments", "b": "increments"}}, ValueError, "are the same"),
        ({"observables": None}, TypeError, "needs outputs"),
        ({"samples": ENERGY}, ValueError, "both have the name"),
        ({"memory_gb": -1}, ValueError, "must be positive"),
        ({"input": {}}, TypeError, "Did you mean 'inputs'"),
        ({"paths": 10**12}, MemoryError, "paths"),
    ],
)
def test_bad_arguments(keywords, error, message):
    with pytest.raises(error, match=message):
        simple(**keywords)


def test_bad_calls():
    model = simple(save_at=[0.1])
    for call, error, message in [
        (lambda: model({"mu": 1}), ValueError, "must be one of 'nu'"),
        (lambda: model({"nu": [1, 2]}), ValueError, r"must have the shape \(\)"),
        (lambda: model({"nu": np.nan}), ValueError, "must be finite"),
        (lambda: model(0.5), TypeError, "must be a dictionary"),
        (lambda: model.gradient("enrgy"), ValueError, "Did you mean 'energy'"),
        (lambda: model.vjp()[1]({"energy": np.ones(5)}), ValueError, r"shape \(5, 2\)"),
        (lambda: simple(memory_gb=1e-9).gradient("energy"), MemoryError, "one step and one checkpoint"),
        (lambda: copy.copy(model), TypeError, "cannot be copied"),
        (
            lambda: simple(observables={"a": lambda s: exp(1e3 * s.u) * dx}).gradient("a"),
            FloatingPointError,
            "NaN or inf",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
