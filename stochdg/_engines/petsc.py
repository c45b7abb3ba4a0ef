"""What both engines need of PETSc."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from firedrake.petsc import PETSc

from .._base.errors import FallbackWarning, warn

# Far below any discretisation error, so that the engines and all layouts of ranks agree.
NEWTON_DEFAULTS = {"snes_rtol": 1e-12, "snes_atol": 1e-200, "snes_stol": 1e-11, "snes_max_it": 50}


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
            raise ValueError(f"PETSc refused solver_parameters: {str(error).splitlines()[-1]}") from None

    def check(self, manager: Any) -> None:
        """After the first solve, by when PETSc has read all that it will. `manager` is from petsctools."""
        if self._unchecked and (unused := sorted(set(self._unchecked) - manager._used_options)):
            warn(f"PETSc did not use {', '.join(unused)} from solver_parameters. Is that misspelt?", FallbackWarning)
        self._unchecked = []
