"""What the user asks to have measured, as checked UFL."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from ufl import classes

from .._base import arguments
from .._base.errors import warn
from .._base.types import Expression, Form
from .._ldg.discretisation import LDG
from .._model.state import checked_function, is_ufl
from .._ufl.calling import called
from .._ufl.inputs import is_number_of_the_path
from .problem import deep_expressions_refused

_EXAMPLES = {
    "observables": '{"energy": lambda s: s.u**2 * dx}',
    "fields": '{"square": lambda s: s.u**2}',
    "samples": '{"u": lambda s: s.u}',
}


class Quantities(NamedTuple):
    observables: dict[str, Form | Expression]
    fields: dict[str, Expression]
    samples: dict[str, Expression]
    stop_when: Expression | None

    @classmethod
    def read(cls, ldg: LDG, *given: Any) -> Quantities:
        """From the user's arguments, in the same order."""
        stop_when = None if given[3] is None else condition(ldg, given[3])
        return cls(observables(ldg, given[0]), fields(ldg, given[1]), expressions(ldg, "samples", given[2]), stop_when)

    @property
    def field_sizes(self) -> dict[str, int]:
        """The entries of each; 0 for a scalar."""
        return {name: sum(expression.ufl_shape) for name, expression in self.fields.items()}

    @property
    def field_components(self) -> int:
        return sum(max(size, 1) for size in self.field_sizes.values())

    @property
    def measured(self) -> list[Form | Expression]:
        return [*self.observables.values(), *self.fields.values(), *self.samples.values()]


def named(keyword: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) and name for name in given)):
        hint = ". Did you mean 'paths'?" * (keyword == "samples" and arguments.is_number(given))
        raise TypeError(f"{keyword} must map names to functions, such as {_EXAMPLES[keyword]}{hint}")
    return given or {}


@deep_expressions_refused()
def value_of(ldg: LDG, title: str, function: Any, *, refuses_explicit: bool = False) -> Any:
    symbols, before = ldg.symbols, ldg.symbols.explicit_reads
    value = called(title, checked_function(title, function, "s"), symbols.state)
    if symbols.explicit_reads > before:
        message = (
            f"{title} is taken at one time level, where s.explicit is the present state and not that of the step "
            "before. Write s instead. For the change over a step, measure the equation's right-hand side, or compare "
            "the values of a Stepper."
        )
        if refuses_explicit:
            raise ValueError(message)
        # A function that the equation shares may well hold it.
        warn(message, RuntimeWarning)
    return value


def _of_the_path(ldg: LDG, title: str, value: Expression, demand: str) -> Expression:
    scalar = ldg.pointwise(title, value)
    if not is_number_of_the_path(scalar):
        raise TypeError(f"{title} {demand}, from s.integral, s.at, s.max or s.min. This one varies in space.")
    if scalar.ufl_shape:
        raise ValueError(f"{title} must be a scalar, but it has the shape {scalar.ufl_shape}")
    ldg.reductions_in(scalar)
    return scalar


def observable(ldg: LDG, title: str, function: Any) -> Form | Expression:
    """A finished form, or a scalar that does not vary in space."""
    value = value_of(ldg, title, function)
    if not is_ufl(value):
        return ldg.functional(title, value)
    return _of_the_path(ldg, title, value, "must return a UFL form such as s.u**2 * dx, or one number for the path")


def observables(ldg: LDG, given: Any) -> dict[str, Form | Expression]:
    functions = named("observables", given)
    return {name: observable(ldg, f"the observable {name!r}", function) for name, function in functions.items()}


def expression(ldg: LDG, title: str, value: Any) -> Expression:
    """Of any shape. A condition counts as 1 where it holds, and as 0 elsewhere."""
    return ldg.pointwise(title, ufl.conditional(value, 1, 0) if _is_condition(value) else value)


def expressions(ldg: LDG, keyword: str, given: Any) -> dict[str, Expression]:
    titled = {name: (f"{keyword}[{name!r}]", function) for name, function in named(keyword, given).items()}
    return {name: expression(ldg, title, value_of(ldg, title, function)) for name, (title, function) in titled.items()}


def fields(ldg: LDG, given: Any) -> dict[str, Expression]:
    found = expressions(ldg, "fields", given)
    for name, expression in found.items():
        if name in ldg.system.fields:
            raise ValueError(f"fields names {name!r}, which the equation has already. Choose another name.")
        if len(shape := expression.ufl_shape) > 1:
            raise ValueError(f"fields[{name!r}] must be a scalar or a vector, but it has the shape {shape}")
    return found


def condition(ldg: LDG, function: Any) -> Expression:
    """1 on a path where it holds, and 0 on the others."""
    value = value_of(ldg, "stop_when", function, refuses_explicit=True)
    if not _is_condition(value):
        raise TypeError(f"stop_when must return a condition such as s.max(s.u) > 1, not {type(value).__name__}")
    return _of_the_path(ldg, "stop_when", ufl.conditional(value, 1, 0), "must compare numbers of the whole path")


def _is_condition(value: Any) -> bool:
    return isinstance(value, classes.Condition)
