"""The scheme of Chen, Li and Xing."""

from __future__ import annotations

from typing import Any

from .._engines.base import Engine, Failed
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._ufl.types import Form
from .base import Scheme, Tools
from .dependencies import gradient_update


class ImexEuler(Scheme):
    """u' - k implicit(u') = u + k drift(u) + g(u) dW"""

    name = "imex-euler"

    def __init__(self, ldg: LDG, engine: Engine, tools: Tools) -> None:
        k, phi, dx = ldg.symbols.k, ldg.phi, ldg.dx
        explicit = ldg.together([one.u * phi * dx + k * self.drift(ldg, one) + ldg.noise(one) for one in ldg.evolving])
        self._before_assembly = gradient_update(ldg, engine, explicit)
        self._load = engine.empty_load(explicit.arguments()[0])
        self._assemble = engine.assembler(explicit, self._load)
        self._tools, self._solve = tools, tools.solvers.of_step()

    def drift(self, ldg: LDG, component: Component) -> Form:
        """What is taken at the old time."""
        return ldg.drift(component)

    def step(self) -> Failed:
        self._tools.prepare()
        self._before_assembly()
        self._assemble()
        self._tools.clock.tick()
        return self._solve(self._load)

    def repetition(self) -> Any:
        explicit = self._tools.repeated_preparation(), self._before_assembly, self._assemble
        return explicit, self._tools.clock.repeated_tick(), self._solve.repetition(self._load)
