"""The drift-implicit Euler scheme, which is stable without localisation."""

from __future__ import annotations

from .._ldg.options import Treatment
from .base import Integrator
from .builder import Builder


class ImplicitEuler(Integrator):
    """u' - k implicit(u') - k drift(u') = u + g(u) dW"""

    name = "implicit-euler"
    treatment = Treatment(is_drift_implicit=True)
    explicit_terms = ("noise",)

    def build(self, step: Builder) -> None:
        step.set_increment()
        step.lag()
        load = step.assemble(step.mass() + step.each(step.ldg.noise))
        step.move_to(1)
        step.solve(load)
