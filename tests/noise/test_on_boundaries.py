"""Noise(..., on=tag)."""

import warnings

import numpy as np
import pytest
from support import MASS, ROOT, assert_mean, assert_same, nodal
from ufl import ds, dx, sin

import stochdg as sd

WHITE = sd.WhiteNoise()


def covariance(noise, domain, degree, *weights):
    """Of the integrals of u with these weights, after a unit of time: exactly, from a path for each mode."""
    equation = sd.Equation(0.0, noise=noise)
    modes = sd.diagnose(equation, domain, degree).modes
    asked = {str(i): lambda s, weight=weight: weight(s.x) * s.u * dx for i, weight in enumerate(weights)}
    found = sd.ensemble(equation, domain, degree, 1, 1, increments=np.eye(modes)[:, None], observables=asked)
    root = np.hstack(list(found.observables.values()))
    return root.T @ root


@pytest.mark.parametrize(
    ("domain", "on", "length"),
    [
        *((sd.Box(cells, 2, (0, 2)), "left", 2) for cells in (1, 4, 9)),
        (sd.Box(3, 2, (0, 2), simplex=True, grading=lambda x: x**2), ("left", "bottom", 1), 4),
        (sd.Box(3, 2, (0, 2)), "all", 8),
        (sd.Box(5, bounds=(0, 2)), "all", 2),
        (sd.Box(2, 3, (0, 2), simplex=True), "back", 4),
        (sd.Box(3, 2, (0, 2), coordinates="axisymmetric"), ("left", "right"), 8 * np.pi),
    ],
)
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_the_mass_under_white_noise_has_the_variance_of_the_boundarys_measure(domain, on, length, degree):
    assert_same(covariance(sd.Noise(3.0, WHITE, on=on), domain, degree, lambda x: 1), 9 * length)


def test_it_is_white_along_the_boundary_and_g_may_hold_the_normal():
    noise = sd.Noise(lambda s: s.n[0] * s.x[1], WHITE, on="right")
    found = covariance(noise, sd.Box(3, 2, (0, 1), simplex=True), 2, lambda x: 1, lambda x: x[1])
    assert_same(found, [[1 / 3, 1 / 4], [1 / 4, 1 / 5]])


@pytest.mark.parametrize("cells", [3, 12])
def test_another_process_acts_through_its_trace(cells):
    box, waves = sd.Box(cells, 2, (0, 1)), sd.QWiener([4], lambda x: [sin(3 * x[0] + x[1])])
    assert_same(covariance(sd.Noise(1.0, on="top"), box, 1, lambda x: 1), 1)
    assert_same(
        covariance(sd.Noise(1.0, waves, on="top"), box, 1, lambda x: 1), 4 * (np.cos(1) - np.cos(4)) ** 2 / 9, 1e-4
    )
    matern = covariance(sd.Noise(1.0, sd.MaternWiener(0.5), on="top"), box, 1, lambda x: 1)
    z = 12**0.5
    assert_same(matern, 2 * (2 * z - 3 + (z + 3) * np.exp(-z)) / z**2, 0.01)


def test_heat_that_enters_a_file_mesh_at_random_stays_in_it():
    soil = sd.MeshFile(ROOT / "demos" / "meshes" / "soil.msh")
    equation = sd.Equation(0.0, 1.0, noise=sd.Noise(1.0, WHITE, on="pipe"))
    asked = MASS | {"length": lambda s: s.n**2 * ds("pipe")}
    with warnings.catch_warnings(action="error"):
        found = sd.ensemble(equation, soil, 1, 0.5, 3, 2000, seed=1, observables=asked).observables
    assert_mean(found["mass"] ** 2, 0.5 * found["length"][0])


@pytest.mark.parametrize("simplex", [False, True])
def test_the_meshes_of_a_study_share_it(simplex):
    equation = sd.Equation(0.0, 1.0, noise=sd.Noise(1.0, WHITE, on=("left", "top")))
    study = sd.convergence(equation, sd.Box(2, 2, (0, 1), simplex=simplex), 1, 0.1, 4, 8, levels=4, observables=MASS)
    assert_same(study.observables["mass"], study.observables["mass"][:, [0] * 4])
    assert (np.diff(study.e2) < 0).all()


@pytest.mark.parametrize("scheme", ["imex-euler", "order-one", "midpoint", "runge-kutta", "exponential-euler"])
def test_every_scheme_lets_in_what_the_process_brings_and_a_system_may_share_it(scheme):
    field = sd.Equation(0.0, 0.3, boundary={"right": sd.Wall()})
    noise = sd.Noise({"a": 1.0, "b": -2.0}, sd.Jumps(30, 0.1), on="left")
    asked = {"a": lambda s: s.a * dx, "b": lambda s: s.b * dx, "W": lambda s: s.W}
    system = sd.System({"a": field, "b": field}, noise=noise)
    found = sd.solve(system, sd.Box(6), 1, 1, 5, seed=1, scheme=scheme, observables=asked).observables
    assert found["W"] > 0
    assert_same([found["a"], found["b"]], [found["W"], -2 * found["W"]])


def test_the_engines_agree():
    equation = sd.Equation(1.0, 0.1, noise=sd.Noise(lambda s: s.u, sd.OrnsteinUhlenbeck(1, WHITE), on="left"))
    found = [sd.solve(equation, sd.Box(3, 2), 1, 0.1, 3, seed=1, engine=one) for one in ("batched", "reference")]
    assert_same(*map(nodal, found))


def test_multiplicative_noise_that_is_white_in_time_has_no_limit_there():
    with pytest.warns(RuntimeWarning, match="multiplicative on a boundary"):
        sd.solve(sd.Equation(1.0, 1.0, noise=sd.Noise(lambda s: s.u, on="left")), sd.Box(4), 1, 0.1, 2)


@pytest.mark.parametrize(
    ("noise", "further", "domain", "words"),
    [
        (lambda: sd.Noise(1.0, on="lfet"), {}, sd.Box(4), "Did you mean 'left'"),
        (lambda: sd.Noise(1.0, on="all"), {}, sd.PeriodicBox(4), "has no boundary"),
        (
            lambda: sd.Noise(1.0, on="left"),
            {"boundary": {"all": sd.Dirichlet(0)}},
            sd.Box(4),
            "Dirichlet gives the value",
        ),
        (lambda: sd.Noise(1.0, on="all"), {"boundary": {2: sd.Dirichlet(0)}}, sd.Box(4), "Dirichlet gives the value"),
        (
            lambda: sd.Noise(lambda s: s.u, on=1),
            {"calculus": "stratonovich"},
            sd.Box(4),
            "multiplicative on a boundary",
        ),
        (lambda: sd.Noise(1.0, on="left", conservative=True), {}, sd.Box(4), "neither a form nor conservative"),
        (lambda: sd.Noise(1.0, on=()), {}, sd.Box(4), "must name a boundary"),
    ],
)
def test_what_is_no_flux_through_a_boundary_is_refused(noise, further, domain, words):
    with pytest.raises(ValueError, match=words):
        sd.diagnose(sd.Equation(0.0, 1.0, noise=noise(), **further), domain)
