"""What both engines need of PETSc."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from .._base.errors import FallbackWarning, warn
from .._base.numbering import Numbering
from .._base.scales import balancing

# Far below any discretisation error, so that the engines and all layouts of ranks agree.
NEWTON_DEFAULTS = {"snes_rtol": 1e-12, "snes_atol": 1e-200, "snes_stol": 1e-11, "snes_max_it": 50}
_OWN_TOLERANCES = {"ksp_rtol": 1e-13, "ksp_atol": 1e-200} | {k: v for k, v in NEWTON_DEFAULTS.items() if "tol" in k}


def only_loosen(parameters: Mapping[str, Any]) -> bool:
    """Whether the options are all tolerances that the package's own solvers meet anyway."""
    try:
        return all(_OWN_TOLERANCES[name] <= float(value) < 1 for name, value in parameters.items())
    except (KeyError, TypeError, ValueError):
        return False


def reason_name(solver: Any) -> str:
    """The name of the reason for which a KSP or SNES stopped."""
    code = solver.getConvergedReason()
    return next((name for name, value in vars(type(solver).ConvergedReason).items() if value == code), str(code))


def direct_solver() -> dict[str, Any]:
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # MUMPS underestimates the fill of these systems.
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    return options


def require_known_to_petsc(parameters: Mapping[str, Any]) -> None:
    """Before any work, and whether or not this run will need each kind of solver."""
    newton = {name: value for name, value in parameters.items() if name.startswith("snes_") and "monitor" not in name}
    types = {name: value for name, value in parameters.items() if name in ("ksp_type", "pc_type")}
    for options in filter(None, [newton, types]):
        manager, snes = petsctools.OptionsManager(options, None, default_prefix="stochdg"), PETSc.SNES()
        with UserOptions.blamed():
            manager.set_from_options(snes.create(PETSc.COMM_SELF))
        snes.destroy()


class UserOptions:
    """PETSc ignores an option that it does not know, so a misspelt one would pass unnoticed."""

    def __init__(self, names: Iterable[str]) -> None:
        self._unchecked = [name for name in names if name != "mat_type"]

    @staticmethod
    @contextlib.contextmanager
    def blamed() -> Iterator[None]:
        """Around setting a solver up from its options."""
        try:
            yield
        except PETSc.Error as error:
            lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
            raise ValueError(f"PETSc refused solver_parameters: {' '.join(lines).strip() or error}") from None

    def blamed_at_first(self) -> contextlib.AbstractContextManager[None]:
        """Around a solve. PETSc looks for a factorisation's package only at the first one."""
        return self.blamed() if self._unchecked else contextlib.nullcontext()

    def check(self, manager: Any) -> None:
        """After the first solve, by when PETSc has read all that it will. `manager` is from petsctools."""
        if self._unchecked and (unused := sorted(set(self._unchecked) - manager._used_options)):
            warn(f"PETSc did not use {', '.join(unused)} from solver_parameters. Is that misspelt?", FallbackWarning)
        self._unchecked = []


class Balanced:
    """A PETSc preconditioner that scales its matrix, whatever the units of the fields, and then follows the options.

    `kinds` numbers the scalar component that each of this rank's rows belongs to, of `count` in all.
    """

    def __init__(self, kinds: np.ndarray, count: int) -> None:
        self._kinds, self._count = kinds, count

    def setUp(self, pc: Any) -> None:
        matrix, comm = pc.getOperators()[1].copy(), pc.comm.tompi4py()
        starts, columns, entries = matrix.getValuesCSR()
        numbers, places = np.unique(columns, return_inverse=True)
        of_columns, sizes = (
            Numbering(comm, len(self._kinds)).fetched(self._kinds, numbers),
            np.zeros((self._count,) * 2),
        )
        np.maximum.at(sizes, (np.repeat(self._kinds, np.diff(starts)), of_columns[places]), np.nan_to_num(abs(entries)))
        self._columns, self._rows = matrix.createVecs()
        for vector, factors in zip(
            (self._rows, self._columns), balancing(np.max(comm.allgather(sizes), axis=0)), strict=True
        ):
            vector.array[:] = factors[self._kinds]
        matrix.diagonalScale(self._rows, self._columns)
        self._inner = PETSc.PC().create(pc.comm)
        self._inner.setOptionsPrefix(pc.getOptionsPrefix())
        self._inner.setOperators(matrix)
        self._inner.setFromOptions()
        self._inner.setUp()
        pc.setFailedReason(self._inner.getFailedReason())

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self._inner.apply(self._rows * x, y)
        y.pointwiseMult(y, self._columns)
