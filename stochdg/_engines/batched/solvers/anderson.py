"""A preconditioned iteration on the residual itself, which needs no derivative."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ...._base import loops, native
from ...._base.native import Call, InTurn
from ...._base.routes import summing
from ...base import BLOW_UP
from ...petsc import NEWTON_DEFAULTS
from ..condensation import Condensed
from ..matrices import csr_arguments
from .preconditioner import Preconditioner

# As in anderson.c.
_DONE, _LOST, _MOST_ROUNDS = 1, 3, 3
_STATUS, _TOLERANCE, _FIRST, _NORM, _PROGRESS, _SUMS = 0, 1, 2, 3, 10, 6


class Anderson:
    """To the tolerance of Newton's method. Masks of paths have the shape (groups, lanes)."""

    def __init__(self, operator: Condensed, mass: sparse.csr_array, preconditioner: Preconditioner) -> None:
        self._operator, self._preconditioner = operator, preconditioner
        block, rows, u = operator.context.block, operator.rows, operator.unknown
        self._library = library = block.library(Path(__file__).with_suffix(".c"))
        self._control, self._step = np.zeros(5, dtype=np.int64), np.zeros(1)
        self._paths, self._sums = block.zeros(_PROGRESS), block.zeros(_SUMS + 2 * rows.components)
        earlier, iterates = native.aligned_zeros(*u.shape), native.aligned_zeros(2, *u.shape)
        sizes = self._control, block.groups, rows.owned, rows.local, rows.components
        entries = (0, 0, mass.diagonal()) if mass.nnz == np.count_nonzero(mass.diagonal()) else csr_arguments(mass)
        vectors = preconditioner.input, earlier, self._sums, preconditioner.row_factors
        self._measuring: tuple[Any, ...] = *sizes, *vectors, *entries, self._step
        judged = block.groups, rows.components, self._sums, NEWTON_DEFAULTS["snes_rtol"], BLOW_UP, self._paths
        self._judge = native.bind(library, "judge", self._control, *judged)
        self._goes_on = native.bind(library, "goes_on", self._control)
        change = preconditioner.tangent.unknown
        self._move = native.bind(library, "move", *sizes, iterates, self._sums, self._paths, change, u)
        # By the load and the scale, for the present version of the preconditioner.
        self._rounds, self._version = dict[tuple[int, int], Call](), 0
        operator.context.watch(operator.system.forms, self._rounds.clear)

    def begin(self, load: np.ndarray, step: float, solved_for: np.ndarray | None) -> None:
        """`solved_for` is the right-hand side, if the unknown comes from a direct solve."""
        self._load, self._scale = load, load if solved_for is None else solved_for
        self._step[0], self._control[:3] = step, (0, 0, solved_for is not None)

    def run(self, most: int) -> int:
        """Returns the rounds taken. A further call takes up the paths that have stalled."""
        if self._version != self._preconditioner.version:
            self._rounds.clear()
            self._version = self._preconditioner.version
        if (key := (id(self._load), id(self._scale))) not in self._rounds:
            self._rounds[key] = self._planned()
        self._control[_MOST_ROUNDS] = most
        self._rounds[key]()
        count, self._control[:3] = int(self._control[0]), (0, 1, 0)
        return count

    def _planned(self) -> Call:
        operator, preconditioner, rows = self._operator, self._preconditioner, self._operator.rows
        vectors = operator.out, operator.unknown, self._load, self._scale
        measure = native.bind(self._library, "measure", *self._measuring, *vectors), *summing(rows.comm, self._sums)
        precondition = preconditioner.solving(preconditioner.input, preconditioner.tangent.unknown)
        move = loops.Unless(self._judge, InTurn(precondition, self._move, *rows.sharing(operator.unknown)))
        return loops.without_python(loops.Repeated(InTurn(operator, *measure, move), self._goes_on))

    @property
    def is_all_done(self) -> bool:
        return not np.count_nonzero(self._paths[:, _STATUS] - _DONE)

    @property
    def began_near(self) -> bool:
        """Whether the start solved a problem that is not trivial, nearly to the tolerance."""
        first, tolerance = (self._paths[:, row][~self.lost] for row in (_FIRST, _TOLERANCE))
        return bool((first <= 1e3 * tolerance).all() and tolerance.any())

    @property
    def lost(self) -> np.ndarray:
        """Those that had blown up before."""
        return self._paths[:, _STATUS] == _LOST

    @property
    def unfinished(self) -> np.ndarray:
        return (self._paths[:, _STATUS] != _DONE) & ~self.lost

    @property
    def worse(self) -> np.ndarray:
        return self.unfinished & ~(self._paths[:, _NORM] < self._paths[:, _FIRST])
