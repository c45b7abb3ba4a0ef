"""Find the derivatives that miss a jump. UFL takes them inside each cell and each branch of a conditional."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..._base.errors import warn
from ..._base.types import Expression
from ..._compiler.numeric import Sampler
from ..._mesh import internals
from ..._mesh.cells import Points
from ..._mesh.patches import Patch
from ..._mesh.quadrature import cell_rule
from ..._mesh.scattered import Scattered
from ..._ufl import algebra
from ..._ufl.inputs import depends_on, integrands, is_constant, symbols_in, terminals
from ..._ufl.lookup import conditions_in
from .. import fluxes
from ..phases import Phases
from ..symbols import Symbols

# The share of the variation that may lie in jumps: of a formula or cell data, and of a Function that only approximates.
_NEGLIGIBLE, _APPROXIMATION = 1e-4, 0.1
_ROUNDING = 1e-10
# The share of a cell next to its sides that is left to the search on facets.
_MARGIN = 1e-6
_BISECTIONS = 36
_DERIVATIVES = classes.Grad, classes.NablaGrad, classes.Div, classes.NablaDiv, classes.Curl


class _Derivative(NamedTuple):
    """`direction` is that of a partial derivative."""

    kind: type
    operand: Expression
    direction: int | None = None

    def missed(self, jumps: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Its weight on a surface, from (points, *shape) and (points, dim). A divergence sees normal jumps only."""
        if self.kind in (classes.Div, classes.NablaDiv):
            jumps = np.einsum("p...i,pi->p..." if self.kind is classes.Div else "pi...,pi->p...", jumps, normals)
        elif self.kind is classes.Curl and jumps.shape == normals.shape:
            jumps = jumps - normals * (jumps * normals).sum(axis=1, keepdims=True)
        sizes = _sizes(jumps, 1)
        return sizes if self.direction is None else sizes * abs(normals[:, self.direction])


def warn_of_missed_jumps(name: str, value: Any, symbols: Symbols) -> None:
    """`value` is an expression or a form that the user's function has just returned. Collective."""
    vanished, symbols.vanished = symbols.vanished, []
    # A form with terms on the interior facets may well take care of the jumps.
    if isinstance(value, ufl.Form) and any(part.integral_type() == "interior_facet" for part in value.integrals()):
        return
    derivatives = [_Derivative(classes.Grad, operand) for operand in vanished]
    derivatives += [one for part in integrands(value) for one in _derivatives_in(part)]
    if any(_misses_a_jump(one, symbols) for one in dict.fromkeys(derivatives)):
        warn(
            f"{name} takes the derivative of something that jumps. That leaves the jumps out, so the derivative of a "
            "step is zero. Let the data rise continuously, as over one cell, or write the term as a flux, "
            "or as a drift_form with its terms on the facets.",
            RuntimeWarning,
        )


def _derivatives_in(expression: Expression) -> Iterator[_Derivative]:
    if isinstance(expression, _DERIVATIVES):
        yield _Derivative(type(expression), *expression.ufl_operands)
    for user in unique_post_traversal(expression):
        for node in (one for one in user.ufl_operands if isinstance(one, _DERIVATIVES)):
            (operand,) = node.ufl_operands
            is_partial = isinstance(node, classes.Grad) and isinstance(user, classes.Indexed)
            last: Any = user.ufl_operands[1][-1] if is_partial else None
            if (
                isinstance(last, classes.Index)
                and operand.ufl_free_indices == (last.count(),)
                and not operand.ufl_shape
            ):
                yield _Derivative(classes.Div, ufl.as_vector(operand, last))
            else:
                yield _Derivative(type(node), operand, int(last) if isinstance(last, classes.FixedIndex) else None)


def _misses_a_jump(derivative: _Derivative, symbols: Symbols) -> bool:
    operand, held = derivative.operand, terminals(derivative.operand)
    if operand.ufl_free_indices or algebra.needs_facets(operand):
        return False
    known = {symbols.t, *symbols.parameters.symbols.values(), *(draw.symbol for draw in symbols.all_draws)}
    unknown = [one for one in symbols_in(operand) if one in symbols.varying and one not in known]
    unknown += [one for one in held if isinstance(one, classes.Argument)]
    functions = [one for one in symbols_in(operand) if not is_constant(one) and one not in unknown]
    levels = _levels(operand)
    if not levels and not functions:
        return False
    is_approximate = any(internals.highest_degree(one.ufl_element()) > 0 for one in functions)
    share = _APPROXIMATION if is_approximate else _NEGLIGIBLE
    for values in _stand_ins(unknown, symbols, sweeps=any(depends_on(level, unknown) for level in levels)):
        known_operand, *known_levels = (
            algebra.expanded(algebra.replaced(one, values)) for one in [algebra.expanded(operand), *levels]
        )
        search = _Search(derivative._replace(operand=known_operand), known_levels, symbols)
        verdicts = [search.finds_a_jump(share) for _ in Phases(symbols, known_operand).visit(symbols.end_time or 1.0)]
        if any(verdicts):
            return True
    return False


def _levels(expression: Expression) -> list[Expression]:
    """The scalars at whose change of sign it may jump within a cell."""
    holds_slopes = any(isinstance(node, _DERIVATIVES) for node in unique_post_traversal(expression))
    expression = algebra.expanded(expression)
    found = conditions_in(expression, holds_slopes=holds_slopes)
    levels = [argument - point for argument, point in found.jumps]
    for a, b in (node.ufl_operands for condition in found.stated for node in algebra.comparisons(condition)):
        # Each end of abs(x) < b has its own, since a narrow band may lie between two samples.
        levels += [a.ufl_operands[0] - b, a.ufl_operands[0] + b] if isinstance(a, classes.Abs) else [a - b]
    # x / abs(x) is a step too.
    divisors = (
        node.ufl_operands[1] for node in unique_post_traversal(expression) if isinstance(node, classes.Division)
    )
    levels += [one.ufl_operands[0] for one in divisors if isinstance(one, classes.Abs)]
    return [one for one in dict.fromkeys(levels) if algebra.varies_in_space(one) and algebra.is_scalar(one)]


def _stand_ins(unknown: Sequence[Expression], symbols: Symbols, *, sweeps: bool) -> Iterator[dict[Any, Any]]:
    """Smooth values for what the run has yet to find. If conditions hold them, they pass through several ranges."""
    grid = symbols.integration.grid
    share = (symbols.x[0] - float(grid.lower[0])) / float(grid.upper[0] - grid.lower[0])
    sweep = [size * (2.7 * share - 1.3) for size in (1.0, 1e2, 1e4)] if sweeps else []
    for value in [0.37 + 0.21 * share, *sweep]:
        # Each has its own, so that their differences do not vanish.
        scaled = [value * (1 + 0.13 * place) for place in range(len(unknown))]
        yield {
            one: ufl.as_tensor(np.ones(one.ufl_shape).tolist()) * own if one.ufl_shape else own
            for one, own in zip(unknown, scaled, strict=True)
        }


class _Search:
    """For the jumps of one operand, with the values that its symbols hold in Firedrake."""

    def __init__(self, derivative: _Derivative, levels: list[Expression], symbols: Symbols) -> None:
        self._levels = levels
        self._derivative, self._grid, self._symbols = derivative, symbols.integration.grid, symbols
        cell, self._cells = self._grid.cell, np.arange(self._grid.owned)
        # Lines from a point off the centre cross a surface, and never run along it.
        hub = np.average(cell.vertices, axis=0, weights=np.sqrt(np.arange(len(cell.vertices)) + 2))
        places = np.vstack([hub, hub + (1 - _MARGIN) * (cell.lattice(4).coordinates - hub)])
        self._star = Points(places, np.ones(len(places)))
        self._values = self._on_stars(derivative.operand)

    def _on_stars(self, expression: Expression) -> Sampler:
        return Sampler(self._grid, expression, self._star, self._cells)

    def finds_a_jump(self, share_on_facets: float) -> bool:
        values = self._values.values()
        values = values[np.isfinite(values)]
        ends = self._grid.reduce(np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)]), MPI.MAX)
        spread, rounding = ends.sum(), _ROUNDING * abs(ends).max()
        if any(self._largest_across(level) > max(_NEGLIGIBLE * spread, rounding) for level in self._levels):
            return True
        return bool(spread > rounding) and self._share_on_facets(rounding) > share_on_facets

    def _largest_across(self, level: Expression) -> float:
        """The largest jump where a scalar changes sign within a cell, which bisection finds."""
        grid, sampler, star = self._grid, self._on_stars(level), self._star.coordinates
        is_above = np.concatenate([values > 0 for _, values in sampler.chunks()])
        cells, ends = np.nonzero(is_above != is_above[:, :1])
        if not grid.comm.allreduce(len(cells)):
            return 0.0

        def at(what: Sampler, shares: np.ndarray) -> np.ndarray:
            return what.on(Scattered(grid, cells, star[0] + shares[:, None] * (star[ends] - star[0]))).values()[:, 0]

        before, width = np.zeros(len(cells)), 1.0
        for _ in range(_BISECTIONS):
            width /= 2
            before += width * ((at(sampler, before + width) > 0) == is_above[cells, 0])
        slopes = at(self._on_stars(algebra.gradient(level, grid.dim)), before)
        with np.errstate(all="ignore"):
            jumps, wider = (
                at(self._values, before + gap) - at(self._values, before - gap) for gap in (2 * width, _MARGIN)
            )
            missed = self._derivative.missed(jumps, slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
            # The change of a continuous function shrinks with the gap, however steep it is.
            is_jump = np.isfinite(missed) & (_sizes(jumps, 1) > _sizes(wider, 1) / 2)
        return float(grid.comm.allreduce(missed.max(initial=0, where=is_jump), op=MPI.MAX))

    def _share_on_facets(self, rounding: float) -> float:
        """Of the whole variation, the share that the derivative misses between the cells."""
        grid, operand, x, n = self._grid, self._derivative.operand, self._symbols.x, self._symbols.n
        inside = fluxes.from_inside(operand, n, fd.Constant(grid.tolerance) + _MARGIN * ufl.CellDiameter(grid.mesh))
        # Across a periodic boundary x jumps too, and a tilt such as 0.1 x is meant to.
        is_inner = ufl.conditional(ufl.sqrt(ufl.dot(x("+") - x("-"), x("+") - x("-"))) < grid.thinnest / 2, 1, 0)
        facets = Patch.of_integral(grid, "interior_facet", "everywhere", 2, disjoint=True)
        totals = np.zeros(2)
        for patch, jumps in Sampler(grid, is_inner * (inside("+") - inside("-")), facets).chunks():
            normals = np.broadcast_to(patch.normal, (*jumps.shape[:2], grid.dim)).reshape(-1, grid.dim)
            missed = self._derivative.missed(jumps.reshape(len(normals), *operand.ufl_shape), normals)
            totals[0] += np.sum(patch.weights().ravel() * missed, where=missed > rounding)
        slopes = Sampler(grid, algebra.gradient(operand, grid.dim), cell_rule(grid.cell, 4), self._cells)
        for patch, values in slopes.chunks():
            totals[1] += np.nansum(patch.weights() * _sizes(values, 2))
        between, within = grid.reduce(totals)
        return float(between / (between + within)) if between else 0.0


def _sizes(values: np.ndarray, leading: int) -> np.ndarray:
    """The Euclidean norm over all but the leading axes."""
    return np.sqrt((values**2).sum(axis=tuple(range(leading, values.ndim))))
