"""An entry of an array at a computed index, which UFL has no operator for."""

from __future__ import annotations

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
