"""What the engines are asked to solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import ufl

from .._ufl.algebra import differentiable, expanded, replaced, sum_of_forms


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

    If `is_algebraic`, the mass leaves out some components of the unknown, or all.
    """

    unknown: Any
    mass: Any
    operator: Any
    auxiliaries: tuple[Projection, ...]
    step: Any
    weight: float = 1.0
    is_algebraic: bool = False

    @property
    def fields(self) -> list[Any]:
        return [self.unknown, *(auxiliary.target for auxiliary in self.auxiliaries)]

    @property
    def forms(self) -> list[Any]:
        return [*(auxiliary.form for auxiliary in self.auxiliaries), self.operator]

    def linearised(self, direction_of: Callable[[Any], Any], *, is_affine: bool = False) -> ImplicitSystem:
        """The derivative at the present fields. `direction_of` makes the new field that varies each one."""
        directions = {field: direction_of(field) for field in self.fields}

        def derivative(form: Any) -> Any:
            form = expanded(form) if is_affine else differentiable(form)
            held = [field for field in self.fields if field in form.coefficients()]
            return sum_of_forms(expanded(ufl.derivative(form, field, directions[field])) for field in held)

        auxiliaries = tuple(
            Projection(directions[old.target], ufl.replace(old.mass, directions), derivative(old.form))
            for old in self.auxiliaries
        )
        mass, operator = replaced(self.mass, directions), derivative(self.operator)
        return replace(self, unknown=directions[self.unknown], mass=mass, operator=operator, auxiliaries=auxiliaries)
