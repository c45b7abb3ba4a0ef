"""step.phi against the dense exponential of the same operator."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg
from support import MASS, assert_same, mesh_file, nodal, slow
from ufl import as_matrix, conditional, cos, dx, exp, sin

import stochdg as sd
from stochdg._implicit import phi

pytestmark = pytest.mark.filterwarnings("ignore:the scheme leaves out")
RING, ROD = sd.PeriodicBox(16), sd.Box(12, bounds=(0, 1))
SIDES = {"left": sd.Dirichlet(300.0), "right": sd.Robin(2.0, 1.0)}
PROBLEMS = {
    "ring": (sd.Equation(0, 1.0), RING),
    "sides": (sd.Equation(0, lambda s: conditional(s.x[0] < 0.5, 1, 1e-3), boundary=SIDES), ROD),
    "triangles": (
        sd.Equation(0, as_matrix([[2, 1], [1, 1]]), boundary={"left": sd.Dirichlet(1.0), "all": sd.Wall()}),
        sd.Box(3, 2, (0, 1), simplex=True),
    ),
    "growth": (sd.Equation(0, 1.0, implicit_source=lambda s: 2 * s.u + 1), RING),
    "dispersion": (sd.Equation(0, dispersion=0.1), RING),
    "schrodinger": (sd.System({"a": sd.Equation(0, {"b": -1.0}), "b": sd.Equation(0, {"a": 1.0})}), RING),
    "fourth-order": (
        sd.System({"c": sd.Equation(0, {"mu": 1.0}), "mu": sd.Constraint({"c": 0.1}, source=lambda s: s.mu - s.c)}),
        RING,
    ),
}


def stepped(problem, function, values, k, **keywords):
    """The evolving fields' values, with a row for each path."""
    equation, domain = problem
    stepper = sd.Stepper(equation, domain, paths=len(values), scheme=sd.Scheme(function), **keywords)
    stepper.values = np.pad(values, [(0, 0), (0, stepper.values.shape[1] - values.shape[1])])
    stepper.advance(k)
    return stepper.values[:, : values.shape[1]]


def dense_phi(j, matrix):
    size = len(matrix)
    augmented = np.eye((j + 1) * size, k=size)
    augmented[:size, :size] = matrix
    return linalg.expm(augmented)[:size, -size:]


@pytest.mark.parametrize(
    ("name", "k", "engine"),
    [
        *((name, k, "batched") for name in PROBLEMS for k in (1e-3, 1.0)),
        ("sides", 1e3, "batched"),
        ("sides", 0.1, "reference"),
        slow("dispersion", 0.1, "reference"),
    ],
)
@pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning")
def test_phi_is_that_of_the_implicit_part(name, k, engine):
    problem = PROBLEMS[name]
    size = len(sd.Stepper(*problem).nodes) * (2 if name == "schrodinger" else 1)
    operator = stepped(problem, lambda step: step.implicit(step.u) - step.implicit(0 * step.u), np.eye(size), k).T
    # Rough, and smooth but for a trace of the roughest.
    rough = np.random.default_rng(0).normal(size=size)
    values = np.array([rough, 1 + 1e-6 * rough, 1e-9 * rough])
    for j in (0, 1, 3):
        found = stepped(problem, lambda step, j=j: step.phi(j, step.u), values, k, engine=engine)
        errors = abs(found - values @ dense_phi(j, k * operator).T).max(axis=1)
        # The boundary's data leave their rounding.
        assert (errors < 1e-8 * abs(values).max(axis=1) + 1e-12).all()


@given(st.integers(0, 10), st.floats(-300, 1, allow_subnormal=False))
def test_the_scalar_functions_are_their_integrals(j, z):
    def integrand(theta):
        return math.exp((1 - theta) * z) * theta ** (j - 1) / math.factorial(j - 1)

    expected = integrate.quad(integrand, 0, 1, epsabs=0, epsrel=1e-12)[0] if j else math.exp(z)
    assert phi.phi(j, np.array(z)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("domain", [ROD, mesh_file("square_tri")])
def test_one_long_step_reaches_the_steady_state_of_the_boundary_data(domain):
    sides = {"left": sd.Dirichlet(1.0), "right": sd.Dirichlet(3.0), "all": sd.Wall()}
    equation, exact = sd.Equation(0, 1.0, source=2.0, boundary=sides), lambda s: 1 + 3 * s.x[0] - s.x[0] ** 2
    study = sd.convergence(equation, domain, 2, T=10, steps=1, paths=1, exact=exact, scheme="exponential-euler")
    assert study.errors("l2").item() < 1e-9


def test_each_path_decays_at_the_rate_of_its_own_diffusion():
    nu = sd.Parameter(np.geomspace(0.01, 10, 70))
    heat, wave = sd.Equation(lambda s: sin(s.x[0]), nu), {"a": lambda s: s.u * sin(s.x[0]) / math.pi * dx}
    stats = sd.ensemble(heat, RING, 7, T=1, steps=8, paths=70, observables=wave, scheme="exponential-euler")
    assert_same(stats.observables["a"][:, 0], np.exp(-nu.values), 1e-8)


def test_mass_does_not_drift_and_the_steps_need_no_python():
    equation = sd.Equation(lambda s: exp(cos(s.x[0])), 1.0, lambda s: s.u**2 / 2)
    stepper = sd.Stepper(equation, RING, scheme="exponential-euler")
    before = stepper.measure(MASS["mass"])
    stepper.advance(0.01, steps=2000)
    assert stepper.measure(MASS["mass"]) == pytest.approx(before, rel=1e-11)
    assert [type(step.loop).__name__ for step in stepper._simulation.steps.values()] == ["Loop"]


def test_without_an_implicit_part_it_is_eulers_scheme():
    equation, call = sd.Equation(1, source=lambda s: -(s.u**2), noise=lambda s: s.u), {"T": 0.1, "steps": 5, "seed": 1}
    assert_same(
        nodal(sd.solve(equation, RING, **call, scheme="exponential-euler")),
        nodal(sd.solve(equation, RING, **call)),
        1e-12,
    )
