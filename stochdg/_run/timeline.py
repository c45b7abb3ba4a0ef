"""The time levels of a run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import arguments
from .._base.memory import require_room
from .._model.system import System, is_steady


@dataclass(frozen=True, eq=False)
class Timeline:
    times: np.ndarray
    # Steps that differ by rounding alone are equal here, so that one factorisation serves them all.
    sizes: np.ndarray

    @classmethod
    def read(cls, T: Any, steps: Any, times: Any) -> Timeline:
        if times is None:
            if T is None or steps is None:
                raise TypeError("give T and steps, or times for a variable step")
            end, count = arguments.positive("T", T), arguments.whole("steps", steps)
            require_room(16 * count, f"the time levels of {count:,} steps", "Use fewer steps.")
            return cls(np.arange(count + 1) / count * end, np.broadcast_to(end / count, count))
        levels = np.array(arguments.real_array("times", times))
        if levels.ndim != 1 or len(levels) < 2 or levels[0] != 0 or (np.diff(levels) <= 0).any():
            raise ValueError("times must be a list that starts at 0 and increases strictly")
        if steps is not None and arguments.whole("steps", steps) != len(levels) - 1:
            raise ValueError(f"times has {len(levels) - 1} steps, but steps={steps}; give only one of the two")
        if T is not None and not np.isclose(arguments.positive("T", T), levels[-1], rtol=1e-6, atol=0):
            raise ValueError(f"times ends at {levels[-1]}, but T={T}; give only one of the two")
        sizes = np.diff(levels)
        order = sizes.argsort()
        gap = np.minimum(8 * np.finfo(float).eps * levels[-1], 1e-9 * sizes[order[1:]])
        kinds = np.append(0, np.cumsum(np.diff(sizes[order]) > gap))
        sizes[order] = (np.bincount(kinds, sizes[order]) / np.bincount(kinds))[kinds]
        return cls(levels, sizes)

    @classmethod
    def of(cls, system: System, T: Any, steps: Any, times: Any) -> Timeline:
        """A steady problem has one time level, and a nominal size with no step to it."""
        if not is_steady(system):
            return cls.read(T, steps, times)
        require_timeless(T=T, steps=steps, times=times)
        return cls(np.zeros(1), np.ones(1))

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def end(self) -> float:
        return float(self.times[-1])

    def refined(self, factor: int) -> Timeline:
        """With each step divided into this many."""
        if (self.sizes == self.sizes[0]).all():
            return Timeline.read(self.end, self.steps * factor, None)
        # Unequal steps are sorted into kinds, which takes several arrays.
        require_room(64 * self.steps * factor, f"{self.steps * factor:,} unequal steps", "Use fewer retries.")
        places = np.arange(self.steps * factor + 1) / factor
        return Timeline.read(None, None, np.interp(places, np.arange(self.steps + 1), self.times))

    def nearest(self, instants: np.ndarray) -> np.ndarray:
        if not self.steps:
            return np.zeros(len(instants), dtype=int)
        after = np.searchsorted(self.times, instants).clip(1, self.steps)
        return after - (instants - self.times[after - 1] < self.times[after] - instants)

    def holds(self, instants: np.ndarray) -> np.ndarray:
        """Which instants are time levels, to rounding."""
        return abs(self.times[self.nearest(instants)] - instants) <= 1e-6 * self.sizes.min()

    def saved_steps(self, save_at: Any) -> np.ndarray:
        """The step nearest to each time, and the last one. Nothing is interpolated."""
        if isinstance(save_at, str):
            arguments.choice("save_at, if it is not a list of times,", save_at, ["all"])
            require_room(48 * self.steps, f"records at all {self.steps:,} steps", "Give save_at fewer times.")
            return np.arange(self.steps + 1)
        instants = _instants(save_at)
        if ((instants < 0) | (instants > self.end * (1 + 1e-6))).any():
            raise ValueError(
                f"save_at must lie between 0 and T = {self.end:g}, not {instants.min():g} to {instants.max():g}"
            )
        return np.union1d(self.nearest(instants), [self.steps])

    def saved_times(self, save_at: Any) -> np.ndarray:
        """The times of those steps. One that the user has named keeps the user's number, whatever the rounding."""
        saved, instants = self.saved_steps(save_at), _instants(save_at)
        times, named = self.times[saved], instants[self.holds(instants)]
        times[saved.searchsorted(self.nearest(named))] = named
        times[-1] = self.end
        return times


def require_timeless(**given: Any) -> None:
    """Of a steady problem's arguments."""
    if names := [name for name, value in given.items() if value is not None]:
        raise TypeError(
            f"this problem has no sd.Equation, so it is steady and takes no {' or '.join(names)}. "
            "Leave that out, or state the field that changes in time as an sd.Equation."
        )


def _instants(save_at: Any) -> np.ndarray:
    return arguments.real_array("save_at", [] if save_at is None or isinstance(save_at, str) else save_at).ravel()


class Times(NamedTuple):
    """What a run is told of its time levels. `steps` is None where a tolerance is to choose them."""

    T: Any
    steps: Any
    times: Any
    tolerance: float | None
    system: System

    @classmethod
    def read(cls, system: System, T: Any, steps: Any, times: Any, tolerance: Any, increments: Any) -> Times:
        if is_steady(system):
            require_timeless(T=T, steps=steps, times=times, tolerance=tolerance, increments=increments)
        if not isinstance(steps, str) or steps != "auto":
            if tolerance is not None:
                raise TypeError('tolerance chooses the steps, so it goes with steps="auto"')
            return cls(T, steps, times, None, system)
        if T is None or tolerance is None:
            raise TypeError('steps="auto" needs T, and a tolerance for the error in time')
        if times is not None or increments is not None:
            raise TypeError('steps="auto" chooses the time levels, so it takes neither times nor increments')
        return cls(T, None, None, arguments.positive("tolerance", tolerance), system)

    def timeline(self, chosen: int = 1) -> Timeline:
        return Timeline.of(self.system, self.T, self.steps if self.tolerance is None else chosen, self.times)
