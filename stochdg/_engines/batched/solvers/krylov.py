"""PETSc's solvers, for large systems, or if the user asks for one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from scipy import sparse

from ...._base.native import Call
from ...._compiler.block import Block
from ...base import BLOW_UP
from ...petsc import UserOptions, direct_solver, reason_name
from ..matrices import as_petsc
from ..rows import Rows


class PetscSolver:
    """With `may_fall_back`, a factorisation takes over where iterations fail, as they do on dispersion."""

    def __init__(
        self,
        matrix: sparse.csr_array,
        rows: Rows,
        block: Block,
        options: Mapping[str, Any],
        name: str,
        given: UserOptions,
        may_fall_back: bool,
    ) -> None:
        self._given, self._may_fall_back = given, may_fall_back
        # A guess at the factors or the coarse grids.
        self.size = 20 * rows.total // rows.comm.size * rows.in_a_cell**2
        self.name, self._rows, self._block = name, rows, block
        operator = as_petsc(matrix, rows.comm)
        self._b, self._x = operator.createVecs()
        self._set_up(operator, options)

    def _set_up(self, operator: Any, options: Mapping[str, Any]) -> None:
        self._ksp = PETSc.KSP().create(self._rows.comm)
        self._ksp.setOperators(operator)
        self._room = options.get("mat_mumps_icntl_14", 0)
        self._options = petsctools.OptionsManager(dict(options), options_prefix=None, default_prefix="stochdg")
        with UserOptions.blamed():
            self._options.set_from_options(self._ksp)

    def _has_fallen_back(self) -> bool:
        """After a failure. Coupled fields make MUMPS put off many pivots, and run out of the room that it planned."""
        needs_room = (
            self._ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY and 0 < self._room < 10_000
        )
        if not self._may_fall_back or not (needs_room or self._ksp.getType() != "preonly"):
            return False
        self.name = "parallel factorised"
        self._set_up(
            self._ksp.getOperators()[0],
            direct_solver() | ({"mat_mumps_icntl_14": 5 * self._room} if needs_room else {}),
        )
        return True

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        owned = self._rows.owned

        def solve() -> dict[int, str]:
            failed = {}
            sizes = self._rows.grid.reduce(abs(b[:, :owned]).sum(axis=1))
            with self._options.inserted_options(), self._given.blamed_at_first():
                for (group, lane), size in np.ndenumerate(sizes):
                    if not 0 < size < BLOW_UP**2:
                        x[group, :, lane] = 0 if size == 0 else np.nan
                        continue
                    self._b.array[:] = b[group, :owned, lane]
                    self._ksp.solve(self._b, self._x)
                    x[group, :owned, lane] = self._x.array_r
                    if self._ksp.getConvergedReason() < 0:
                        failed[group * self._block.lanes + lane] = f"the linear solve failed ({reason_name(self._ksp)})"
            if failed and self._has_fallen_back():
                return solve()
            if self._ksp.getConvergedReason() > 0:
                self._given.check(self._options)
            return failed

        return solve
