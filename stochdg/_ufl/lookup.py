"""An entry of an array at a computed index, which UFL has no operator for."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.types import Expression
from . import ufl_patches  # noqa: F401

_MOST_BUCKETS = 2**16


class Entries(fd.Constant):
    """A flat array. Its rows are (entry, index, 1). Unless it `may_change`, it counts as part of the formula.

    If it is the axis of a table, the table jumps at the points `jumps`, and its slope may jump at the `kinks`.
    """

    may_change = False

    def __init__(self, array: np.ndarray, jumps: Sequence[float] = (), kinks: Sequence[float] = ()) -> None:
        self.jumps, self.kinks = jumps, kinks
        self.array = np.array(array, dtype=float).ravel()
        self.digest = hashlib.sha256(self.array.data).hexdigest()[:32]
        super().__init__(np.column_stack([self.array, np.arange(array.size), np.ones(array.size)]))

    def set(self, array: np.ndarray) -> None:
        self.dat.data.reshape(-1, 3)[:, 0] = self.array = np.array(array, dtype=float).ravel()

    def __str__(self) -> str:
        return "table"

    def at(self, index: Any) -> Expression:
        """`index` is UFL whose values are whole numbers within the array.

        Firedrake sums over all rows. The condition always holds, and lets `looked_up` skip the sum.
        """
        row = ufl.Index()
        closeness = self[row, 2] - abs(self[row, 1] - index * self[row, 2])
        return ufl.conditional(ufl.ge(index, self[0, 1]), self[row, 0] * (closeness + abs(closeness)) / 2, 0)


def looked_up(expression: Expression) -> tuple[Entries, Any] | None:
    """The array and the index, if the expression comes from `Entries.at`."""
    if isinstance(expression, classes.Conditional) and isinstance(condition := expression.ufl_operands[0], classes.GE):
        index, first = condition.ufl_operands
        if isinstance(first, classes.Indexed) and isinstance(first.ufl_operands[0], Entries):
            return first.ufl_operands[0], index
    return None


class Axis(Entries):
    """The start of each interval of a table, which `search` finds by bisection. There must be a power of two."""

    # If the table's points are evenly spaced: their number, and the distance between them.
    even: tuple[int, float] | None = None

    def search(self, x: Expression) -> Expression:
        """The last index from 1 whose entry is at most x, or else 0."""
        number: Any = 0
        for step in (2**bit for bit in reversed(range(len(self.array).bit_length() - 1))):
            number += ufl.conditional(x >= self.at(number + step), step, 0)
        return number

    @functools.cached_property
    def buckets(self) -> Buckets:
        first, last = self.array[1], self.array[-1]
        # The repeats of the last point are all one interval to a table.
        starts = self.array[1 : 2 + int(self.array[1:].searchsorted(last))]
        count = min(4 * len(starts), _MOST_BUCKETS)
        edges, slack = (
            np.linspace(first, last, count + 1),
            1e-3 * (last - first) / count + 8 * np.spacing(abs(starts).max()),
        )
        below, above = starts.searchsorted(edges - slack, "right"), starts.searchsorted(edges + slack, "right")
        most = int((np.append(above[1:], len(starts)) - below).max())
        padded = np.concatenate([starts[:1], starts, np.full(2 * most, np.inf)])
        return Buckets(first, count / (last - first), Entries(below), Entries(padded), most.bit_length())


class InverseLengths(Entries):
    """Of each interval of a table. They are zero before the first point and after the last."""

    is_even = False


class Buckets(NamedTuple):
    """Bucket (x - first) scale has the search's least result, from which so many bisections in `starts` remain."""

    first: float
    scale: float
    least: Entries
    starts: Entries
    bisections: int


def searched(expression: Expression) -> tuple[Axis, Expression] | None:
    """The axis and x, if the expression comes from `Axis.search`. It is known by its last step."""
    for part in expression.ufl_operands if isinstance(expression, classes.Sum) else ():
        if isinstance(part, classes.Conditional) and isinstance(part.ufl_operands[0], classes.GE):
            (x, bound), step = part.ufl_operands[0].ufl_operands, part.ufl_operands[1]
            if (found := looked_up(bound)) and isinstance(found[0], Axis) and step == 1:
                return found[0], x
    return None


class Conditions(NamedTuple):
    """Where an expression may jump. A table's search holds conditions too, but the table is mostly continuous."""

    # Those of the user's own conditionals.
    stated: list[Any]
    # Those with which the tables that jump find their intervals.
    searches: list[Any]
    # An argument of such a table, and a value of it at which the table jumps.
    jumps: list[tuple[Any, float]]


def conditions_in(expression: Expression, *, holds_slopes: bool = False) -> Conditions:
    """If it `holds_slopes` of tables, their kinks count as jumps."""
    stated, indices = list[Any](), list[Any]()
    stack, seen = [expression], set()
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        if lookup := looked_up(node):
            indices.append(lookup[1])
        else:
            stated += node.ufl_operands[:1] if isinstance(node, classes.Conditional) else ()
            stack += node.ufl_operands
    searches, jumps, visited = [], dict[tuple[Any, float], None](), set[Any]()
    for node in (node for index in indices for node in unique_post_traversal(index, visited)):
        if isinstance(node, classes.GE) and (bound := looked_up(node.ufl_operands[1])):
            points = [*bound[0].jumps, *(bound[0].kinks if holds_slopes else ())]
            searches += [node] if points else []
            jumps |= dict.fromkeys((node.ufl_operands[0], point) for point in points)
    return Conditions(stated, searches, list(jumps))
