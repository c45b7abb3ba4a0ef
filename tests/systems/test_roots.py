"""A constraint or an implicit term gives the root that is meant, or says why not."""

import firedrake as fd
import numpy as np
import pytest
from scipy import integrate, optimize
from support import assert_same, nodal
from ufl import conditional, dx, exp, min_value, sin

import stochdg as sd

ENGINES = ["batched", pytest.param("reference", marks=pytest.mark.slow)]
UNIT = sd.Box(50, bounds=(0, 1))


def beside_a_clock(**fields):
    return sd.System({**fields, "clock": sd.Equation(0.0, source=1.0)})


def uptake(rate, half):
    ends = {"left": sd.Dirichlet(1)}
    return beside_a_clock(
        c=sd.Constraint(1.0, source=lambda s: -rate(s) * s.c / (s.c + half), boundary=ends, initial=1)
    )


def steady_uptake(rate, half, x):
    """Shooting from the closed end, in the logarithm of c there."""

    def profile(log):
        def slope(_, y):
            return y[1], rate * y[0] / (y[0] + half)

        return integrate.solve_ivp(slope, (1, 0), [np.exp(log), 0], rtol=1e-9, atol=1e-20, dense_output=True).sol

    return profile(optimize.brentq(lambda log: profile(log)(0)[0] - 1, -35, 0))(x)[0]


@pytest.mark.parametrize("engine", ENGINES)
def test_uptake_is_not_solved_beyond_its_pole(engine):
    rates, x = sd.Parameter([0.5, 6.0, 20.0]), [0.25, 0.9]
    points = {str(one): lambda s, one=one: s.at(s.c, one) for one in x}
    found = sd.ensemble(uptake(rates, 0.02), UNIT, 2, 1, 1, 3, observables=points, engine=engine).observables
    for path, rate in enumerate(rates.values):
        assert_same([values[path, -1] for values in found.values()], steady_uptake(rate, 0.02, x), 1e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_long_implicit_step_stays_on_its_side_of_the_pole(engine):
    """u + 5 u / (u + 0.01) = 1 has a root near -4 too."""
    decay = sd.Equation(1.0, implicit_source=lambda s: -5 * s.u / (s.u + 0.01))
    found = nodal(sd.solve(decay, sd.Box(2), 1, 1, 1, engine=engine))
    assert found == pytest.approx(np.roots([1, 4.01, -0.01]).max(), rel=1e-9)


def test_a_pole_in_a_boundary_flux_is_respected():
    ends = {"left": sd.Dirichlet(1), "right": sd.Neumann(lambda s: -5 * s.c / (s.c + 0.01))}
    path = sd.solve(beside_a_clock(c=sd.Constraint(1.0, boundary=ends, initial=1)), sd.Box(4, bounds=(0, 1)), 1, 1, 1)
    assert path["c"].at(1.0) == pytest.approx(np.roots([1, 4.01, -0.01]).max(), rel=1e-7)


def test_a_root_that_exists_only_beyond_a_pole_comes_with_a_warning():
    only_beyond = sd.Constraint(source=lambda s: s.p + 3 + 0.01 / (s.p + 1) ** 2, initial=1)
    with pytest.warns(sd.StabilityWarning, match="for 'p' found a root only beyond a pole"):
        path = sd.solve(beside_a_clock(p=only_beyond), sd.Box(2), 1, 1, 1)
    assert nodal(path["p"]) == pytest.approx(np.roots([1, 5, 7, 3.01]).real.min())


def test_a_denominator_may_vanish_where_the_term_is_smooth():
    def rate(u, library):
        return -1 - u / (library(u) - 1)

    gate = sd.Equation(0.5, implicit_source=lambda s: rate(s.u, exp))
    expected = optimize.brentq(lambda u: u - 0.5 * rate(u, np.exp) - 0.5, -3, -0.1)
    assert nodal(sd.solve(gate, sd.Box(2), 1, 0.5, 1)) == pytest.approx(expected)


def screened(term, mean=0.0):
    return sd.System(
        {
            "u": sd.Equation(lambda s: mean + sin(s.x[0]), 0.1, source=lambda s: s.p),
            "p": sd.Constraint(1.0, source=lambda s: s.u - term(s)),
        }
    )


RING, SQUARE_OF_P = sd.PeriodicBox(8), {"p": lambda s: s.p**2 * dx}


@pytest.mark.parametrize(
    ("engine", "power"), [("batched", 1), ("batched", 3), pytest.param("reference", 1, marks=pytest.mark.slow)]
)
def test_only_the_path_whose_constraint_is_singular_fails(engine, power):
    k, run = sd.Parameter([2.0, 0.0, 0.3, 1.0]), {"T": 0.1, "steps": 2, "observables": SQUARE_OF_P, "engine": engine}

    def system(factor):
        return screened(lambda s: factor(s) ** 2 * (s.p + (power > 1) * s.p**power), 0.1)

    with pytest.warns(sd.FailedPathWarning, match="'p' is fixed only up to a constant"):
        sweep = sd.ensemble(system(k), RING, paths=4, **run)
    assert sweep.failed == [1]
    alone = sd.solve(system(lambda s: 0.3), RING, **run)
    assert_same(sweep.observables["p"][2], alone.observables["p"])


def test_a_path_at_a_resonance_fails():
    """At degree 0 the discrete Laplacian has the eigenvalue -2 on four cells of unit length."""
    k = sd.Parameter([1.0, -2.0, -3.0])
    with pytest.warns(sd.FailedPathWarning, match="with this path's values, its matrix is singular"):
        assert sd.ensemble(screened(lambda s: k(s) * s.p), sd.PeriodicBox(4, bounds=(0, 4)), 0, 0.1, 2, 3).failed == [1]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_stepper_refuses_a_constant_that_makes_its_constraint_singular(engine):
    k = fd.Constant(1.0)
    stepper, untouched = (sd.Stepper(screened(lambda s, c=c: c * s.p), RING, engine=engine) for c in (k, 1.0))
    k.assign(0.0)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"new values.*'p' does not determine its field"):
            stepper.advance(0.1)
    k.assign(1.0)
    assert_same(*(one.advance(0.1)["p"].dat.data_ro for one in (stepper, untouched)))


def test_a_stepper_loses_the_path_whose_parameter_makes_its_constraint_singular():
    k = sd.Parameter([1.0, 2.0, 3.0])
    stepper = sd.Stepper(screened(lambda s: k(s) * s.p), RING, paths=3)
    stepper.advance(0.1)
    k.values = [1.0, 0.0, 3.0]
    with pytest.warns(sd.FailedPathWarning, match="fixed only up to a constant"):
        stepper.advance(0.1)
    assert [failure.path for failure in stepper.failures] == [1]


def test_a_stepper_notices_that_a_free_mean_has_become_fixed():
    k = fd.Constant(0.0)
    p = sd.Constraint(1.0, source=lambda s: s.u, implicit_form=lambda s, test: -k * s.p * test * dx)
    stepper = sd.Stepper(sd.System({"u": sd.Equation(lambda s: sin(s.x[0])), "p": p}), RING)
    k.assign(1.0)
    with pytest.raises(ValueError, match="the mean of 'p' is no longer free"):
        stepper.advance(0.1)


def test_incompressibility_is_refused_in_one_message(capfd):
    u = sd.Equation([0.0, 0.0], 0.01, implicit_source=lambda s: -s.grad_p)
    for terms in [{"flux": lambda s: s.u}, {"source": lambda s: s.grad_u[0, 0] + s.grad_u[1, 1]}]:
        with pytest.raises(ValueError, match=r"state the pressure as sd\.Incompressible"):
            sd.solve(sd.System({"u": u, "p": sd.Constraint(**terms)}), sd.Box(3, 2), T=0.1, steps=1)
    with pytest.raises(ValueError, match="singular"):
        sd.solve(
            screened(lambda s: s.p).replace(
                fields={"u": u.replace(implicit_source=None), "p": sd.Constraint(source=lambda s: fd.Constant(0) * s.p)}
            ),
            sd.Box(3, 2),
            T=1,
            steps=1,
        )
    assert not capfd.readouterr().out


def test_a_column_of_soil_with_a_water_table_stays_at_rest():
    def water(head):
        return 0.1 + 0.3 * exp(min_value(head, 0))

    def conductivity(s):
        return exp(min_value(s.h, 0))

    def rest(s):
        return 1 - s.x[0]

    soil = {
        "w": sd.Equation(
            lambda s: water(rest(s)), {"h": conductivity}, lambda s: -conductivity(s), boundary={"right": sd.Wall()}
        ),
        "h": sd.Constraint(source=lambda s: s.w - water(s.h), boundary={"left": sd.Dirichlet(1)}, initial=rest),
    }
    x = np.linspace(0, 2, 9)
    assert_same(sd.solve(sd.System(soil), sd.Box(20, bounds=(0, 2)), 1, 0.1, 20)["h"].at(x), 1 - x, 2e-3)


def test_a_constraint_that_is_flat_in_its_field_is_named_when_its_solve_fails():
    saturating = sd.Constraint(source=lambda s: conditional(s.h < 1, s.h, 1) - 0.5 - s.clock, initial=0.5)
    with pytest.raises(sd.PathError, match="constraint of 'h' does not determine its field at x"):
        sd.solve(beside_a_clock(h=saturating), sd.Box(2), 1, 1, 4)
