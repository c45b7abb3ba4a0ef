"""Import Firedrake without side effects on the user's program."""

from __future__ import annotations

import importlib
import os
import sys


def import_firedrake() -> None:
    if "firedrake" in sys.modules:
        return
    # Ranks, not threads, fill the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Firedrake hands sys.argv to PETSc, which would act on the program's own flags, such as -h.
    arguments, sys.argv = sys.argv, sys.argv[:1]
    try:
        importlib.import_module("firedrake")
    except ModuleNotFoundError as error:
        if error.name != "firedrake":
            raise
        raise ModuleNotFoundError(
            "stochdg needs Firedrake 2026.10. Activate its environment, or run `make env` in a stochdg checkout."
        ) from None
    finally:
        sys.argv = arguments
