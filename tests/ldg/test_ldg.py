"""The identities and the orders of the method."""

import math

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ENERGY, MASS, assert_same, mesh_file, nodal, slow
from ufl import Identity, as_matrix, as_vector, conditional, cos, div, dot, dx, grad, sin

import stochdg as sd
from stochdg._compiler.block import Block
from stochdg._engines.batched.engine import BatchedEngine
from stochdg._ldg.discretisation import LDG
from stochdg._ldg.fluxes import alternating_weight
from stochdg._ldg.options import SpaceOptions
from stochdg._mesh.grid import grid_of
from stochdg._model.system import as_system
from stochdg._program.ops import Reduce
from stochdg._program.reductions import Reduction


def graded(x):
    return x + np.sin(2 * np.pi * x) / 12


CLOSED = {
    "interval": sd.PeriodicBox(5, grading=graded),
    "quadrilateral": sd.PeriodicBox((3, 4), grading=graded),
    "hexahedron": sd.PeriodicBox(3, dim=3),
    "triangle": mesh_file("torus_tri"),
    "unstructured quadrilateral": mesh_file("square_quad", periodic=True),
    "tetrahedron": sd.PeriodicBox(3, dim=3, simplex=True),
}


def with_random_fields(domain, equation, options):
    """The forms, and an engine that holds eight random pairs (u, v)."""
    ldg = LDG(as_system(equation), grid_of(domain.mesh()), options)
    (one,) = ldg.components
    engine = BatchedEngine(ldg.grid, ldg.symbols.varying, {}, Block.sized_for(8, 10**6))
    for seed, field in enumerate((one.u, one.v)):
        engine.write(field, np.random.default_rng(seed).normal(size=engine.read(field).shape))
    return ldg, lambda form, test, field: engine.bind(
        Reduce(Reduction(ldg.integration.finished(fd.replace(form, {test: field}))))
    )()


@pytest.mark.parametrize("name", CLOSED)
@pytest.mark.parametrize(("degree", "theta"), [(0, 1.0), (2, 0.7)])
def test_divergence_is_minus_the_adjoint_of_the_gradient(name, degree, theta):
    ldg, tested = with_random_fields(CLOSED[name], sd.Equation(0), SpaceOptions(degree, theta=theta))
    (one,) = ldg.components
    gradient = tested(one.gradient.form, one.z, one.v)
    assert abs(gradient).min() > 1e-3
    assert_same(tested(one.divergence(one.v, []), ldg.phi, one.u), -gradient, 1e-12)


@pytest.mark.parametrize("name", ["interval", "quadrilateral", "triangle"])
@pytest.mark.parametrize("flux", [lambda u: u**2 / 2, lambda u: u**3 - u, lambda u: u**4 - 3 * u**2])
def test_convection_never_adds_energy(name, flux):
    domain = CLOSED[name]
    equation = sd.Equation(0, flux=lambda s: [flux(s.u) * (1 - 3 * axis) for axis in range(domain.dim)])
    ldg, tested = with_random_fields(domain, equation, SpaceOptions(2))
    (one,) = ldg.components
    assert (tested(ldg.convection.form(one), ldg.phi, one.u) < 0).all()


@pytest.mark.parametrize("name", [*CLOSED, "square_tri", "square_quad", "cube_tet", "cube_hex"])
def test_mass_is_conserved_with_closed_boundaries(name):
    domain = CLOSED.get(name) or mesh_file(name)
    equation = sd.Equation(
        initial=lambda s: 1 + sin(2 * sum(s.x)) / 2,
        diffusion=lambda s: 0.1 + s.u**2 / 10,
        flux=lambda s: [s.u**2 / 2] * domain.dim,
        boundary=None if name in CLOSED else {"all": sd.Wall()},
    )
    path = sd.solve(equation, domain, 1, T=0.02, steps=8, observables=MASS | ENERGY, save_at="all")
    assert_same(path.observables["mass"], path.observables["mass"][0], 1e-12)
    assert np.ptp(path.observables["energy"]) > 1e-4


def manufactured(dim, step, *, has_boundary):
    """Backward Euler is exact for a solution that is linear in time, which leaves the error in space alone."""

    def exact(s, ahead=0.0):
        return (1 + s.t + ahead) * sin(s.x[0] + 0.3) * math.prod(cos(s.x[axis] - 0.2) for axis in range(1, dim))

    def diffusion(u):
        coupling = as_matrix([[int(i != j) for j in range(dim)] for i in range(dim)])
        return (1 + u**2 / 4) * Identity(dim) + u / 10 * coupling

    def flux(u):
        return as_vector([u**2 / 20] * dim)

    def source(s):
        later = exact(s, step)
        return exact(s) / (1 + s.t) - div(diffusion(later) * grad(later)) + div(flux(exact(s)))

    def conormal(s):
        return dot(diffusion(exact(s)) * grad(exact(s)), s.n)

    boundary = {
        ("left", "top"): sd.Dirichlet(exact),
        "right": sd.Neumann(conormal),
        "all": sd.Robin(2, lambda s: conormal(s) + 2 * exact(s)),
    }
    equation = sd.Equation(
        exact, lambda s: diffusion(s.u), lambda s: flux(s.u), source, boundary=boundary if has_boundary else None
    )
    return equation, exact


def last_rate(domain, degree, levels, *, has_boundary=False, **options):
    equation, exact = manufactured(domain.dim, 0.05, has_boundary=has_boundary)
    study = sd.convergence(equation, domain, degree, T=0.2, steps=4, paths=1, exact=exact, levels=levels, **options)
    return study.rates().value[-1]


@pytest.mark.parametrize(
    ("dim", "cells", "degree"),
    [
        *((1, 24, r) for r in range(4)),
        (2, 16, 0),
        *((2, 10, r) for r in range(1, 4)),
        (3, 10, 0),
        (3, 6, 1),
        slow(3, 4, 2),
        slow(3, 3, 3),
    ],
)
def test_order_in_space_on_periodic_boxes_with_nonlinear_diffusion(dim, cells, degree):
    box = sd.PeriodicBox(cells, dim, grading=graded if dim == 1 or (dim, degree) == (2, 2) else None)
    assert last_rate(box, degree, 2) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize(
    ("name", "degree", "levels"),
    [
        ("square_tri", 1, 2),
        ("square_tri", 2, 2),
        ("square_quad", 1, 2),
        ("square_quad", 2, 2),
        ("cube_tet", 1, 3),
        slow("cube_hex", 1, 2),
    ],
)
def test_order_in_space_on_unstructured_meshes_with_mixed_boundary_conditions(name, degree, levels):
    assert last_rate(mesh_file(name), degree, levels, has_boundary=True) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize(("degree", "theta"), [(0, 1), (1, 1), (2, 1), (1, 0), (1, 0.8), (2, 0.5)])
def test_order_in_space_on_a_box_with_boundaries_for_any_alternating_weight(degree, theta):
    assert last_rate(sd.Box(12, 2, (0, 1)), degree, 2, has_boundary=True, theta=theta) == pytest.approx(
        degree + 1, abs=0.2
    )


def test_degree_zero_warns_where_it_cannot_converge():
    with pytest.warns(sd.FallbackWarning, match="Cartesian meshes only"):
        sd.solve(sd.Equation(1, 1), mesh_file("square_tri"), 0, 1, 1)


@pytest.mark.parametrize("theta", [1.0, 0.25])
def test_at_degree_zero_the_gradient_is_the_weighted_one_sided_difference(theta):
    stepper = sd.Stepper(
        sd.Equation(lambda s: sin(s.x[0]) ** 3, source=lambda s: s.grad_u[0]),
        sd.PeriodicBox(8, bounds=(0, 8)),
        0,
        theta=theta,
    )
    grid, space = stepper._problem.grid, stepper.u.function_space()
    before = grid.nodes_to_share(space, stepper.u.dat.data_ro)
    slope = (grid.nodes_to_share(space, stepper.advance(0.5).dat.data_ro) - before) / 0.5
    assert_same(slope, theta * (before - np.roll(before, 1)) + (1 - theta) * (np.roll(before, -1) - before))


@given(
    st.sampled_from(
        [
            (0.0, 0.0, 1.0),
            (1.0, 0.0, 0.0),
            (0.7548776662466927, -1.0, 0.0),
            (0.0, 0.5698402909980532, -0.7548776662466927),
        ]
    )
    | st.tuples(*[st.floats(-1, 1, allow_subnormal=False)] * 3).filter(lambda n: np.linalg.norm(n) > 0.1)
)
def test_the_side_rule_has_no_ties(normal):
    class Normal(tuple):
        def __call__(self, _):
            return as_vector(np.array(self) / np.linalg.norm(self))

    weights = [float(alternating_weight(Normal(sign * np.array(normal)), 1.0)) for sign in (1, -1)]
    assert sorted(weights) == [0, 1]


def test_the_penalty_is_absent_on_cartesian_meshes_unless_asked_for():
    heat = sd.Equation(lambda s: sin(s.x[0]), 1)
    default, none, some = (nodal(sd.solve(heat, CLOSED["quadrilateral"], 1, 0.1, 2, penalty=p)) for p in (None, 0, 1))
    assert np.array_equal(default, none)
    assert abs(some - none).max() > 1e-3


def test_a_users_numerical_flux_is_used():
    def upwind(inside, outside):
        return conditional(inside.n[0] > 0, inside.u, outside.u) * inside.n[0]

    def central(inside, outside):
        return (inside.u + outside.u) / 2 * inside.n[0]

    advection = sd.Equation(lambda s: sin(s.x[0]), flux=lambda s: s.u, boundary={"all": sd.Dirichlet(0.5)})
    default, first, second = (
        nodal(sd.solve(advection, sd.Box(9), 1, 0.5, 50, numerical_flux=f)) for f in (None, upwind, central)
    )
    assert_same(first, default, 1e-13)
    assert abs(second - default).max() > 1e-2


def test_grad_u_is_the_ldg_gradient_and_not_the_broken_one():
    observables = {"ldg": lambda s: s.grad_u[0] * dx, "broken": lambda s: grad(s.u)[0] * dx}
    found = sd.solve(sd.Equation(lambda s: s.x[0]), sd.PeriodicBox(4), 1, 1, 1, observables=observables).observables
    assert (found["ldg"][0], found["broken"][0]) == pytest.approx((0, 2 * np.pi), abs=1e-12)
