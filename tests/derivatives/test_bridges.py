"""A Model under JAX, PyTorch and firedrake.adjoint."""

import firedrake as fd
import firedrake.adjoint as adjoint
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from mpi4py import MPI
from support import ENERGY, assert_same
from ufl import dx, sin

import stochdg as sd

RUN = {"T": 0.2, "steps": 10, "paths": 4, "seed": 4}
PLACES = np.linspace(0, 2 * np.pi, 5)
VALUES = {"nu": np.array(0.4), "f": np.arange(5) / 5}


@pytest.fixture(scope="module")
def model():
    nu, f = fd.Constant(0.5), sd.Table(np.zeros(5), PLACES)
    equation = sd.Equation(lambda s: sin(s.x[0]), nu, lambda s: s.u**2 / 2, lambda s: f(s.x), lambda s: s.u / 3)
    outputs = {"observables": ENERGY, "samples": {"u": lambda s: s.u}, "sample_at": 3}
    return sd.Model(equation, sd.PeriodicBox(8), **RUN, inputs={"nu": nu, "f": f}, **outputs)


def loss_of(outputs):
    return outputs["energy"].mean() + (outputs["u"] ** 2).sum()


def slopes_of_loss(model, values, seed=None):
    outputs, pull_back = model.vjp(values, seed=seed)
    return pull_back({"energy": 1 / 4, "u": 2 * outputs["u"]})


@pytest.mark.parametrize("is_double", [True, False])
def test_jax_under_jit_grad_and_vmap(model, is_double):
    function, tolerance = model.jax(), 1e-12 if is_double else 1e-5

    def loss(values, seed=None):
        return loss_of(function(values, seed=seed))

    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", is_double)
    try:
        assert_same(jax.jit(loss)(VALUES), loss_of(model(VALUES)), tolerance)
        for grad in (jax.grad(loss), jax.jit(jax.grad(loss))):
            for name, slope in grad(VALUES).items():
                assert_same(slope, slopes_of_loss(model, VALUES)[name], tolerance)
        many, seeds = jnp.array([0.3, 0.6]), jnp.array([7, 8])
        slopes = jax.jit(jax.vmap(jax.grad(lambda nu, seed: loss({"nu": nu}, seed))))(many, seeds)
        assert_same(
            slopes, [slopes_of_loss(model, {"nu": nu}, seed)["nu"] for nu, seed in [(0.3, 7), (0.6, 8)]], tolerance
        )
        jacobian = jax.jacrev(lambda nu: function({"nu": nu})["u"])(0.4)
        assert_same(jacobian, model.jvp({"nu": 1}, {"nu": 0.4})[1]["u"], tolerance)
    finally:
        jax.config.update("jax_enable_x64", before)
    with pytest.raises(ValueError, match="must have the shape"):
        jax.jit(loss)({"f": jnp.zeros(4)})


def test_torch_passes_its_own_check(model):
    function = model.torch()
    tensors = [torch.tensor(one, requires_grad=True) for one in VALUES.values()]
    assert torch.autograd.gradcheck(
        lambda nu, f: tuple(function({"nu": nu, "f": f}).values()), tensors, check_forward_ad=True
    )


def test_torch_with_single_precision_two_calls_and_a_plain_value(model):
    function, f = model.torch(), torch.tensor(VALUES["f"], dtype=torch.float32, requires_grad=True)
    loss = sum(loss_of(function({"f": f, "nu": 0.4}, seed=seed)) for seed in (1, 2))
    loss.backward()
    assert loss.dtype == f.grad.dtype == torch.float32
    assert_same(f.grad, sum(slopes_of_loss(model, VALUES, seed)["f"] for seed in (1, 2)), 1e-5)


@pytest.fixture
def tape():
    with adjoint.set_working_tape() as own:
        adjoint.continue_annotation()
        yield own
    adjoint.pause_annotation()


def field_model(**others):
    mesh = sd.PeriodicBox(8).mesh(MPI.COMM_SELF)
    source, level = (fd.Function(fd.FunctionSpace(mesh, family, 0)) for family in ("DG", "R"))
    equation = sd.Equation(lambda s: level + sin(s.x[0]), 0.5, lambda s: s.u**2 / 2, source, lambda s: s.u / 3)
    inputs = {name: one for name, one in {"source": source, "level": level}.items() if others.get(name, True)}
    return sd.Model(equation, mesh, **RUN, inputs=inputs, observables=ENERGY, save_at=[0.1]), source, level


def test_a_model_is_one_block_on_the_tape(tape):
    model, source, level = field_model()
    control = fd.Function(source.function_space()).assign(0.3)
    source.interpolate(control**2)
    count = len(tape.get_blocks())
    energy = model()["energy"]
    assert len(tape.get_blocks()) == count + 1
    cost = np.mean((energy - np.array([1.0, 2.0])) ** 2) + 2 * np.sqrt(energy[:, -1].sum()) / energy[0, 0]
    cost += sum(energy[1]) * fd.assemble(control**2 * dx) + (energy[0, 0] * energy.mean(axis=0))[1]
    adjoint.pause_annotation()
    functional = adjoint.ReducedFunctional(cost, [adjoint.Control(control), adjoint.Control(level)])
    directions = [
        control.copy(deepcopy=True).interpolate(sin(fd.SpatialCoordinate(control.ufl_domain())[0])),
        level.copy(deepcopy=True).assign(1),
    ]
    assert adjoint.taylor_test(functional, [control, level], directions) > 1.95
    slope = sum(np.vdot(a.dat.data_ro, b.dat.data_ro) for a, b in zip(functional.derivative(), directions, strict=True))
    assert functional.tlm(directions) == pytest.approx(slope, rel=1e-10)


def test_minimize_finds_what_made_the_data(tape):
    model, _, level = field_model()
    with adjoint.stop_annotating():
        data = model({"level": 0.7})["energy"]
    level.assign(0.2)
    cost = ((model()["energy"] - data) ** 2).sum()
    adjoint.pause_annotation()
    best = adjoint.minimize(adjoint.ReducedFunctional(cost, adjoint.Control(level)))
    assert float(best) == pytest.approx(0.7, abs=1e-5)


def test_numbers_and_constants_as_controls(tape, model):
    for nu, values in [(model._calls.objects["nu"], {}), (number := adjoint.AdjFloat(0.5), {"nu": number})]:
        adjoint.continue_annotation()
        value, slopes = model.gradient("energy", values)
        adjoint.pause_annotation()
        functional = adjoint.ReducedFunctional(value, adjoint.Control(nu))
        assert float(functional.derivative()) == pytest.approx(slopes["nu"], rel=1e-12)
        assert functional(type(nu)(0.3)) == pytest.approx(model({"nu": 0.3})["energy"].mean(), rel=1e-12)


def test_nothing_leaves_the_tape_without_a_word(tape):
    model, _, level = field_model(level=False)
    energy = model()["energy"]
    for misuse in (np.median, np.floor, np.maximum.reduce):
        with pytest.raises(TypeError, match=r"While firedrake\.adjoint records"):
            misuse(energy)
    with pytest.raises(ValueError, match="Name it among the inputs"):
        adjoint.ReducedFunctional(energy.mean(), adjoint.Control(level)).derivative()
