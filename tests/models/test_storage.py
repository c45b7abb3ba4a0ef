"""d b(u) on the left side."""

import firedrake as fd
import numpy as np
import pytest
from gradients import assert_derivatives
from own_schemes import BDF2
from scipy import optimize, special
from support import ENERGY, assert_same, mesh_file, nodal, slow
from ufl import conditional, dx, exp, max_value, min_value, sin

import stochdg as sd

LINE = sd.PeriodicBox(8)
SCHEMES = ["imex-euler", "implicit-euler", "runge-kutta", "midpoint", "order-one", "tamed-euler", BDF2]


def saturation(h):
    return (1 + (0.0335 * h) ** 2) ** -0.5


def water(h):
    return 0.102 + 0.266 * saturation(h)


def conductivity(h):
    return 0.00922 * saturation(h) ** 0.5 * (1 - (1 - saturation(h) ** 2) ** 0.5) ** 2


@pytest.mark.parametrize(
    ("cells", "degree", "steps", "up"),
    [
        (50, 1, 288, 1),
        (50, 1, 288, -1),
        (200, 1, 288, 1),
        slow(25, 3, 288, 1),
        slow(50, 1, 1440, 1),
        slow(50, 1, 1440, -1),
        slow(200, 1, 2880, 1),
    ],
)
def test_celias_infiltration(cells, degree, steps, up):
    """The New Mexico soil of Celia, Bouloutas and Zarba (1990), for one day."""
    ends = dict(zip(["left", "right"][::up], [sd.Dirichlet(-1000.0), sd.Dirichlet(-75.0)], strict=True))
    soil = sd.Equation(
        -1000.0,
        lambda s: conductivity(s.u),
        lambda s: -up * conductivity(s.u),
        storage=lambda s: water(s.u),
        boundary=ends,
    )
    gained = {"cm": lambda s: (water(s.u) - water(-1000)) * dx}
    result = sd.solve(soil, sd.Box(cells, bounds=(0, 100)), degree, 86400, steps, observables=gained)
    assert result.observables["cm"][-1] == pytest.approx(4.116, rel=0.01)


@pytest.mark.parametrize("scheme", [*SCHEMES[:5], BDF2, "exponential-euler"])
def test_a_capacity_divides_the_equation(scheme):
    def scaled(c, **more):
        terms = 0.7 * c, lambda s: c * s.u**2 / 2, lambda s: -c * s.u, lambda s: c * sin(s.x[0]) / 3
        return nodal(
            sd.solve(sd.Equation(lambda s: sin(s.x[0]), *terms, **more), LINE, 2, 0.2, 10, seed=1, scheme=scheme)
        )

    assert_same(scaled(4e6, storage=lambda s: 4e6 * s.u), scaled(1), 1e-11)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_is_stored_changes_by_the_noise_alone(scheme):
    def stored(s):
        return conditional(s.x[0] < np.pi, 1, 3) * (s.u + exp(s.u))

    flow = sd.Equation(lambda s: sin(s.x[0]), 1.0, lambda s: s.u, noise=0.2, storage=stored)
    asked = {"left": lambda s: (stored(s) - 0.2 * s.W) * dx}
    left = sd.ensemble(flow, LINE, 1, 0.3, 6, 3, seed=1, scheme=scheme, observables=asked, save_at="all").observables[
        "left"
    ]
    assert_same(left, left[0, 0], 1e-11)


@pytest.mark.parametrize(("scheme", "order"), [("imex-euler", 1), ("runge-kutta", 3)])
def test_a_storage_that_changes_in_time_has_the_schemes_order(scheme, order):
    """d((1 + t) exp(u)) = cos(t) dt"""
    growing = sd.Equation(0.0, source=lambda s: sin(s.t + np.pi / 2), storage=lambda s: (1 + s.t) * exp(s.u))
    errors = [sd.solve(growing, LINE, 1, 1, n, scheme=scheme).at(1.0) - np.log((1 + np.sin(1)) / 2) for n in (32, 64)]
    assert np.log2(errors[0] / errors[1]) > order - 0.1


def test_ice_melts_as_in_stefans_solution():
    """The enthalpy rises by the latent heat within a hundredth of a degree."""
    melt = sd.Equation(
        -0.01,
        1.0,
        storage=lambda s: s.u + min_value(max_value(1 + 1e2 * s.u, 0), 1),
        boundary={"left": sd.Dirichlet(1)},
    )
    speed = optimize.brentq(lambda a: a * np.exp(a**2) * special.erf(a) - np.pi**-0.5, 0.1, 2)
    x = np.array([0.1, 0.25, 0.4])
    found = sd.solve(melt, sd.Box(40, bounds=(0, 1)), 1, 0.2, 50).at(x)
    assert_same(found, 1 - special.erf(x / 2 / 0.2**0.5) / special.erf(speed), 0.02)


def test_a_water_table_rises_through_a_zone_where_the_storage_is_flat():
    def content(s):
        return exp(min_value(s.u, 0))

    column = sd.Equation(
        lambda s: 0.3 - s.x[0], 1.0, -1.0, storage=content, boundary={"left": sd.Dirichlet(0.8), "right": sd.Wall()}
    )
    result = sd.solve(column, sd.Box(20, bounds=(0, 1)), 1, 5, 50)
    assert_same(result.at([0.2, 0.7, 0.95]), [0.6, 0.1, -0.15], 1e-5)


def test_the_engines_agree_on_triangles():
    heat = sd.Equation(
        lambda s: s.x[0], 1.0, noise=0.1, storage=lambda s: s.u + s.u**3, boundary={"all": sd.Dirichlet(0)}
    )
    run = heat, mesh_file("square_tri"), 1, 0.1, 2
    assert_same(*(nodal(sd.solve(*run, seed=1, engine=engine)) for engine in ("batched", "reference")))


@pytest.mark.parametrize("scheme", ["imex-euler", "runge-kutta"])
def test_a_model_is_differentiated_by_its_storage(scheme):
    c = fd.Constant([0.4, 0.3])
    for storage in (lambda s: c[0] * s.u, lambda s: (2 + sin(s.x[0])) * s.u, lambda s: s.u + c[0] * exp(s.u)):
        heat = sd.Equation(lambda s: sin(s.x[0]), lambda s: c[1], noise=0.1, storage=storage)
        assert_derivatives(
            sd.Model(heat, LINE, 1, 0.2, 3, 2, seed=1, scheme=scheme, inputs={"c": c}, observables=ENERGY)
        )


def test_a_stepper_follows_a_new_capacity():
    c = fd.Constant(1.0)
    stepper = sd.Stepper(sd.Equation(0.0, 1.0, source=1.0, storage=lambda s: c * s.u), LINE)
    stepper.advance(1.0)
    c.assign(4.0)
    stepper.advance(1.0)
    assert_same(stepper.values, 1.25)


def test_the_advice_on_the_step_knows_the_capacity():
    limits = [
        sd.diagnose(sd.System({"u": sd.Equation(0.0, flux=lambda s: s.u, storage=b)}), LINE, T=0.01).step_limits[
            "convection"
        ]
        for b in (lambda s: 1e-3 * s.u, lambda s: 1e-2 * s.u)
    ]
    assert 3 < limits[1] / limits[0] < 110


@pytest.mark.parametrize(
    ("terms", "run", "message"),
    [
        ({"storage": 0.3}, {}, r"must hold s\.u"),
        ({"storage": lambda s: -s.u}, {}, "must not fall"),
        ({"storage": lambda s: s.u + s.grad_u[0]}, {}, "no gradient"),
        ({"storage": lambda s: exp(s.u)}, {"scheme": "exponential-euler"}, "fixed factor"),
        ({"storage": lambda s: (1 + s.t) * s.u}, {"scheme": "midpoint"}, r"depends on s\.t"),
        ({"storage": lambda s: (1 + s.t) * s.u}, {"scheme": BDF2}, r"depends on s\.t"),
        ({"storage": lambda s: 2 * s.u, "noise": lambda s: s.u, "calculus": "stratonovich"}, {}, "Ito's sense"),
    ],
)
def test_refusals(terms, run, message):
    with pytest.raises(ValueError, match=message):
        sd.solve(sd.Equation(1.0, 1.0, **terms), LINE, T=0.1, steps=2, **run)
