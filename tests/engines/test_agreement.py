"""The batched engine against Firedrake. Each new form costs Firedrake seconds, so few forms do much."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ENERGY, assert_same, mesh_file, nodal, slow, solver_of
from ufl import avg, cos, dot, dS, ds, dx, exp, grad, jump, sin

import stochdg as sd
from stochdg import paper


def assert_engines_agree(equation, domain, degree, steps=3, end=0.003, **keywords):
    batched, reference = (
        sd.ensemble(equation, domain, degree, end, steps, paths=3, seed=1, engine=engine, **keywords)
        for engine in ("batched", "reference")
    )
    assert (batched.engine, reference.engine) == ("batched", "reference")
    assert nodal(batched, "variance").max() > 0
    assert_same(nodal(batched), nodal(reference))
    assert_same(nodal(batched, "standard_error"), nodal(reference, "standard_error"), 1e-7)
    for name, values in batched.observables.items():
        assert_same(values, reference.observables[name])


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.booleans())
@pytest.mark.parametrize(("dim", "degree"), [(1, 3), slow(2, 1)])
def test_randomly_drawn_equations(dim, degree, seed, is_graded):
    random = np.random.default_rng(seed)
    c, root = fd.Constant(random.uniform(-1, 1, 12)), random.normal(size=(dim, dim))
    matrix = fd.Constant(root @ root.T + np.eye(dim))
    equation = sd.Equation(
        initial=lambda s: c[0] + sin(sum(s.x) + c[1]),
        diffusion=lambda s: matrix * (2 + c[2] * cos(s.x[0])),
        flux=lambda s: [c[3 + axis] * s.u**2 + c[5] * s.t * s.u for axis in range(dim)],
        source=lambda s: c[6] * s.u**3 + c[7] * s.grad_u[0] * sin(s.x[0]) + c[8] * s.W[0],
        noise=[
            lambda s: c[9] * s.grad_u[dim - 1] + s.u,
            sd.Noise(lambda s: c[10] * s.u + s.t, sd.QWiener([1, 0.5], lambda x: [1, sin(x[0])])),
        ],
    )
    box = sd.PeriodicBox(random.integers(3, 7, dim), grading=(lambda x: x**1.2) if is_graded else None)
    times = np.append(0, random.uniform(1e-3, 4e-3, 3).cumsum())
    assert_engines_agree(equation, box, degree, None, None, times=times, quadrature_degree=7, observables=ENERGY)


@pytest.mark.parametrize("name", ["square_tri", *map(slow, ["square_quad", "cube_tet", "cube_hex"])])
def test_unstructured_meshes_with_mixed_boundary_conditions(name):
    domain = mesh_file(name)
    equation = sd.Equation(
        initial=lambda s: sin(3 * sum(s.x)),
        diffusion=(lambda s: 1 + s.u**2) if domain.dim == 2 or name == "cube_tet" else 1,
        flux=lambda s: [s.u**2 / 2] * domain.dim,
        noise=lambda s: sin(s.u) + s.grad_u[0] / 2,
        boundary={
            "left": sd.Dirichlet(lambda s: s.x[1] + s.t),
            "top": sd.Robin(2, lambda s: s.n[1]),
            "all": sd.Neumann(1),
        },
    )
    assert_engines_agree(equation, domain, 2 if name == "square_tri" else 1)


def test_custom_forms_with_every_kind_of_integral_and_coefficient():
    mesh = mesh_file("square_groups").mesh()
    x = ufl.SpatialCoordinate(mesh)
    velocity = fd.Function(fd.FunctionSpace(mesh, "RT", 2)).interpolate(ufl.as_vector([x[1] ** 2, -x[0]]))
    smooth = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(exp(x[0] * x[1]))
    rough = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + x[0])
    h = ufl.CellDiameter(mesh) + ufl.CellVolume(mesh) + ufl.Circumradius(mesh) + ufl.MinCellEdgeLength(mesh)

    def drift(s, test):
        inside = (s.u * dot(velocity, grad(test)) + h * ufl.div(grad(s.u)) * test) * dx + smooth * test * dx(1)
        facets = -smooth * avg(rough) * jump(s.u) * jump(test) * ufl.FacetArea(mesh) * dS + avg(s.u * test) * dS(3)
        return inside + facets + dot(s.grad_u, s.n) * s.t * test * ds(2)

    def conservative(s, test, dW):
        return -s.u * dW * grad(test)[0] * dx + avg(s.u * dW) * jump(test, s.n)[0] * dS

    noise = sd.Noise(form=conservative, wiener=sd.FourierWiener(sd.GaussianSpectrum(0.3), 2))
    equation = sd.Equation(lambda s: smooth * rough, noise=noise, drift_form=drift)
    assert_engines_agree(equation, mesh, 2, observables={"jumps": lambda s: jump(s.u) ** 2 * dS + s.u * ds(1)})


def test_curved_cells():
    flat = sd.Box(3, 2, (1, 2), simplex=True).mesh()
    r, angle = ufl.SpatialCoordinate(flat)
    curved = fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(r * ufl.as_vector([cos(angle), sin(angle)]))
    equation = sd.Equation(lambda s: s.x[0], 1, noise=lambda s: s.u, boundary={1: sd.Dirichlet(0)})
    assert_engines_agree(equation, fd.Mesh(curved), 2)


@pytest.mark.parametrize("scheme", ["order-one", "implicit-euler", "tamed-euler", "runge-kutta", "midpoint"])
def test_schemes_and_limiters(scheme):
    limiter = [sd.TVBLimiter(0.1), sd.BoundsLimiter(-0.9, 0.9)]
    assert_engines_agree(paper.burgers_1d(), sd.PeriodicBox(8), 1, end=0.1, scheme=scheme, limiter=limiter)


def test_every_operation_of_ufl_in_space_time_and_path():
    def everything(a, b):
        smooth = [
            ufl.sin,
            ufl.cos,
            ufl.tan,
            ufl.asin,
            ufl.acos,
            ufl.atan,
            ufl.sinh,
            ufl.cosh,
            ufl.tanh,
            ufl.exp,
            ufl.erf,
            abs,
            ufl.sign,
        ]
        terms = [(i + 1) * f(a) for i, f in enumerate(smooth)]
        terms += [ufl.ln(2 + a), ufl.sqrt(2 + a), (2 + a) ** b, (2 + a) ** -2.5, a**7, b / (2 + a), ufl.atan2(a, 2 + b)]
        conditions = [a < b, ufl.And(a >= 0, b <= 0.2), ufl.Or(ufl.Not(a > 0.1), ufl.eq(b, 5)), ufl.ne(a, 7)]
        return (
            sum(terms)
            + ufl.max_value(a, b)
            - 2 * ufl.min_value(a, b)
            + sum(ufl.conditional(c, i + a, b) for i, c in enumerate(conditions))
        )

    observables = {
        "path": lambda s: everything(sin(s.u) / 2, cos(3 * s.x[0]) / 2) * dx,
        "time": lambda s: s.u * everything(sin(s.t + s.x[0]) / 2, s.t) * dx,
        "space": lambda s: s.u * everything(sin(s.x[0]) / 2, cos(3 * s.x[0]) / 2) * dx,
    }
    assert_engines_agree(paper.burgers_1d(), sd.PeriodicBox(8), 1, observables=observables)


def test_auto_falls_back_and_says_why_while_batched_raises():
    arguments = sd.Equation(1, source=lambda s: ufl.bessel_J(0, s.u)), sd.PeriodicBox(4), 0, 0.1, 1
    with pytest.warns(sd.FallbackWarning, match="BesselJ.*reference engine"):
        result = sd.solve(*arguments)
    assert result.engine == "reference"
    assert result.at(1.0) == pytest.approx(1.07651976866)
    with pytest.raises(sd.UnsupportedFormError, match="BesselJ"):
        sd.solve(*arguments, engine="batched")


def test_the_reference_engine_sets_a_constant_operator_up_once():
    stepper = sd.Stepper(paper.burgers_1d(), sd.PeriodicBox(8), 1, seed=1, engine="reference")
    states = []
    for step in (0.01, 0.01, 0.01, 0.02):
        stepper.advance(step)
        states.append(solver_of(stepper)._solver._solver.snes.getJacobian()[0].stateGet())
    assert states[0] == states[1] == states[2] != states[3]
