"""The scheme of Chen, Li and Xing."""

from __future__ import annotations

from .._ldg.discretisation import LDG
from .formula import Formula
from .orders import Orders
from .symbols import Step, SymbolicState


def imex_euler(step: Step) -> SymbolicState:
    return step.solve(step.u + step.k * step.explicit(step.u) + step.noise(step.u))


class ImexEuler(Formula):
    def __init__(self, name: str = "imex-euler") -> None:
        super().__init__(name, imex_euler, Orders(0.5, 1.0))

    def propagator(self, ldg: LDG, *, is_limited: bool) -> None:
        """The checks have a sharper analysis of this step."""
