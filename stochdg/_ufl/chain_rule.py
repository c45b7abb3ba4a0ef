"""Derivatives of expressions that are `written_out`: along one direction, or by all their leaves in one pass.

UFL's own derivative takes a pass for each symbol, and cannot differentiate by a Table's entries or by a subexpression.
At a kink the slope is the mean of both sides.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

import ufl
from ufl import classes, conditional

from .._base.types import Expression
from .algebra import balanced_sum, is_zero
from .lookup import looked_up
from .scalars import Leaf, holding, is_leaf, nodes_of

# From the argument x and the value y.
_SLOPES: dict[type, Callable[[Any, Any], Any]] = {
    classes.Sqrt: lambda x, y: 0.5 / y,
    classes.Exp: lambda x, y: y,
    classes.Ln: lambda x, y: 1 / x,
    classes.Sin: lambda x, y: ufl.cos(x),
    classes.Cos: lambda x, y: -ufl.sin(x),
    classes.Tan: lambda x, y: 1 + y**2,
    classes.Sinh: lambda x, y: ufl.cosh(x),
    classes.Cosh: lambda x, y: ufl.sinh(x),
    classes.Tanh: lambda x, y: 1 - y**2,
    classes.Asin: lambda x, y: 1 / ufl.sqrt(1 - x**2),
    classes.Acos: lambda x, y: -1 / ufl.sqrt(1 - x**2),
    classes.Atan: lambda x, y: 1 / (1 + x**2),
    classes.Erf: lambda x, y: 2 / math.sqrt(math.pi) * ufl.exp(-(x**2)),
    classes.Abs: lambda x, y: conditional(x > 0, 1.0, conditional(x < 0, -1.0, 0.0)),
}
# The signs of the orders below and above in twice the derivative.
_BESSEL = {classes.BesselJ: (1, -1), classes.BesselY: (1, -1), classes.BesselI: (1, 1), classes.BesselK: (-1, -1)}


def _smooth_operands(node: Expression) -> tuple[Expression, ...]:
    return () if is_leaf(node) or isinstance(node, classes.Condition) else node.ufl_operands


def _times_slope(factor: Expression, node: Expression, place: int) -> Expression:
    """By the operand at this place."""
    first, last = node.ufl_operands[0], node.ufl_operands[-1]
    if isinstance(node, classes.Sum):
        return factor
    if isinstance(node, classes.Product):
        return factor * node.ufl_operands[1 - place]
    if isinstance(node, classes.Division):
        return factor * (-node / last if place else 1 / last)
    if isinstance(node, classes.Power):
        return factor * (node * ufl.ln(abs(first)) if place else last * first ** (last - 1))
    if isinstance(node, classes.Conditional):
        return conditional(first, factor, 0) if place == 1 else conditional(first, 0, factor)
    if isinstance(node, classes.MaxValue | classes.MinValue):
        is_greater = (place == 0) == isinstance(node, classes.MaxValue)
        a, b = (first, last) if is_greater else (last, first)
        return factor * conditional(ufl.gt(a, b), 1.0, conditional(ufl.lt(a, b), 0.0, 0.5))
    if isinstance(node, classes.Atan2):
        return factor * ((-first if place else last) / (first**2 + last**2))
    if isinstance(node, classes.BesselFunction):
        order, (below, above) = float(first), _BESSEL[type(node)]
        lower, upper = (type(node)(ufl.as_ufl(one), last) for one in (order - 1 if order else 1, order + 1))
        return factor * ((below * lower + above * upper) / 2 if order else above * upper)
    return factor * _SLOPES[type(node)](first, node)


def along(root: Expression, direction: Callable[[Expression], Expression]) -> Expression:
    """The derivative when each leaf moves in its direction, which may be zero."""
    found: dict[Expression, Expression] = {}
    for node in nodes_of([root], _smooth_operands):
        slopes = enumerate(map(found.__getitem__, _smooth_operands(node)))
        terms = [_times_slope(slope, node, place) for place, slope in slopes if not is_zero(slope)]
        found[node] = direction(node) if is_leaf(node) else balanced_sum(terms)
    return found[root]


def slopes_of(
    root: Expression, is_wanted: Callable[[Any], bool], opened: Collection[Expression] | None = None
) -> dict[Expression, Expression]:
    """The derivative by each leaf of a wanted symbol. With `opened`, all other nodes count as leaves."""
    wanted = holding(root, is_wanted, _smooth_operands)

    def below(node: Expression) -> tuple[Expression, ...]:
        return _smooth_operands(node) if node in wanted and (opened is None or node in opened) else ()

    terms: dict[Expression, list[Expression]] = defaultdict(list, {root: [ufl.as_ufl(1.0)]})
    found = {}
    for node in reversed([one for one in nodes_of([root], below) if one in wanted]):
        if is_zero(slope := balanced_sum(terms.pop(node, []))):
            continue
        if not below(node):
            found[node] = slope
        for place, operand in enumerate(below(node)):
            if operand in wanted:
                terms[operand].append(_times_slope(slope, node, place))
    return found


def leaves_moved(others: Callable[[Any], Any]) -> Callable[[Expression], Expression]:
    """A direction for `along`, from each symbol's own direction, or None."""

    def direction(node: Expression) -> Expression:
        if (other := others((leaf := Leaf.of(node)).symbol)) is None:
            return ufl.zero()
        return other.at(lookup[1]) if (lookup := looked_up(node)) else leaf.on(other)

    return direction
