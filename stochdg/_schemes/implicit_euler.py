"""The drift-implicit Euler scheme, which is stable without localisation."""

from __future__ import annotations

from .._ldg.options import Treatment
from .imex_euler import ImexEuler


class ImplicitEuler(ImexEuler):
    """The paper's formula, with the flux and the source among the implicit terms:

    u' - k implicit(u') - k drift(u') = u + g(u) dW
    """

    treatment = Treatment(is_drift_implicit=True)
    explicit_terms = ("noise",)

    def __init__(self) -> None:
        super().__init__("implicit-euler")
