"""Derivatives by *data*: all that stays the same throughout a path.

A step's adjoint stops at the largest parts of a form that are data, such as exp(theta) or a sum of many modes. It adds
up the sensitivity to each at its quadrature points, so its cost does not grow with the inputs in there. The way on to
the inputs is gone once, at the end.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._base.types import Expression, Symbol
from .._engines.base import Engine
from .._ldg.symbols import Derived
from .._mesh.patches import Patch
from .._mesh.scattered import anywhere
from .._program.ops import Addend
from .._program.variables import Array
from .._ufl.algebra import varies_in_space
from .._ufl.lookup import Entries
from .points import Columns, PointSlopes, SumSlopes, row_count
from .variables import Variables


class Data:
    """`totals` has the derivative by each symbol so far, and `directions` each one's direction.

    Both are arrays (rows, lanes) for the symbols of each path, and (rows, 1) for the others.
    """

    def __init__(self, variables: Variables, engine: Engine) -> None:
        self._variables, self._engine, self._anywhere = variables, engine, anywhere(variables.grid)
        self.totals: dict[Symbol, np.ndarray] = {}
        self.directions: dict[Symbol, np.ndarray] = {}
        self._parts: dict[tuple[Expression, Patch], tuple[Array, PointSlopes]] = {}
        self._tables: dict[Entries, Array] = {}
        # The sensitivities of all blocks so far, where the slopes are the same for all paths.
        self._pending: dict[PointSlopes, np.ndarray] = {}
        self._derived: dict[Derived, tuple[object, SumSlopes]] = {}

    def _is_input(self, symbol: Any) -> bool:
        return symbol in self._variables.inputs

    def addend(self, part: Expression, patch: Patch, sensitivity: Expression) -> Addend:
        """For a part of an integrand on this patch."""
        is_placed = varies_in_space(part)
        if (key := (part, patch if is_placed else self._anywhere)) not in self._parts:
            self._parts[key] = Array(key[1].size * len(key[1].points)), PointSlopes(*key, self._is_input)
        return Addend(self._parts[key][0], None if is_placed else 0, sensitivity)

    def addend_of_entry(self, entries: Entries, index: Expression, sensitivity: Expression) -> Addend:
        return Addend(self._tables.setdefault(entries, Array(len(entries.array), is_shared=True)), index, sensitivity)

    def add(
        self, contributions: Iterable[tuple[Symbol, np.ndarray]], totals: dict[Symbol, np.ndarray] | None = None
    ) -> None:
        totals = self.totals if totals is None else totals
        for symbol, values in contributions:
            own = values if self._variables.is_of_each_path(symbol) else values.sum(axis=1, keepdims=True)
            totals[symbol] = totals.get(symbol, 0) + own

    def clear(self) -> None:
        self.totals, self._pending = {}, {}
        self._clear_arrays()

    def _clear_arrays(self) -> None:
        for array in [*self._tables.values(), *(array for array, _ in self._parts.values())]:
            self._engine.write(array, np.zeros((array.rows, 1 if array.is_shared else self._engine.width)))

    def take_block(self) -> None:
        """What the engine has added up for its present paths."""
        engine, is_own = self._engine, self._variables.is_of_each_path
        self.add((entries, engine.read(array)) for entries, array in self._tables.items())
        for array, slopes in self._parts.values():
            if any(map(is_own, [*slopes.reads, *slopes.symbols])):
                values = {symbol: engine.read(symbol) for symbol in slopes.reads if is_own(symbol)}
                self.add(slopes.backward(values, engine.read(array)))
            else:
                self._pending[slopes] = self._pending.get(slopes, 0) + engine.read(array).sum(axis=1, keepdims=True)
        self._clear_arrays()

    def take_pending(self) -> None:
        for slopes, sensitivities in self._pending.items():
            self.add(slopes.backward({}, sensitivities))
        self._pending = {}

    def _slopes_of(self, derived: Derived) -> SumSlopes:
        assert derived.sums is not None
        if (sums := derived.sums()) is not self._derived.get(derived, [None])[0]:
            self._derived[derived] = sums, SumSlopes(sums, row_count(derived.function), self._is_input)
        return self._derived[derived][1]

    def backward_through(self, derived: Derived, totals: dict[Symbol, np.ndarray]) -> None:
        if derived.function in totals:
            self.add(self._slopes_of(derived).backward({}, totals.pop(derived.function)), totals)

    def forward_through(self, derived: Derived, directions: Columns) -> Mapping[Symbol, np.ndarray]:
        if not self._is_input(derived.function):
            return {}
        return {derived.function: self._slopes_of(derived).forward({}, directions, 1)}
