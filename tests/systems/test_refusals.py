"""Bad input is refused before any work, and the message names the field."""

import pytest
from ufl import as_vector, dx, sin

import stochdg as sd

RING, LINE, SQUARE = sd.PeriodicBox(6), sd.Box(6), sd.Box(3, 2)
HEAT, ZERO = sd.Equation(lambda s: sin(s.x[0]), 1.0), sd.Dirichlet(0)


def solved(domain=RING, *, run=None, system=None, **fields):
    return sd.solve(sd.System({"a": HEAT, **fields}, **system or {}), domain, T=0.01, steps=1, seed=1, **run or {})


@pytest.mark.parametrize("name", ["x", "t", "n", "W", "explicit", "integral", "grad_a", "_a", "two words", "class", 3])
def test_reserved_and_unspeakable_names(name):
    with pytest.raises(ValueError, match=f"field name {name!r}"):
        sd.System({name: HEAT})


REFUSED = {
    "needs at least one field": lambda: sd.System({}),
    "the field 'b' must be an sd.Equation": lambda: solved(b=1.0),
    "diffusion of 'b' names 'aa'.*mean 'a'": lambda: solved(b=sd.Equation(0, {"aa": 1})),
    "source of 'b'.*no 'u'": lambda: solved(b=sd.Equation(0, source=lambda s: s.u)),
    "source of 'b'.*shape": lambda: solved(b=sd.Equation([0, 0], source=lambda s: s.a)),
    "flux of 'b'.*shape": lambda: solved(SQUARE, b=sd.Equation([0, 0], flux=lambda s: s.b)),
    "noise of 'b'.*shape": lambda: solved(b=sd.Equation(0, noise=lambda s: s.grad_a)),
    "'b'.*fields of one shape": lambda: solved(b=sd.Equation([0, 0], {"a": 1})),
    "initial of 'b'.*any field": lambda: solved(b=sd.Equation(lambda s: s.a)),
    "system's noise names 'c'": lambda: solved(system={"noise": sd.Noise(lambda s: {"c": 1})}),
    "must be a dictionary by field name": lambda: solved(system={"noise": 1.0}),
    "'p', but a constraint takes no noise": lambda: solved(
        p=sd.Constraint(source=lambda s: s.p), system={"noise": sd.Noise({"p": 1})}
    ),
    "limiter names 'c'": lambda: solved(run={"limiter": {"c": sd.TVBLimiter(1)}}),
    "limiter must be a dictionary": lambda: solved(run={"limiter": sd.TVBLimiter(1)}),
    "exact names 'u'": lambda: sd.convergence(sd.System({"a": HEAT}), RING, 1, 1, [1, 2], 1, exact={"u": 0}),
    "constraint of 'p' does not determine.*does not hold": lambda: solved(p=sd.Constraint(source=lambda s: s.a)),
    "constraint of 'p' does not determine.*new time": lambda: solved(p=sd.Constraint(source=lambda s: s.explicit.p)),
    "constraint of 'p', 'q' does not determine": lambda: solved(
        p=sd.Constraint(source=lambda s: s.p + s.q - s.a), q=sd.Constraint(source=lambda s: 2 * s.p + 2 * s.q)
    ),
    "constraint of 'p' does not determine.*singular": lambda: solved(
        sd.PeriodicBox(4, 2), p=sd.Constraint([[1, 0], [0, 0]], source=lambda s: s.a)
    ),
    "boundary of 'b'.*unknown boundary tag": lambda: solved(LINE, b=sd.Equation(0, boundary={"top": ZERO})),
    "dispersion of 'b' points out at the boundary 'right'.*two conditions": lambda: solved(
        LINE, b=sd.Equation(0, dispersion=1, boundary={"left": ZERO, "right": ZERO})
    ),
    "boundary of 'b' gives.*two conditions. It takes one": lambda: solved(
        LINE, b=sd.Equation(0, 1, boundary={"left": [ZERO, sd.Neumann(0)]})
    ),
    "'u' in the equation of 'v' has one condition too many": lambda: solved(
        LINE,
        u=sd.Equation(0, source=lambda s: s.v, boundary={"all": ZERO}),
        v=sd.Equation(0, {"u": 1}, boundary={"all": sd.Neumann(1)}),
    ),
    "dispersion of 'b' must be a smooth formula": lambda: solved(b=sd.Equation(0, dispersion=lambda s: s.a)),
    "fluxes of 'p', 'v' do not tell": lambda: solved(
        LINE,
        p=sd.Equation(0, flux=lambda s: s.v, boundary={"all": sd.Wall()}),
        v=sd.Equation(0, flux=lambda s: s.p, boundary={"all": sd.Wall()}),
    ),
    "correction term is not local.*'b'": lambda: solved(
        b=sd.Equation(1, noise=lambda s: s.integral(s.b * dx), calculus="stratonovich")
    ),
    "conservative noise unless": lambda: solved(
        b=sd.Equation(1, 1, noise=sd.Noise(lambda s: s.b, conservative=True)), run={"scheme": "order-one"}
    ),
    "implicit_form of 'b'": lambda: solved(b=sd.Equation(0, implicit_form=lambda s, test: as_vector([s.b, test]))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_systems(message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        REFUSED[message]()
