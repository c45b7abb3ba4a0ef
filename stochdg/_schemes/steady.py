"""What stands for the scheme of a steady problem."""

from __future__ import annotations

import math

from .._ldg.discretisation import LDG
from .base import Integrator
from .builder import Builder
from .orders import Orders


class Steady(Integrator):
    """A run solves its constraints at the start, and here that is all."""

    name = "steady"
    explicit_terms = ()

    def orders(self, ldg: LDG) -> Orders:
        if ldg.symbols.channels or ldg.symbols.time_integrals:
            raise ValueError(
                "a steady problem has no time, and so no s.W or s.time_integral. For random data, use "
                "sd.RandomField(..., per_path=True) or sd.Parameter."
            )
        return Orders(math.inf, math.inf)

    def build(self, step: Builder) -> None:
        pass
