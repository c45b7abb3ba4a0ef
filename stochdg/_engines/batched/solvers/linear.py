"""Implicit systems whose matrix is the same for all paths and times."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ...._base.loops import NeedsPythonError
from ...base import Failed
from ..condensation import Condensed
from ..context import Context
from .base import MatrixSolver
from .choice import SolverChoice

# Solvers for different steps are kept while they hold fewer numbers than this.
_KEPT_VALUES = 2**25


class LinearSolver:
    def __init__(self, context: Context, condensed: Condensed, choice: SolverChoice) -> None:
        self._condensed, self._choice = condensed, choice
        self._step = context.vector(condensed.system.step)
        self._capacity = 1
        self._matrix: sparse.csr_array | None = None
        self._cells: np.ndarray | None = None
        self._solvers: dict[float, tuple[MatrixSolver, dict[int, Callable[[], Any]]]] = {}
        self.method = ""
        _ = condensed.at_zero  # compiled now, so that a form that cannot be is known before the run
        context.watch(condensed.system.forms, self._check_matrix)

    def _assemble(self) -> None:
        """Only a few rows, if the FFT can do with those."""
        sample = self._condensed.sample() if self._choice.may_transform else None
        self._matrix, self._cells = sample or (self._condensed.matrix(), None)

    def _check_matrix(self) -> None:
        """New boundary values leave the matrix alone, and then the solvers stay."""
        old = self._matrix
        self._assemble()
        if self._condensed.rows.comm.allreduce(old is None or (old != self._matrix).nnz):
            self._solvers.clear()

    def __call__(self, load: np.ndarray) -> Failed:
        condensed = self._condensed
        step = condensed.system.weight * self._step.item()
        load = condensed.with_data(load, step)
        try:
            solver, calls = self._solvers.get(step) or self._add_solver(step)
        except np.linalg.LinAlgError:
            condensed.unknown.fill(np.nan)
            return dict.fromkeys(range(len(load) * load.shape[2]), "the linear solve failed (its matrix is singular)")
        if id(load) not in calls:
            calls[id(load)] = solver.bind(load, condensed.unknown)
        failed = calls[id(load)]()
        condensed.rows.share(condensed.unknown)
        return failed if isinstance(failed, dict) else {}

    def repetition(self, load: np.ndarray) -> Any:
        condensed = self._condensed
        if (step := condensed.system.weight * self._step.item()) not in self._solvers:
            raise NeedsPythonError
        load, add_data = condensed.adding_data(load, step)
        return add_data, self._solvers[step][1][id(load)], condensed.rows.sharing(condensed.unknown)

    def _add_solver(self, step: float) -> tuple[MatrixSolver, dict[int, Callable[[], Any]]]:
        if self._matrix is None:
            self._assemble()
        assert self._matrix is not None
        if len(self._solvers) >= self._capacity:
            # Each block of paths goes through the steps in the same order, so the oldest are worth the most.
            self._solvers.popitem()
        solver = None if self._cells is None else self._choice.from_sample(-step * self._matrix, self._cells)
        if solver is None:
            if self._cells is not None:
                self._matrix, self._cells = self._condensed.matrix(), None
            solver = self._choice.exact(-step * self._matrix)
        self.method, self._capacity = solver.name, max(1, _KEPT_VALUES // solver.size)
        self._solvers[step] = solver, {}
        return self._solvers[step]
