"""What a run needs to know of a scheme."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._base.types import Field
from .._ldg.discretisation import LDG
from .._ldg.noise import Forcing
from .._ldg.options import Treatment
from .builder import Builder
from .orders import Accuracy, Orders, orders_beyond_wiener

# The matrices of a step, from stacks of those of k times the explicit and the implicit terms, and from k.
Propagator = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
# For a multistep scheme, steps that differ by less than this share are equal.
EQUAL_STEPS = 1e-6


class Integrator(abc.ABC):
    """A time scheme: the program of its step, its orders, and what the checks of stability need."""

    name: str
    treatment = Treatment()
    # The terms, of "convection", "source" and "noise", whose explicit treatment limits the step.
    explicit_terms: tuple[str, ...] = ("convection", "source", "noise")
    accuracy = Accuracy()
    is_tamed = False
    uses_areas = False
    # Whether it takes explicit terms at other states than the old one.
    has_stages = False
    # The further fields that a path carries, and how many steps back they reach.
    memory: Sequence[Field] = ()
    depth = 0
    # What a stored run knows it by, unless its name is enough.
    stated: Sequence[object] = ()

    def on(self, ldg: LDG) -> Integrator:
        """For one problem."""
        return self

    @abc.abstractmethod
    def build(self, step: Builder) -> None:
        """Add the ops that take the fields, and the time, to the end of the step."""

    def require_equal_steps(self, sizes: np.ndarray, advice: str = "Give T and steps in place of times") -> None:
        if self.depth and not math.isclose(sizes.min(), sizes.max(), rel_tol=EQUAL_STEPS):
            raise ValueError(
                f"the scheme uses step.previous, so its steps must be equal, but they range from {sizes.min():.7g} to "
                f"{sizes.max():.7g}. {advice}"
            )

    def orders(self, ldg: LDG) -> Orders:
        """What the scheme guarantees for this equation. Refuses one that it cannot take."""
        if all(process._has_quadratic_variation for process in ldg.symbols.processes):
            return self.orders_for_wiener(ldg)
        return orders_beyond_wiener(ldg, self.accuracy, self.depths_of_noise(ldg))

    def orders_for_wiener(self, ldg: LDG) -> Orders:
        return Orders(0.5, 1.0)

    def depths_of_noise(self, ldg: LDG) -> dict[Forcing, int]:
        """For each multiplicative noise, the power of its increment up to which a step follows its flow."""
        return dict.fromkeys(ldg.noises.derivable(), 1)

    def gain(self, explicit: np.ndarray, diffusion: np.ndarray, roughening: np.ndarray) -> np.ndarray:
        """What one step multiplies a wave's mean square by.

        `explicit` is that factor for the drift alone. The others are k a xi^2, for the diffusion and
        for the part of it that gradient noise cancels.
        """
        return (explicit + 2 * roughening) / (1 + diffusion) ** 2

    def propagator(self, ldg: LDG, *, is_limited: bool) -> Propagator | None:
        """Its step for a linear drift, unless that is Euler's."""
        return None
