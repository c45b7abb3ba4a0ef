"""What ops read and write.

A field is a Firedrake Function, and a number of the path a Constant. They stand in forms as symbols, and an engine
holds their values for a block of paths. A load is what a form assembles to.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.types import Space, Symbol


@dataclass(frozen=True, eq=False)
class Load:
    """The vector of a linear form on this space."""

    space: Space


@dataclass(frozen=True, eq=False)
class Array:
    """So many numbers for each path or, if it `is_shared`, for all paths together. No form can hold it."""

    rows: int
    is_shared: bool = False


Var: TypeAlias = Symbol | Load | Array


class Slot(NamedTuple):
    """One of the components of a variable. By default, the whole of it."""

    variable: Var
    place: int = 0
    of: int = 1

    def of_the(self, counterpart: Callable[[Var], Var]) -> Slot:
        """The same component of another variable."""
        return self._replace(variable=counterpart(self.variable))


# What is known of some steps before they are taken, by name. Each array has the step as its first axis.
StepData: TypeAlias = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Signal:
    """A linear combination of a step's data. Each term is a name, a factor and a power of the step's size."""

    terms: tuple[tuple[str, float, int], ...]

    @classmethod
    def named(cls, name: str) -> Signal:
        return cls(((name, 1.0, 0),))

    def __add__(self, other: Signal) -> Signal:
        return Signal(self.terms + other.terms)

    def __rmul__(self, number: float) -> Signal:
        return Signal(tuple((name, number * factor, power) for name, factor, power in self.terms))

    def times_k(self, exponent: int = 1) -> Signal:
        return Signal(tuple((name, factor, power + exponent) for name, factor, power in self.terms))

    def __call__(self, data: StepData) -> np.ndarray:
        """For steps of one size."""
        parts = []
        for name, factor, power in self.terms:
            factor = factor * data["k"][0] ** power if power else factor
            parts.append(data[name] if factor == 1 else factor * data[name])
        return sum(parts[1:], parts[0])


# A step's size, and the times at which it starts and ends.
K, START, END = map(Signal.named, ("k", "start", "end"))
# Arrays (steps, modes, paths) of the noise: its increment, and its mean height above its chord.
INCREMENT, AREA = map(Signal.named, ("increment", "area"))
# W and its integral in time, at the start and at the end.
OLD_W, OLD_W_INTEGRAL, W, W_INTEGRAL = map(Signal.named, ("old value", "old integral", "value", "integral"))
NOISE = ("increment", "area", "old value", "old integral", "value", "integral")
