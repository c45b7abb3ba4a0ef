"""`stochdg reproduce`."""

from __future__ import annotations

import time
from collections.abc import Sequence

from .._base.parallel import print_once
from . import catalogue, figures, tables
from .request import Options


def reproduce(names: Sequence[str], request: Options) -> None:
    for name in names:
        started = time.monotonic()
        print_once(f"{name}: {catalogue.TITLES[name]}")
        if name in catalogue.FIGURES:
            figures.reproduce(name, request)
        else:
            tables.reproduce(name, request)
        print_once(f"{name} took {catalogue.duration(time.monotonic() - started)}\n")
