"""`stochdg check`: is this installation sound?"""

from __future__ import annotations

import importlib.metadata
import math
import subprocess
from collections.abc import Callable

import stochdg as sd

from .._base import native, startup


def check() -> int:
    try:
        startup.import_firedrake()
    except ImportError as error:
        print(f"Firedrake  FAILED: {error}")
        return 1
    from mpi4py import MPI

    reports: dict[str, Callable[[], str]] = {
        "stochdg": _versions,
        "MPI": lambda: f"{MPI.Get_library_version().split(',')[0].splitlines()[0]}, {MPI.COMM_WORLD.size} rank(s)",
        "PETSc": _petsc,
        "compiler": _compiler,
        "SIMD": lambda: "{}, {} paths to a register".format(*native.simd()),
        "vector math": _vector_math,
        "kernel cache": lambda: str(native.cache_directory()),
        "batched solve": lambda: _tiny_solve("batched"),
        "reference solve": lambda: _tiny_solve("reference"),
    }
    failures = 0
    for name, report in reports.items():
        try:
            text, has_failed = report(), False
        except Exception as error:  # the point is to report whatever is wrong, and go on
            text, has_failed = f"FAILED: {error}", True
        failures += has_failed
        if MPI.COMM_WORLD.rank == 0 or has_failed:
            print(f"{name:16} {text}", flush=True)
    return 1 if failures else 0


def _versions() -> str:
    return f"{sd.__version__}, on Firedrake {importlib.metadata.version('firedrake')}"


def _petsc() -> str:
    from firedrake.petsc import PETSc

    found = [name for name in ("mumps", "ptscotch", "parmetis", "hdf5") if PETSc.Sys.hasExternalPackage(name)]
    return f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, with {', '.join(found) or 'no external packages'}"


def _compiler() -> str:
    return subprocess.run(
        [native.compiler()[0], "--version"], capture_output=True, text=True, check=True
    ).stdout.splitlines()[0]


def _vector_math() -> str:
    from .._compiler.block import vector_math

    return "libmvec" if vector_math() else "none that the compiler can link, so sin, exp and the like are slower"


def _tiny_solve(engine: str) -> str:
    """For du = u_xx dt + u dW, each step multiplies sin x by (1 + dW) / (1 + k). The logarithm needs libm."""
    import ufl

    heat = sd.Equation(initial=lambda s: ufl.sin(s.x[0]), diffusion=1.0, noise=lambda s: ufl.ln(ufl.exp(s.u)))
    increments = [0.1, -0.2, 0.05]
    path = sd.solve(heat, sd.PeriodicBox(32), degree=2, T=0.3, steps=3, increments=increments, engine=engine)
    error = abs(path.at(1.0) - math.sin(1.0) * math.prod((1 + dW) / 1.1 for dW in increments))
    if not error < 1e-3:
        raise ArithmeticError(f"the answer is wrong by {error:.1e}")
    return f"ok, within {error:.0e} of the exact answer"
