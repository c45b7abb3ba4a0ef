"""What a scheme is."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._base.loops import NeedsPythonError
from .._engines.base import Engine, Failed
from .._implicit.solvers import ImplicitSolvers
from .._ldg.discretisation import LDG
from .._ldg.options import Treatment
from .clock import Clock
from .dependencies import Upkeep

# The matrices of a step, from stacks of those of k times the explicit and the implicit terms.
Propagator = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Orders(NamedTuple):
    """In time, on a fixed mesh."""

    strong: float
    weak: float


class Tools(NamedTuple):
    """What a scheme works with, beyond the engine. `limit` applies the limiters, if there are any."""

    solvers: ImplicitSolvers
    upkeep: Upkeep
    clock: Clock
    limit: Callable[[], None] | None

    def prepare(self) -> None:
        """For a scheme that takes the whole increment at the old time."""
        self.clock.set_increment(self.clock.increment)
        self.upkeep.before_step()
        self.upkeep.before_noise(self.clock.size)

    def repeated_preparation(self) -> Any:
        return self.clock.fed("increment"), self.upkeep.repetition()


class Scheme(abc.ABC):
    name: ClassVar[str]
    treatment: ClassVar[Treatment] = Treatment()
    # The terms, of "convection", "source" and "noise", whose explicit treatment limits the step.
    explicit_terms: ClassVar[tuple[str, ...]] = ("convection", "source", "noise")
    is_tamed: ClassVar[bool] = False
    uses_areas: ClassVar[bool] = False

    @abc.abstractmethod
    def __init__(self, ldg: LDG, engine: Engine, tools: Tools) -> None: ...

    @classmethod
    def orders(cls, ldg: LDG) -> Orders:
        """What the scheme guarantees for this equation. Refuses one that it cannot take."""
        return Orders(0.5, 1.0)

    @staticmethod
    def gain(explicit: np.ndarray, diffusion: np.ndarray, roughening: np.ndarray) -> np.ndarray:
        """What one step multiplies a wave's mean square by.

        `explicit` is that factor for the drift alone. The others are k a xi^2, for the diffusion and
        for the part of it that gradient noise cancels.
        """
        return (explicit + 2 * roughening) / (1 + diffusion) ** 2

    @classmethod
    def propagator(cls, ldg: LDG, *, is_limited: bool) -> Propagator | None:
        """Its step for a linear drift, unless that is Euler's."""
        return None

    @abc.abstractmethod
    def step(self) -> Failed:
        """Take the fields, and the clock, to the end of the clock's step."""

    def repetition(self) -> Any:
        """The parts of a `Loop` that takes further steps of the size of the last one."""
        raise NeedsPythonError
