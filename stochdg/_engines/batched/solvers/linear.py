"""Implicit systems whose matrix is the same for all paths and times."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ...._base.errors import Failed
from ...._base.native import Call, InTurn
from ...._program.variables import Load
from ...base import Solver
from ..condensation import Condensed
from ..context import Context
from ..separated import Separated
from .base import MatrixSolver
from .choice import SolverChoice

# Solvers for different steps are kept while they hold fewer numbers than this.
_KEPT_VALUES = 2**25


class LinearSolver(Solver):
    def __init__(self, context: Context, condensed: Condensed, choice: SolverChoice) -> None:
        self._condensed, self._choice = condensed, choice
        self._step = context.vector(condensed.system.step)
        self._capacity = 1
        self._matrix: sparse.csr_array | None = None
        self._cells: np.ndarray | None = None
        self._solvers: dict[float, tuple[MatrixSolver, dict[Load, Call]]] = {}
        self._method, self._is_stale = "", False
        _ = condensed.at_zero  # compiled now, so that a form that cannot be is known before the run
        context.watch(condensed.system.forms, self._mark_stale)

    def _mark_stale(self) -> None:
        self._is_stale = bool(self._solvers)
        self._matrix = self._matrix if self._solvers else None

    @functools.cached_property
    def _whole_matrix(self) -> Callable[[], sparse.csr_array]:
        return (Separated.of(self._condensed) or self._condensed).matrix

    def _assemble(self) -> None:
        """Only a few rows, if the FFT can do with those."""
        sample = self._condensed.sample() if self._choice.may_transform else None
        self._matrix, self._cells = sample or (self._whole_matrix(), None)

    def _check_matrix(self) -> None:
        """New boundary values leave the matrix alone, and then the solvers stay."""
        old = self._matrix
        self._assemble()
        arrays = ((getattr(one, name) for one in (old, self._matrix)) for name in ("data", "indices", "indptr"))
        if self._condensed.rows.comm.allreduce(not all(np.array_equal(*pair) for pair in arrays)):
            self._solvers.clear()
        self._is_stale = False

    @property
    def method(self) -> str:
        return self._method

    def plan(self, load: Load) -> Call:
        if self._is_stale:
            self._check_matrix()
        condensed = self._condensed
        step = condensed.system.weight * self._step.item()
        try:
            solver, plans = self._solvers.get(step) or self._add_solver(step)
        except np.linalg.LinAlgError:
            return self._fail
        if load not in plans:
            whole, add_data = condensed.adding_data(condensed.context.vector(load), step)
            solve = solver.bind(whole, condensed.unknown)
            plans[load] = InTurn(add_data, solve, *condensed.rows.sharing(condensed.unknown))
        return plans[load]

    def _fail(self) -> Failed:
        self._condensed.unknown.fill(np.nan)
        paths = range(self._condensed.context.block.width)
        return dict.fromkeys(paths, "the linear solve failed (its matrix is singular)")

    def _add_solver(self, step: float) -> tuple[MatrixSolver, dict[Load, Call]]:
        if self._matrix is None:
            self._assemble()
        assert self._matrix is not None
        if len(self._solvers) >= self._capacity:
            # Each block of paths goes through the steps in the same order, so the oldest are worth the most.
            self._solvers.popitem()
        solver = None if self._cells is None else self._choice.from_sample(-step * self._matrix, self._cells)
        if solver is None:
            if self._cells is not None:
                self._matrix, self._cells = self._whole_matrix(), None
            solver = self._choice.exact(-step * self._matrix)
        self._method, self._capacity = solver.name, max(1, _KEPT_VALUES // solver.size)
        self._solvers[step] = solver, {}
        return self._solvers[step]
