"""Matrices that change at every step, by its size or by the user's Constants, against PETSc's LU."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ENERGY, assert_same, mesh_file, slow, solver_of
from ufl import as_matrix, cos, sin

import stochdg as sd
from stochdg._engines.batched.solvers import changing, choice

BY_PETSC = {"ksp_type": "preonly", "pc_type": "lu"}
LINE, SQUARE, TRIANGLES = sd.PeriodicBox(11), sd.PeriodicBox((7, 6)), mesh_file("square_tri")


def heat(c, domain):
    walls = {} if isinstance(domain, sd.PeriodicBox) else {"all": sd.Dirichlet(lambda s: s.t)}
    return sd.Equation(lambda s: sin(sum(s.x)), c, noise=lambda s: s.u / 2, boundary=walls)


def leaning(c, domain):
    return heat(as_matrix([[1 + c, c / 3], [c / 3, 2]]), domain)


def cahn_hilliard(c, domain):
    u = sd.Equation(lambda s: cos(s.x[0]) / 2, {"mu": 1}, noise=lambda s: s.u / 9)
    return sd.System({"u": u, "mu": sd.Constraint({"u": -c / 10}, source=lambda s: s.explicit.u**3 - s.mu)})


def schrodinger(c, domain):
    u = sd.Equation(lambda s: cos(s.x[0]), {"v": -c}, noise=lambda s: s.v / 9)
    return sd.System({"u": u, "v": sd.Equation(lambda s: sin(s.x[0]), {"u": c})})


def steered(model, domain, paths, **keywords):
    """The energies after steps that all differ, in their size and then in a Constant too; and the solver's name."""
    constant = fd.Constant(1.0)
    stepper = sd.Stepper(model(constant, domain), domain, paths=paths, seed=1, **keywords)
    for step in range(14):
        constant.assign(1 + max(step - 6, 0) / 3)
        stepper.advance(0.01 * 1.2**step)
    return stepper.measure(ENERGY["energy"]), stepper


@pytest.mark.parametrize(
    ("model", "domain", "paths", "method"),
    [
        (heat, LINE, 9, "renewed factors"),
        (heat, LINE, None, "renewed factors"),
        (leaning, SQUARE, 9, "renewed fft"),
        (heat, SQUARE, None, "renewed fft"),
        (heat, TRIANGLES, 9, "renewed factors"),
        slow(leaning, TRIANGLES, None, "renewed factors"),
        slow(heat, sd.PeriodicBox((3, 4, 5)), 3, "renewed fft"),
        (cahn_hilliard, SQUARE, 3, "renewed fft"),
        slow(cahn_hilliard, LINE, 3, "renewed factors"),
        (schrodinger, LINE, 3, "renewed factors"),
        slow(schrodinger, SQUARE, 3, "renewed fft"),
    ],
)
def test_one_solver_serves_every_step_and_constant(model, domain, paths, method):
    found, stepper = steered(model, domain, paths)
    assert solver_of(stepper).method == method
    assert_same(found, steered(model, domain, paths, solver_parameters=BY_PETSC)[0], 1e-11)


def test_factors_that_fail_their_trial_give_way_to_those_that_pivot(monkeypatch):
    wanted, _ = steered(schrodinger, LINE, 3)
    monkeypatch.setattr(changing, "HARMLESS", -1)
    found, stepper = steered(schrodinger, LINE, 3)
    assert solver_of(stepper).method != "renewed factors"
    assert_same(found, wanted, 1e-11)


@settings(max_examples=8)
@given(st.lists(st.tuples(st.floats(1e-4, 10), st.floats(0.01, 10), st.integers(1, 6)), min_size=5, max_size=9))
def test_a_wave_decays_by_each_step_and_constant_however_long_they_last(stages):
    constant = fd.Constant(1.0)
    stepper = sd.Stepper(sd.Equation(lambda s: sin(s.x[0]), constant), sd.PeriodicBox(12), 8)
    wanted = stepper.u.dat.data_ro.copy()
    for step, value, count in stages:
        constant.assign(value)
        for _ in range(count):
            wanted /= 1 + step * value
            assert abs(stepper.advance(step).dat.data_ro - wanted).max() < 1e-10


def test_a_function_in_the_diffusion_may_change_too():
    mesh = sd.PeriodicBox(12).mesh()
    rate = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    stepper = sd.Stepper(sd.Equation(lambda s: sin(s.x[0]), rate), mesh, 8)
    wanted = stepper.u.dat.data_ro.copy()
    for step in range(1, 12):
        rate.assign(value := max(step - 6, 1))
        wanted /= 1 + step / 100 * value
        assert abs(stepper.advance(step / 100).dat.data_ro - wanted).max() < 1e-10


@pytest.mark.parametrize("scheme", ["imex-euler", "runge-kutta"])
def test_graded_steps_make_few_solvers(monkeypatch, scheme):
    made, exact = [], choice.SolverChoice.exact
    call = {"times": np.linspace(0, 1, 41) ** 2, "paths": 5, "seed": 1, "observables": ENERGY, "scheme": scheme}
    wanted = sd.ensemble(heat(1, LINE), LINE, **call, solver_parameters=BY_PETSC).observables["energy"]
    monkeypatch.setattr(choice.SolverChoice, "exact", lambda *given, **k: made.append(1) or exact(*given, **k))
    assert_same(sd.ensemble(heat(1, LINE), LINE, **call).observables["energy"], wanted, 1e-11)
    assert 0 < len(made) < 10


@pytest.mark.parametrize("domain", [LINE, SQUARE])
def test_the_gradient_on_graded_steps_is_that_of_the_closed_form(domain):
    rate, times = fd.Constant(0.7), np.linspace(0, 1, 21) ** 2
    equation = sd.Equation(lambda s: sin(s.x[0]), rate)
    model = sd.Model(equation, domain, 6, times=times, paths=3, inputs={"rate": rate}, observables=ENERGY)
    found = model.gradient("energy", {"rate": 0.7})[1]["rate"]
    steps = np.diff(times)
    energy = (2 * np.pi) ** domain.dim / 2 / np.prod(1 + 0.7 * steps) ** 2
    assert found == pytest.approx(-2 * energy * (steps / (1 + 0.7 * steps)).sum(), rel=1e-7)


@pytest.mark.parametrize(
    ("options", "is_own"),
    [
        ({"ksp_rtol": 1e-8}, True),
        ({"ksp_rtol": "1e-6", "snes_rtol": 1e-5, "snes_atol": 1e-9}, True),
        ({"ksp_rtol": 1e-15}, False),
        ({"ksp_rtol": 1e-8, "ksp_type": "gmres"}, False),
    ],
)
@pytest.mark.parametrize("diffusion", [1, lambda s: 1 + s.u**2])
@pytest.mark.filterwarnings("ignore:PETSc did not use ksp_rtol")
def test_tolerances_that_are_met_anyway_keep_the_solver(options, is_own, diffusion):
    plain, given_options = (
        sd.Stepper(heat(diffusion, SQUARE), SQUARE, seed=1, solver_parameters=one) for one in (None, options)
    )
    assert_same(given_options.advance(0.05).dat.data_ro, plain.advance(0.05).dat.data_ro, 1e-13 if is_own else 1e-7)
    assert (solver_of(given_options).method == solver_of(plain).method) == is_own
