"""What both engines need of PETSc."""

from __future__ import annotations

from typing import Any

from firedrake.petsc import PETSc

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
