"""Axisymmetric and spherical coordinates."""

import firedrake as fd
import numpy as np
import pytest
from gradients import assert_derivatives
from support import ENERGY, MASS, assert_mean, assert_same, mesh_file, nodal
from ufl import conditional, cos, ds, exp, pi, sin

import stochdg as sd

BALL = sd.Box(6, bounds=(0, 1), coordinates="spherical")
CYLINDER = sd.Box(4, 2, (0, 1), coordinates="axisymmetric")


@pytest.mark.parametrize(
    ("domain", "volume", "area"),
    [
        (BALL, 4 / 3, 4),
        (CYLINDER, 1, 4),
        (sd.Box(3, bounds=(1, 2), coordinates="axisymmetric"), 3, 6),
        (mesh_file("square_tri", coordinates="axisymmetric").refined(), 1, 4),
    ],
)
def test_measures_are_those_of_the_body(domain, volume, area):
    found = sd.solve(
        sd.Equation(1.0), domain, T=1, steps=1, observables=MASS | {"area": lambda s: s.u * ds}
    ).observables
    assert_same([found["mass"][0], found["area"][0]], [volume * np.pi, area * np.pi], 1e-13)
    assert "coordinates=" in repr(domain)


@pytest.mark.parametrize(
    ("domain", "degree"),
    [(BALL, 2), (CYLINDER, 1), (sd.Box(4, 2, (0, 1), simplex=True, coordinates="axisymmetric"), 2)],
)
def test_the_heat_kernel_has_its_order(domain, degree):
    def kernel(s):
        return (1 + s.t) ** -1.5 * exp(-sum(x**2 for x in s.x) / (1 + s.t))

    heat = sd.Equation(kernel, 0.25, boundary={"left": sd.Wall(), "all": sd.Dirichlet(kernel)})
    study = sd.convergence(heat, domain, degree, 0.1, 40, 1, levels=3, exact=kernel, scheme="runge-kutta")
    assert study.rates().value[-1] > degree + 0.8


def test_a_point_source_in_a_ball_has_unit_mass_and_coulombs_field():
    charge = sd.Constraint(1.0, source=lambda s: s.delta(0.0), boundary={"right": sd.Dirichlet(0.0)})
    result = sd.solve(charge, BALL.refined(2), 2, observables={"out": lambda s: s.outflow("right")})
    assert_same(result.observables["out"], 1)
    assert_same(result.at(0.52), (1 / 0.52 - 1) / (4 * np.pi), 1e-4)


def test_white_noise_has_the_variance_of_the_volume():
    heat = sd.Equation(0.0, 1.0, noise=sd.Noise(1.0, sd.WhiteNoise()))
    mass = sd.ensemble(heat, BALL, 1, 1, 2, 4000, seed=1, observables=MASS).observables["mass"]
    assert_mean(mass**2, 4 * np.pi / 3)


def test_a_limited_front_keeps_its_mass():
    front = sd.Equation(
        lambda s: conditional(s.x[0] < 0.4, 1, 0), flux=lambda s: s.u * s.x[0], boundary={"all": sd.Wall()}
    )
    limiter = [sd.TVBLimiter(0), sd.BoundsLimiter(0)]
    mass = sd.solve(front, BALL.refined(), 2, 0.3, 100, limiter=limiter, observables=MASS, save_at="all").observables[
        "mass"
    ]
    assert_same(mass, mass[0], 1e-13)


def test_the_engines_agree_and_a_model_has_its_derivatives():
    c = fd.Constant(0.5)
    heat = sd.Equation(
        lambda s: cos(pi * s.x[0]),
        c,
        lambda s: sin(s.x[0]) * s.u,
        noise=lambda s: c * s.u,
        boundary={2: sd.Dirichlet(c)},
    )
    run = heat, BALL, 1, 0.1, 4
    assert_same(*(nodal(sd.solve(*run, seed=1, engine=engine)) for engine in ("batched", "reference")))
    assert_derivatives(sd.Model(*run, 2, seed=1, inputs={"c": c}, observables=ENERGY))


def test_a_stored_run_knows_its_coordinates(tmp_path):
    sd.solve(sd.Equation(1.0, 1.0), BALL, T=1, steps=1, output=tmp_path, seed=1)
    with pytest.raises(sd.OutputError, match="mesh"):
        sd.solve(sd.Equation(1.0, 1.0), sd.Box(6, bounds=(0, 1)), T=1, steps=1, output=tmp_path, seed=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.Box(4, 2, coordinates="spherical"), "r alone"),
        (lambda: sd.Box(4, bounds=(-1, 1), coordinates="spherical"), "neither negative nor periodic"),
        (lambda: sd.Box(4, 2, periodic=True, coordinates="axisymmetric"), "neither negative nor periodic"),
        (lambda: sd.Box(4, coordinates="polar"), "coordinates"),
        (lambda: sd.solve(sd.Equation(0.0, dispersion=1.0), BALL, T=1, steps=1), "needs Cartesian"),
        (
            lambda: sd.solve(
                sd.Equation(0.0, 1.0, noise=lambda s: s.grad_u[0], calculus="stratonovich"), BALL, T=1, steps=1
            ),
            "not Cartesian",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
