"""Derivatives of the initial value. As it is itself, they are taken path by path if it differs between the paths."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._base.types import Symbol
from ..._derivatives.points import Columns, SumSlopes
from ..._random.sampling import Seed
from ..._ufl.inputs import depends_on
from .plan import Paths
from .programs import Programs


class InitialSlopes:
    def __init__(self, programs: Programs) -> None:
        self._programs, self._data, self._problem = programs, programs.data, programs.simulation.problem
        problem, variables, ldg = self._problem, programs.variables, self._problem.ldg
        active = set(variables.inputs)
        self._reductions: dict[Symbol, SumSlopes] = {}
        for symbol, reduction in problem.initial_reductions.items():
            if depends_on(reduction.operand, active):
                self._reductions[symbol] = SumSlopes(reduction.sums(ldg.grid), 1, active.__contains__)
                active.add(symbol)
        rows = ldg.grid.nodes(ldg.space).size
        sums = {
            one.u: initial.sums()
            for one, initial in zip(ldg.components, problem.initial, strict=True)
            if not one.is_constraint
        }
        self._fields = {
            u: SumSlopes(some, rows, active.__contains__)
            for u, some in sums.items()
            if depends_on(some[0].expression, active)
        }
        # The Functions that are worked out for each path.
        self._derived = [one for one in ldg.symbols.derived if any(map(variables.is_of_each_path, one.inputs))]
        self._pending: dict[Symbol, np.ndarray] = {}

    def _lanes(self, seed: Seed, paths: Paths) -> Iterator[int]:
        for lane in range(paths.size):
            self._problem.choose_path(seed, int(paths.lanes[lane]))
            yield lane

    def tangents(self, seed: Seed, paths: Paths) -> dict[Symbol, np.ndarray]:
        """Of the fields that have one. The engine's symbols may be overwritten."""
        directions, is_own = self._data.directions, self._programs.variables.is_of_each_path
        if not self._fields or not self._problem.is_initial_random:
            self._problem.ldg.sample_reductions(self._problem.initial_reductions)
            return {u: one.repeat(len(paths.lanes), axis=1) for u, one in self._forward(directions).items()}
        columns = [
            self._forward({one: values[:, [lane]] if is_own(one) else values for one, values in directions.items()})
            for lane in self._lanes(seed, paths)
        ]
        return {u: np.hstack([one[u] for one in columns])[:, paths.lanes - paths.own.start] for u in self._fields}

    def _forward(self, given: Columns) -> dict[Symbol, np.ndarray]:
        directions = dict(given)
        for derived in self._derived:
            directions |= self._data.forward_through(derived, directions)
        for symbol, slopes in self._reductions.items():
            directions[symbol] = slopes.forward({}, directions, 1)
        return {u: slopes.forward({}, directions, 1) for u, slopes in self._fields.items()}

    def clear(self) -> None:
        self._pending = {}

    def take_block(self, seed: Seed, paths: Paths) -> None:
        """From the fields' adjoints in the engine."""
        engine, variables = self._programs.simulation.engine, self._programs.variables
        adjoints = {u: engine.read(variables.adjoint(u)) for u in self._fields}
        if not self._fields or not self._problem.is_initial_random:
            self._pending = {u: self._pending.get(u, 0) + one.sum(axis=1, keepdims=True) for u, one in adjoints.items()}
            return
        for lane in self._lanes(seed, paths):
            for symbol, values in self._backward({u: one[:, [lane]] for u, one in adjoints.items()}).items():
                if variables.is_of_each_path(symbol):
                    values = values * (np.arange(engine.width) == lane)
                self._data.add([(symbol, values)])

    def take_pending(self) -> None:
        self._problem.ldg.sample_reductions(self._problem.initial_reductions)
        self._data.add(self._backward(self._pending).items())

    def _backward(self, adjoints: Columns) -> dict[Symbol, np.ndarray]:
        totals: dict[Symbol, np.ndarray] = {}
        for u, weights in adjoints.items():
            self._data.add(self._fields[u].backward({}, weights), totals)
        for symbol, slopes in reversed(self._reductions.items()):
            if symbol in totals:
                self._data.add(slopes.backward({}, totals.pop(symbol)), totals)
        for derived in reversed(self._derived):
            self._data.backward_through(derived, totals)
        return totals
