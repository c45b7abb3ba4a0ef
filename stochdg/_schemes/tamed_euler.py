"""The tamed Euler scheme: explicit like the paper's, but one step of the drift moves u by less than one."""

from __future__ import annotations

import firedrake as fd
import ufl

from .._base import native
from .._engines.base import Engine
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._program.systems import Projection
from .._ufl.calling import run_constant
from .._ufl.types import Form
from .base import Tools
from .dependencies import gradient_update
from .imex_euler import ImexEuler


class TamedEuler(ImexEuler):
    """u' - k implicit(u') = u + k f / (1 + k |f|) + g(u) dW, with f = drift(u) and |f| its root mean square."""

    name = "tamed-euler"
    is_tamed = True

    def __init__(self, ldg: LDG, engine: Engine, tools: Tools) -> None:
        self._engine, integration = engine, ldg.integration
        f = ldg.symbols.field(space := ldg.space_of(len(ldg.evolving)), "f")
        self._drifts = dict(zip(ldg.evolving, f if f.ufl_shape else [f], strict=True))
        self._mean_square = ldg.symbols.per_path(run_constant("mean_square"))
        drift = ldg.together([ldg.drift(one) for one in ldg.evolving])
        self._gradient_for_drift = gradient_update(ldg, engine, drift)
        self._project_drift = engine.projector(Projection(f, integration.mass(f, fd.TestFunction(space)), drift))
        self._measure = engine.functional(integration.finished(ufl.inner(f, f) / integration.volume * ldg.dx))
        super().__init__(ldg, engine, tools)
        self._before_assembly = native.InTurn(self._measure_drift, self._before_assembly)

    def drift(self, ldg: LDG, component: Component) -> Form:
        return self._drifts[component] / (1 + ldg.symbols.k * ufl.sqrt(self._mean_square)) * ldg.phi * ldg.dx

    def _measure_drift(self) -> None:
        self._gradient_for_drift()
        self._project_drift()
        self._engine.write(self._mean_square, self._measure()[None])
