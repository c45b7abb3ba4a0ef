"""s.flux and s.outflow."""

import firedrake as fd
import numpy as np
import pytest
from gradients import assert_derivatives
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, mesh_file, nodal, slow
from ufl import cos, dot, ds, dx, exp, pi, sin

import stochdg as sd

SQUARE, TRIANGLES = sd.Box(5, 2, (0, 1)), sd.Box(4, 2, (0, 1), simplex=True)
SIDES = {"left": sd.Inflow(1.0), "right": sd.Outflow(), "all": sd.Wall()}
CELLS = sd.RandomField("normal", per_path=True)
ROCKS = {
    "smooth": lambda s: exp(2 * sin(2 * pi * s.x[0] + 1) * cos(2 * pi * s.x[len(s.x) - 1])),
    "cellwise": lambda s: exp(2 * CELLS(s)),
}


def plume(rock, **darcy):
    heads = {"left": sd.Dirichlet(lambda s: 1 + sin(sum(s.x)) / 9), "right": sd.Dirichlet(0.0), "all": sd.Wall()}
    tracer = sd.Equation(1.0, 1e-3, lambda s: s.c * s.flux("p"), boundary=SIDES, storage=lambda s: 0.3 * s.c)
    return sd.System({"p": sd.Constraint(rock, boundary=heads, **darcy), "c": tracer})


@pytest.mark.parametrize(
    ("domain", "rock", "degree", "run"),
    [
        (SQUARE, "smooth", 1, {}),
        (TRIANGLES, "cellwise", 1, {}),
        (TRIANGLES, "smooth", 2, {"scheme": "runge-kutta"}),
        (SQUARE, "cellwise", 0, {"scheme": "implicit-euler"}),
        (sd.Box(4, 2, (0.5, 1), coordinates="axisymmetric"), "smooth", 1, {}),
        slow(sd.Box(2, 3, (0, 1), simplex=True), "smooth", 1, {}),
        slow(TRIANGLES, "smooth", 1, {"engine": "reference"}),
    ],
)
def test_a_uniform_tracer_stays_uniform(domain, rock, degree, run):
    assert_same(nodal(sd.solve(plume(ROCKS[rock]), domain, degree, 1e-3, 10, seed=1, **run)["c"]), 1, 1e-12)


def test_it_does_so_in_a_flow_that_gravity_drives():
    system = plume(ROCKS["smooth"], flux=lambda s: [0, -ROCKS["smooth"](s)])
    assert_same(nodal(sd.solve(system, TRIANGLES, 1, 1e-3, 10)["c"]), 1, 1e-12)


def test_it_does_so_on_cells_that_are_not_affine():
    heads = {1: sd.Dirichlet(lambda s: sin(3 * s.x[0] + s.x[1]))}
    system = sd.System(
        {
            "p": sd.Constraint(ROCKS["smooth"], boundary=heads),
            "c": sd.Equation(1.0, flux=lambda s: s.c * s.flux("p"), boundary={"all": sd.Inflow(1.0)}),
        }
    )
    assert_same(nodal(sd.solve(system, mesh_file("square_quad"), 1, 1e-3, 10)["c"]), 1, 1e-12)


@settings(max_examples=6)
@given(st.sampled_from([SQUARE, TRIANGLES]), st.sampled_from(["imex-euler", "implicit-euler"]), st.booleans())
def test_the_outflow_closes_the_balance_of_mass(domain, scheme, is_nonlinear):
    sides = {"left": sd.Dirichlet(lambda s: exp(s.x[1] + s.t)), "top": sd.Robin(2.0, 1.0), "right": sd.Neumann(0.3)}
    wind = (lambda s: [s.u**2, -s.u]) if scheme == "implicit-euler" else None
    heat = sd.Equation(0.0, lambda s: exp(s.x[0]) + is_nonlinear * s.u**2, wind, boundary=sides)
    asked = {"mass": lambda s: s.u * dx, "all": lambda s: s.outflow("all"), "right": lambda s: s.outflow("right")}
    asked |= {"others": lambda s: s.outflow(("left", "top", 3))}
    found = sd.solve(heat, domain, 1, 0.1, 5, scheme=scheme, save_at="all", observables=asked).observables
    assert_same(np.diff(found["mass"]), -0.02 * found["all"][1:], 1e-10)
    assert_same(found["right"] + found["others"], found["all"], 1e-13)
    assert wind or found["right"] == pytest.approx(-0.3)


def test_the_flux_is_a_field_and_its_integral_is_the_outflow():
    darcy = sd.Constraint(2.0, boundary={"left": sd.Dirichlet(1.0), "right": sd.Dirichlet(0.0)})
    result = sd.solve(darcy, TRIANGLES, fields={"q": lambda s: s.flux()}, observables={"out": lambda s: s.outflow(2)})
    assert_same(result["q"].at([0.3, 0.4]), [2, 0])
    assert_same(result.observables["out"], 2)
    heat = sd.Stepper(sd.Equation(0.0, 1.0, boundary={"left": sd.Dirichlet(1.0)}), TRIANGLES)
    heat.advance(1e-3)
    for measure in (ds, ds("left")):
        assert_same(
            heat.measure(lambda s, ds=measure: dot(s.flux(), s.n) * ds), -1e3 * heat.measure(lambda s: s.u * dx)
        )


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_a_tank_gains_what_the_rod_loses(engine):
    rod = sd.Equation(1.0, 1.0, boundary={"left": sd.Dirichlet(lambda s: s.tank)})
    system = sd.System({"u": rod, "tank": sd.Scalar(0.0, lambda s: s.outflow("left") / 3)})
    asked = {"all": lambda s: 3 * s.tank + s.integral(s.u * dx) + 0.01 * s.outflow("left")}
    found = sd.solve(system, sd.Box(4, bounds=(0, 1)), 1, 5, 500, observables=asked, save_at="all", engine=engine)
    total = found.observables["all"]
    assert_same(total, total[0], 1e-12)
    assert_same(found.observables["tank"][-1], total[0] / 4, 1e-5)


def test_a_plume_is_differentiated_by_the_rock():
    mesh = TRIANGLES.mesh()
    theta = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(sin(5 * sum(fd.SpatialCoordinate(mesh))))
    system = plume(exp(theta))
    system = system.replace(fields={**system.fields, "c": system.fields["c"].replace(initial=lambda s: s.x[0] ** 2)})
    asked = {"out": lambda s: s.time_integral(s.outflow("right", "c")), "water": lambda s: s.outflow("right", "p")}
    assert_derivatives(sd.Model(system, mesh, 1, 0.01, 3, 1, inputs={"theta": theta}, observables=asked))


@pytest.mark.parametrize(
    ("terms", "asked", "message"),
    [
        ({"flux": lambda s: s.flux()}, lambda s: s.u * dx, "of which that flux itself is made"),
        ({}, lambda s: s.outflow("left", "v"), "names 'v', but the fields are"),
        ({}, lambda s: s.outflow("lft"), "unknown boundary tag 'lft'"),
    ],
)
def test_refusals(terms, asked, message):
    with pytest.raises(ValueError, match=message):
        sd.solve(sd.Equation(0.0, 1.0, **terms), SQUARE, T=1, steps=1, observables={"a": asked})
