"""Import Firedrake without side effects on the user's program, and with a cache that any nodes can share."""

from __future__ import annotations

import functools
import hashlib
import importlib
import os
import re
import sys
from pathlib import Path


def import_firedrake() -> None:
    if "firedrake" not in sys.modules:
        _import_quietly()
    options = sys.modules["firedrake"].parameters["pyop2_options"]
    # Firedrake compiles for this very processor, but leaves that out of its cache's keys.
    if (folder := Path(options["cache_dir"])).name != (own := _processor()):
        options["cache_dir"] = str(folder / own)


@functools.cache
def _processor() -> str:
    """A name for its instruction sets."""
    listing = Path("/proc/cpuinfo")
    features = re.findall(r"(?m)^(?:flags|Features)\s*:(.*)", listing.read_text() if listing.exists() else "")
    return f"processor-{hashlib.sha256(str(features[:1]).encode()).hexdigest()[:12]}"


def _import_quietly() -> None:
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
