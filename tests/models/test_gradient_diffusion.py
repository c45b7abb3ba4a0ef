"""A diffusion that holds the field's own gradient."""

import firedrake as fd
import numpy as np
import pytest
from gradients import assert_derivatives
from support import ENERGY, assert_same, nodal
from ufl import cos, dot, exp, grad, ln, sin, sqrt

import stochdg as sd


def curvature(s):
    return 1 / sqrt(1 + dot(s.grad_u, s.grad_u))


@pytest.mark.parametrize("p", [1.3, 4, 10])
def test_the_p_laplacian_is_solved_from_a_guess_at_which_its_jacobian_is_singular(p):
    rod = sd.Constraint(
        lambda s: (1e-12 * (p < 2) + dot(s.grad_u, s.grad_u)) ** (p / 2 - 1),
        source=1.0,
        boundary={"all": sd.Dirichlet(0)},
    )
    x, q = np.array([-0.7, 0.3, 0.9]), p / (p - 1)
    assert_same(sd.solve(rod, sd.Box(32, bounds=(-1, 1)), 2).at(x), (1 - abs(x) ** q) / q, 1e-4)


def test_a_path_with_no_solution_fails_and_leaves_the_others():
    """Bratu's problem has a solution only up to a factor of 3.51."""
    load = sd.Parameter([1.0, 5.0, 3.0])
    rod = sd.Constraint(1.0, source=lambda s: load(s) * exp(s.u), boundary={"all": sd.Dirichlet(0)})
    with pytest.warns(sd.FailedPathWarning):
        result = sd.ensemble(rod, sd.Box(8, bounds=(0, 1)), paths=3, observables=ENERGY)
    assert result.failed == [1]
    assert np.isfinite(result.observables["energy"][[0, 2]]).all()


@pytest.mark.parametrize(("simplex", "degree"), [(False, 2), (True, 1)])
def test_scherks_minimal_surface_has_its_order(simplex, degree):
    def scherk(s):
        return ln(cos(s.x[1]) / cos(s.x[0]))

    film = sd.Constraint(curvature, boundary={"all": sd.Dirichlet(scherk)})
    study = sd.convergence(film, sd.Box(6, 2, (-1, 1), simplex=simplex), degree, paths=1, levels=3, exact=scherk)
    assert study.rates().value[-1] == pytest.approx(degree + 1, abs=0.25)


def test_a_noisy_flow_is_the_same_on_both_engines_and_has_its_derivatives():
    c = fd.Constant(1.0)
    flow = sd.Equation(lambda s: 2 * sin(s.x[0]), lambda s: c * curvature(s), noise=lambda s: s.u / 3)
    run = sd.PeriodicBox(8), 1, 0.5, 4
    ours, theirs = (nodal(sd.solve(flow, *run, seed=1, engine=engine)) for engine in ("batched", "reference"))
    assert_same(ours, theirs)
    assert_derivatives(sd.Model(flow, *run, 2, seed=1, inputs={"c": c, "W": "increments"}, observables=ENERGY))


def test_a_gradient_that_misses_the_jumps_is_refused():
    with pytest.raises(ValueError, match=r"Write s\.grad_u"):
        sd.solve(sd.Equation(0.0, lambda s: 1 + grad(s.u)[0] ** 2), sd.PeriodicBox(4), T=1, steps=1)
