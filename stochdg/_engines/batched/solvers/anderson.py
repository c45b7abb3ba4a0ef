"""A preconditioned iteration on the residual itself, which needs no derivative."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._base.routes import summing
from ...base import BLOW_UP
from ...petsc import NEWTON_DEFAULTS
from ..condensation import Condensed
from ..matrices import csr_arguments
from .preconditioner import Preconditioner

# As in anderson.c.
_DONE, _LOST = 1, 3
_STATUS, _TOLERANCE, _FIRST, _NORM, _PROGRESS, _SUMS = 0, 1, 2, 3, 10, 6


class Anderson:
    """To the tolerance of Newton's method. Masks of paths have the shape (groups, lanes)."""

    def __init__(self, operator: Condensed, mass: sparse.csr_array, preconditioner: Preconditioner) -> None:
        self._operator, self._preconditioner = operator, preconditioner
        block, rows, u = operator.context.block, operator.rows, operator.unknown
        self._library = library = block.library(Path(__file__).with_suffix(".c"))
        self._control, self._step = np.zeros(3, dtype=np.int64), np.zeros(1)
        self._paths, self._sums = block.zeros(_PROGRESS), block.zeros(_SUMS + 2 * rows.components)
        residuals, iterates = (native.aligned_zeros(count, *u.shape) for count in (3, 2))
        sizes = self._control, block.groups, rows.owned, rows.local, rows.components
        entries = (0, 0, mass.diagonal()) if mass.nnz == np.count_nonzero(mass.diagonal()) else csr_arguments(mass)
        self._measuring: tuple[Any, ...] = (
            *sizes,
            residuals,
            self._sums,
            preconditioner.row_factors,
            *entries,
            self._step,
        )
        self._measures: dict[tuple[int, int], Call] = {}
        limits = NEWTON_DEFAULTS["snes_rtol"], BLOW_UP
        self._mix = native.bind(
            library, "mix", *sizes, residuals, self._sums, *limits, self._paths, preconditioner.input
        )
        change = preconditioner.tangent.unknown
        self._move = native.bind(library, "move", *sizes, iterates, self._sums, self._paths, change, u)

    def begin(self, load: np.ndarray, step: float, solved_for: np.ndarray | None) -> None:
        """`solved_for` is the right-hand side, if the unknown comes from a direct solve."""
        scale = load if solved_for is None else solved_for
        if (key := (id(load), id(scale))) not in self._measures:
            vectors = self._operator.out, self._operator.unknown, load, scale
            measure = native.bind(self._library, "measure", *self._measuring, *vectors)
            self._measures[key] = native.InTurn(measure, *summing(self._operator.rows.comm, self._sums))
        self._measure, self._step[0], self._control[:] = self._measures[key], step, (0, 0, solved_for is not None)

    def run(self, most: int) -> int:
        """Returns the rounds taken. A further call takes up the paths that have stalled."""
        operator, rows, count = self._operator, self._operator.rows, 0
        while True:
            operator()
            self._measure()
            if not (outlook := self._mix()):
                break
            self._preconditioner()
            self._move()
            rows.share(operator.unknown)
            if (count := count + 1) >= most or outlook == 1:
                break
        self._control[:] = 0, 1, 0
        return count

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
