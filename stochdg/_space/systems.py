"""What the engines are asked to solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Projection:
    """(target, test) = form(test). `mass` is the left-hand side; it couples no two cells."""

    target: Any
    mass: Any
    form: Any


@dataclass(frozen=True)
class ImplicitSystem:
    """(unknown, test) - weight step operator(test) = load(test).

    The operator may hold the targets of the auxiliary projections. Each of those may hold the
    unknown and the targets before it. `step` is a Constant that no form here holds.
    """

    unknown: Any
    mass: Any
    operator: Any
    auxiliaries: tuple[Projection, ...]
    step: Any
    weight: float = 1.0

    @property
    def fields(self) -> list[Any]:
        return [self.unknown, *(auxiliary.target for auxiliary in self.auxiliaries)]

    @property
    def forms(self) -> list[Any]:
        return [*(auxiliary.form for auxiliary in self.auxiliaries), self.operator]
