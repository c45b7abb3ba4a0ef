"""The drift-implicit Euler scheme, which is stable without localisation."""

from __future__ import annotations

import ufl

from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._ldg.options import Treatment
from .._ufl.types import Form
from .imex_euler import ImexEuler


class ImplicitEuler(ImexEuler):
    """u' - k implicit(u') - k drift(u') = u + g(u) dW"""

    name = "implicit-euler"
    treatment = Treatment(is_drift_implicit=True)
    explicit_terms = ("noise",)

    def drift(self, ldg: LDG, component: Component) -> Form:
        return ufl.Form([])
