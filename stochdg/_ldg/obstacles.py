"""What keeps a multiplicative noise from being taken as a flow. Each reason ends the words "noise that"."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import firedrake as fd
import ufl
from ufl import dot

from .._compiler.numeric import integrate
from .._ufl import algebra
from .coefficients import NoiseTerm
from .phases import Phases
from .symbols import Symbols, Unknown

Forcings = Sequence[Mapping[Unknown, NoiseTerm]]
ROOT = "has a root of a field"


def why_no_flow(symbols: Symbols, forcings: Forcings, end_time: float) -> str | None:
    """Collective."""
    terms = [term for forcing in forcings for term in forcing.values()]
    if any(term.is_conservative for term in terms):
        return "is conservative and multiplicative"
    # The flow would need a value where it enters, and the boundary conditions belong to the diffusion.
    if any(_crosses_boundary(symbols, term, end_time) for term in terms):
        return "carries a field across the boundary"
    return None


def why_no_explicit_flow(symbols: Symbols, forcings: Forcings, end_time: float) -> str | None:
    pairs = [pair for forcing in forcings for pair in forcing.items()]
    if any(_has_steep_root(symbols, term, end_time) for _, term in pairs):
        return ROOT
    carried = [(one, a) for one, term in pairs for a in term.slopes(symbols.unknowns)]
    # That flow need not be hyperbolic.
    if any(one is not a for one, a in carried):
        return "holds the gradient of another field"
    # The mesh would follow only the modes that it resolves, and so miss part of the Ito correction.
    if carried and any(term.expansion.modes > 1 for _, term in pairs):
        return "holds a gradient and has several modes"
    return why_no_flow(symbols, forcings, end_time)


def _has_steep_root(symbols: Symbols, term: NoiseTerm, end_time: float) -> bool:
    rooted = [one.u for one in symbols.unknowns if algebra.has_root_of(term.g, one.u)]
    cases = Phases(symbols, term.g).visit(end_time) if rooted else ()
    return any(algebra.has_steep_root_of(term.g, u) for _ in cases for u in rooted)


def _crosses_boundary(symbols: Symbols, term: NoiseTerm, end_time: float) -> bool:
    integration, grid = symbols.integration, symbols.integration.grid
    if grid.is_closed or not (slopes := term.slopes(symbols.unknowns)):
        return False
    # The fields and the Brownian motions may take any value.
    known = {symbols.t, *symbols.parameters.symbols.values()}
    generic = {one: fd.Constant(0.37) for one in symbols.varying if not one.ufl_shape and one not in known}
    p = algebra.replaced(ufl.as_tensor(list(slopes.values())), generic) + fd.Constant([[0.0] * grid.dim] * len(slopes))
    normal, q = p * symbols.n, term.expansion.variance

    def crosses() -> bool:
        through = integrate(grid, q * dot(normal, normal) * integration.ds(degree=5))
        whole = integrate(grid, q * ufl.inner(p, p) * integration.dx(degree=5))
        return not through * float((grid.upper - grid.lower).min()) <= 1e-20 * whole

    return any(crosses() for _ in Phases(symbols, p).visit(end_time))
