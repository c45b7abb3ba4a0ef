"""The scheme of Chen, Li and Xing."""

from __future__ import annotations

from .base import Integrator
from .builder import Builder, Forms


class ImexEuler(Integrator):
    """u' - k implicit(u') = u + k drift(u) + g(u) dW"""

    name = "imex-euler"

    def build(self, step: Builder) -> None:
        step.set_increment()
        step.lag()
        load = step.assemble(step.mass() + step.k * self.drift(step) + step.each(step.ldg.noise))
        step.move_to(1)
        step.solve(load)

    def drift(self, step: Builder) -> Forms:
        """What is taken at the old time."""
        return step.each(step.ldg.drift)
