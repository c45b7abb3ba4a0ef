"""The symbols behind the user's Parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import ufl

from .._base import arguments
from .._base.types import Expression, Symbol
from .._model.parameter import Parameter

# No run reaches the paths from here on. They stand for all paths of a run, as a pilot's do.
FIRST_STAND_IN = 2**60
_MOST_TELLING = 8


class Entry(NamedTuple):
    """One of a Parameter's numbers for each path."""

    parameter: Parameter
    place: tuple[int, ...]

    @property
    def values(self) -> np.ndarray:
        return np.moveaxis(self.parameter.values, 0, -1)[self.place]


class Parameters:
    """Each entry has a scalar symbol, so the checks of the set-up need not know of vectors and matrices."""

    def __init__(self, new_symbol: Callable[[str, float], Symbol]) -> None:
        self._new_symbol = new_symbol
        # In the order of their first use, each with the shape of a path's value.
        self.shapes: dict[Parameter, tuple[int, ...]] = {}
        self.symbols: dict[Entry, Symbol] = {}
        # Those of the run, once they are known.
        self.paths: range | None = None
        # The path whose values each of a pilot's paths takes.
        self.stand_ins = np.zeros(0, dtype=int)

    def __bool__(self) -> bool:
        return bool(self.symbols)

    def expression(self, parameter: Parameter) -> Expression:
        if parameter not in self.shapes:
            self.require_fitting([parameter])
            self.shapes[parameter] = parameter.values.shape[1:]
            for entry in self._entries(parameter):
                self.symbols[entry] = self._new_symbol(f"parameter{len(self.symbols)}", entry.values[0])
        symbols, shape = self.symbols_of([parameter]), self.shapes[parameter]
        if len(shape) == 2:
            return ufl.as_matrix([symbols[first : first + shape[1]] for first in range(0, len(symbols), shape[1])])
        return ufl.as_vector(symbols) if shape else symbols[0]

    def _entries(self, parameter: Parameter) -> list[Entry]:
        return [Entry(parameter, place) for place in np.ndindex(self.shapes[parameter])]

    def symbols_of(self, parameters: Iterable[Parameter]) -> list[Symbol]:
        return [self.symbols[entry] for one in parameters for entry in self._entries(one)]

    def require_fitting(self, further: Iterable[Parameter] = ()) -> None:
        for parameter in [*self.shapes, *further]:
            count, paths = len(arguments.real_array("the values of a Parameter", parameter.values)), self.paths
            if (shape := parameter.values.shape[1:]) != self.shapes.get(parameter, shape):
                raise ValueError(
                    f"a Parameter was read with the shape {self.shapes[parameter]} for each path, but now has {shape}"
                )
            if paths and (count < paths.stop or (len(paths) > 1 and count > paths.stop)):
                wanted = f"{len(paths)} paths" if len(paths) > 1 else f"path={paths.start}"
                raise ValueError(f"{parameter._title} has a value for each of {count} paths, but the run has {wanted}")

    @property
    def count(self) -> int:
        """The paths for which all have a value."""
        return min((len(parameter.values) for parameter in self.shapes), default=1)

    def path_behind(self, stand_in: int) -> int:
        return int(self.stand_ins[stand_in]) if self else 0

    def of(self, paths: np.ndarray) -> dict[Symbol, np.ndarray]:
        if self and paths.max(initial=0) >= FIRST_STAND_IN:
            paths = self.stand_ins[paths - FIRST_STAND_IN]
        return {symbol: entry.values[paths] for entry, symbol in self.symbols.items()}

    def assign(self, path: int) -> None:
        """In Firedrake."""
        for symbol, values in self.of(np.array([path])).items():
            symbol.assign(values[0])

    def telling(self, paths: range | None = None) -> list[int]:
        """A few of these paths, or of all, on which some entry is at its least or greatest."""
        first, last = (paths.start, paths.stop) if paths else (0, self.count)
        # Each Parameter's first entry comes first, so that a long vector crowds out no other.
        values = [entry.values[first:last] for entry in sorted(self.symbols, key=lambda entry: sum(entry.place))]
        found = [first + int(place) for some in values for place in (some.argmax(), some.argmin())]
        return list(dict.fromkeys(found))[:_MOST_TELLING] or [first]
