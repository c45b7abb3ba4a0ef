"""Implicit systems whose matrix is the same for all paths and times."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ...._base.errors import Failed
from ...._base.memory import memory_of_a_rank
from ...._base.native import Call, InTurn
from ...._program.variables import Load
from ...base import Solver
from ..condensation import Condensed
from ..context import Context
from ..separated import Separated
from .base import MatrixSolver
from .changing import ChangingSolver
from .choice import SolverChoice

# Solvers for different steps are kept while they hold fewer numbers than this. But the stages of one step may need a
# few, so that many are kept if they fit in this share of the memory.
_KEPT_VALUES, _FEW, _SHARE_OF_MEMORY = 2**25, 3, 0.4
# A step's own solver takes about as long to make as a changing one takes for this many renewals.
_RENEWALS, _MOST_COUNTED = 10, 2**16
_MOST_SEPARATED = 300_000


class LinearSolver(Solver):
    """Each step gets its own solver, unless the matrix `changes_often`."""

    def __init__(
        self, context: Context, condensed: Condensed, choice: SolverChoice, changes_often: Callable[[], bool]
    ) -> None:
        self._condensed, self._choice, self._changes_often = condensed, choice, changes_often
        self._changing = _Changing(condensed, choice)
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
        condensed = self._condensed
        step = condensed.system.weight * self._step.item()
        if self._changes_often() and (self._is_stale or step not in self._solvers):
            has_room = self._is_stale or len(self._solvers) < self._capacity
            if call := self._changing.plan(load, step, may_decline=has_room):
                self._method = self._changing.method
                return call
        if self._is_stale:
            self._check_matrix()
        try:
            solver, plans = self._solvers.get(step) or self._add_solver(step)
        except np.linalg.LinAlgError:
            return self._fail
        self._method = solver.name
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
            solver = self._choice.exact(-step * self._matrix, is_brief=self._changes_often())
        self._method, self._capacity = solver.name, _KEPT_VALUES // solver.size
        if self._capacity < _FEW:
            room = _SHARE_OF_MEMORY * memory_of_a_rank(self._condensed.rows.comm)
            self._capacity = int(np.clip(room / (8 * solver.size), 1, _FEW))
        self._solvers[step] = solver, {}
        return self._solvers[step]


class _Changing:
    """One solver for all steps and all values of the user's Constants, which is renewed for each."""

    def __init__(self, condensed: Condensed, choice: SolverChoice) -> None:
        self._condensed, self._choice, self.method = condensed, choice, ""
        self._solver: ChangingSolver | None = None
        # The terms for which it was made, their present factors, and the weights of its last renewal.
        self._entries: np.ndarray | None = None
        self._factors: np.ndarray | None = None
        self._weights, self._is_sound = b"", False
        self._renewals, self._solves = Counter[bytes](), dict[Load, Call]()
        condensed.context.watch(condensed.system.forms, self._forget_factors)

    def _forget_factors(self) -> None:
        self._factors = None

    @functools.cached_property
    def _separated(self) -> Separated | None:
        return Separated.of(self._condensed, _MOST_SEPARATED) if self._choice.may_change else None

    def _follow(self, separated: Separated) -> np.ndarray:
        if separated.entries is not self._entries:
            # Where the user's Functions change too, a new solver for each change would be no gain.
            is_first, self._entries = self._entries is None, separated.entries
            terms = separated.terms() if is_first else []
            self._solver = self._choice.changing(terms) if any(one.nnz for one in terms) else None
        return separated.factors()

    def plan(self, load: Load, step: float, *, may_decline: bool) -> Call | None:
        """None if it cannot; or if it `may_decline`, and the step has come often enough for a solver of its own."""
        if not (separated := self._separated) or (self._entries is not None and not self._solver):
            return None
        if self._factors is None:
            self._factors = self._follow(separated)
        if not (solver := self._solver):
            return None
        weights = step * self._factors
        if (key := weights.tobytes()) != self._weights:
            if may_decline and self._renewals[key] >= _RENEWALS:
                return None
            if len(self._renewals) > _MOST_COUNTED:
                self._renewals.clear()
            self._renewals[key] += 1
            self._weights, self._is_sound, self.method = key, solver.renew(weights), solver.name
        if not self._is_sound:
            return None
        condensed = self._condensed
        whole, add_data = condensed.adding_data(condensed.context.vector(load), step)
        if load not in self._solves:
            self._solves[load] = solver.bind(whole, condensed.unknown)
        # No loop must take it, since it is meant for a few steps only.
        return functools.partial(InTurn(add_data, self._solves[load]))
