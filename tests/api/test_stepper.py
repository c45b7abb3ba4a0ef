import firedrake as fd
import numpy as np
import pytest
from support import assert_same
from ufl import sin

import stochdg as sd
from stochdg import paper
from stochdg._base import native

BOX = sd.PeriodicBox(8)


@pytest.mark.parametrize("noise", [{"seed": 3, "path": 2}, {"increments": [0.1, -0.2, 0.3, 0.0]}])
def test_stepping_equals_solving(noise):
    equation = paper.burgers_1d().replace(source=lambda s: s.W * s.u + s.W_integral)
    stepper, times = sd.Stepper(equation, BOX, 2, 0.2, 4, **noise), []
    while not stepper.finished:
        stepper.advance()
        times.append(stepper.t)
    assert times == pytest.approx([0.05, 0.1, 0.15, 0.2])
    assert_same(stepper.u.dat.data_ro, sd.solve(equation, BOX, 2, 0.2, 4, **noise).u.dat.data_ro, 1e-12)
    with pytest.raises(RuntimeError, match=r"reached T = 0\.2"):
        stepper.advance()


def test_steps_of_the_users_choice_follow_the_seeds_path():
    stepper = sd.Stepper(paper.burgers_1d(), BOX, seed=1)
    for step in (0.01, 0.04, 0.02):
        stepper.advance(step)
    assert_same(
        stepper.u.dat.data_ro,
        sd.solve(paper.burgers_1d(), BOX, times=[0, 0.01, 0.05, 0.07], seed=1).u.dat.data_ro,
        1e-12,
    )


def test_u_may_be_changed_and_a_failed_step_changes_nothing():
    stepper = sd.Stepper(sd.Equation(1, noise=lambda s: s.u), BOX)
    stepper.u.dat.data[:] = 3
    with pytest.raises(sd.PathError, match="step 1"):
        stepper.advance(0.1, increment=1e80)
    assert (stepper.t, stepper.step) == (0, 0)
    assert_same(stepper.advance(0.1, increment=0.5).dat.data_ro, 4.5)


@pytest.mark.parametrize(("engine", "is_nonlinear"), [("batched", False), ("batched", True), ("reference", False)])
def test_changed_constants_and_functions_compile_nothing_and_leave_nothing_stale(engine, is_nonlinear):
    mesh = sd.Box(8).mesh()
    permeability, speed, level = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Constant(0.0), fd.Constant(0.0)
    equation = sd.Equation(
        initial=lambda s: sin(s.x[0]),
        diffusion=lambda s: permeability * (1 + s.u**2 if is_nonlinear else 1),
        flux=lambda s: speed * s.u,
        boundary={"left": sd.Dirichlet(level)},
    )
    changes = [
        lambda: permeability.dat.data.__setitem__(slice(None), np.arange(1.0, 10)),
        lambda: speed.assign(0.7),
        lambda: level.assign(2),
        lambda: permeability.dat.data.fill(0.1),
    ]
    # The solver's code follows the width of the matrix's band, so it differs where there is no diffusion at all.
    for value in (1, 0):
        permeability.assign(value)
        stepper = sd.Stepper(equation, mesh, engine=engine)
        stepper.advance(0.05)
    compiled = native.load.cache_info().misses
    for change in changes:
        change()
        fresh = sd.Stepper(equation, mesh, engine=engine)
        fresh.u.dat.data[:] = stepper.u.dat.data_ro
        assert_same(stepper.advance(0.05).dat.data_ro, fresh.advance(0.05).dat.data_ro, 1e-10)
        assert native.load.cache_info().misses == compiled
    permeability.dat.data[3] = -1
    with pytest.raises(ValueError, match="positive semidefinite"):
        stepper.advance(0.05)
