"""Find the formulas that jump when the inputs move, as an indicator does. A derivative sees nothing of a jump."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
from ufl import classes

from .._base.types import Expression
from .._compiler.point_values import PointValues
from .._mesh.grid import Grid
from .._mesh.scattered import anywhere
from .._ufl import algebra
from .._ufl.inputs import is_constant
from .._ufl.lookup import conditions_in, looked_up
from .._ufl.scalars import Leaf, holding, is_leaf, nodes_of, operands, written_out

_SCALES, _CASES, _BISECTIONS = (1.0, 1e-8, 1e-4, 1e-2, 1e2, 1e4, 1e8), 64, 60


def jumps(scalar: Expression, grid: Grid, is_active: Callable[[Any], bool], moves: Callable[[Any], bool]) -> bool:
    """Whether it jumps where a condition that holds an active symbol turns.

    Its fields, its coordinates and all that `moves` get made-up values of many sizes, and bisection finds the turn.
    """
    scalar = written_out(scalar, guards=False)
    levels = [level for level in _levels(scalar) if level in holding(level, is_active)]
    leaves = [node for node in nodes_of([scalar]) if is_leaf(node) and not looked_up(node)] if levels else []
    free = [leaf for leaf in leaves if _is_placed(symbol := Leaf.of(leaf).symbol) or moves(symbol)]
    made_up, rng = fd.Constant(np.zeros(max(len(free), 1))), np.random.default_rng(0)
    places = {leaf: made_up[place] for place, leaf in enumerate(free)}
    cases = np.hstack([rng.uniform(low, 1, (len(free), _CASES)) * size for size in _SCALES for low in (-1, 0)])
    for level in (one for one in levels if not set(free).isdisjoint(nodes_of([one]))):
        both = PointValues([_with_leaves(one, places) for one in (level, scalar)], anywhere(grid))
        with np.errstate(all="ignore"):
            if _jumps_at_a_turn(lambda values, both=both: [one[0] for one in both({made_up: values})], cases):  # type: ignore[misc]
                return True
    return False


def _is_placed(symbol: Any) -> bool:
    return isinstance(symbol, classes.GeometricQuantity | classes.Argument) or (
        isinstance(symbol, fd.Function) and not is_constant(symbol)
    )


def _with_leaves(root: Expression, others: dict[Expression, Expression]) -> Expression:
    found = dict(others)
    for node in (one for one in nodes_of([root]) if one not in others):
        parts = [found[one] for one in operands(node)]
        if lookup := looked_up(node):
            found[node] = lookup[0].at(*parts)
        else:
            found[node] = node._ufl_expr_reconstruct_(*parts) if parts else node
    return found[root]


def _levels(scalar: Expression) -> Iterator[Expression]:
    """The scalars at whose change of sign it may jump."""
    found = conditions_in(scalar)
    yield from (argument - point for argument, point in found.jumps)
    for a, b in (
        one.ufl_operands for condition in found.stated for one in algebra.comparisons(condition) if _orders(one)
    ):
        # Each end of abs(u - 1) < b has its own, since no case may lie between them.
        yield from [a.ufl_operands[0] - b, a.ufl_operands[0] + b] if isinstance(a, classes.Abs) else [a - b]


def _orders(comparison: Expression) -> bool:
    return not isinstance(comparison, classes.EQ | classes.NE)


def _jumps_at_a_turn(level_and_value: Callable[[np.ndarray], list[np.ndarray]], cases: np.ndarray) -> bool:
    levels, values = (np.broadcast_to(one, cases.shape[1]) for one in level_and_value(cases))
    above, below = np.flatnonzero(levels > 0), np.flatnonzero(levels < 0)
    if not len(above) or not len(below):
        # Nothing shows that it is continuous.
        return True
    # Each case goes to one on the other side that is of about its size.
    ends = below[below.searchsorted(above).clip(max=len(below) - 1)]
    start, way = cases[:, above], cases[:, ends] - cases[:, above]
    share, width = np.zeros(len(above)), 1.0
    for _ in range(_BISECTIONS):
        width /= 2
        share += width * (level_and_value(start + (share + width) * way)[0] > 0)

    def around(gap: float) -> tuple[np.ndarray, np.ndarray]:
        before, after = (level_and_value(start + (share + side * gap) * way)[1] for side in (-1, 1))
        return abs(after - before), abs(after) + abs(before)

    (near, size), (far, _) = around(1e-13), around(1e-9)
    usual = np.median(np.nan_to_num(abs(values[: 2 * _CASES])))
    # The change of a continuous function shrinks with the gap, however steep it is.
    return bool(((near > far / 2) & (near > 1e-9 * size) & (near > 1e-4 * usual)).any())
