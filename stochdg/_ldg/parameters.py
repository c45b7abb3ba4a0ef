"""The symbols behind the user's Parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base import arguments
from .._base.types import Symbol
from .._model.parameter import Parameter

# No run reaches the paths from here on. They stand for all paths of a run, as a pilot's do.
FIRST_STAND_IN = 2**60
_MOST_TELLING = 8


class Parameters:
    def __init__(self) -> None:
        self.symbols: dict[Parameter, Symbol] = {}
        # Those of the run, once they are known.
        self.paths: range | None = None
        # The path whose values each of a pilot's paths takes.
        self.stand_ins = np.zeros(0, dtype=int)

    def __bool__(self) -> bool:
        return bool(self.symbols)

    def require_fitting(self, further: Sequence[Parameter] = ()) -> None:
        for parameter in [*self.symbols, *further]:
            count, paths = len(arguments.real_array("the values of a Parameter", parameter.values)), self.paths
            if paths and (count < paths.stop or (len(paths) > 1 and count > paths.stop)):
                wanted = f"{len(paths)} paths" if len(paths) > 1 else f"path={paths.start}"
                raise ValueError(f"a Parameter has one number for each of {count} paths, but the run has {wanted}")

    @property
    def count(self) -> int:
        """The paths for which all have a value."""
        return min((len(parameter.values) for parameter in self.symbols), default=1)

    def path_behind(self, stand_in: int) -> int:
        return int(self.stand_ins[stand_in]) if self else 0

    def of(self, paths: np.ndarray) -> dict[Symbol, np.ndarray]:
        if self and paths.max(initial=0) >= FIRST_STAND_IN:
            paths = self.stand_ins[paths - FIRST_STAND_IN]
        return {symbol: parameter.values[paths] for parameter, symbol in self.symbols.items()}

    def assign(self, path: int) -> None:
        """In Firedrake."""
        for symbol, values in self.of(np.array([path])).items():
            symbol.assign(values[0])

    def telling(self, paths: range | None = None) -> list[int]:
        """A few of these paths, or of all, on which some Parameter is at its least or greatest."""
        first, last = (paths.start, paths.stop) if paths else (0, self.count)
        values = [parameter.values[first:last] for parameter in self.symbols]
        found = [first + int(place) for some in values for place in (some.argmax(), some.argmin())]
        return list(dict.fromkeys(found))[:_MOST_TELLING] or [first]
