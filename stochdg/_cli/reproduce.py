"""`stochdg reproduce`."""

from __future__ import annotations

import time
from collections.abc import Sequence

from . import catalogue, figures, tables
from .request import Request, say


def reproduce(names: Sequence[str], request: Request) -> None:
    for name in names:
        started = time.monotonic()
        say(f"{name}: {catalogue.TITLES[name]}")
        if name in catalogue.FIGURES:
            figures.reproduce(name, request)
        else:
            tables.reproduce(name, request)
        say(f"{name} took {catalogue.duration(time.monotonic() - started)}\n")
