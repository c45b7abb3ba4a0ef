"""Call the user's functions, and check the UFL that they return."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from .._base import arguments
from .._equation.state import is_ufl
from .evaluation.inputs import terminals

_USE_UFL = "NumPy's and math's functions do not take UFL values: use ufl.sin, ufl.exp, ufl.sqrt and so on"
_USE_CONDITIONAL = (
    "Python's if, min and max do not take UFL values: use ufl.conditional, ufl.min_value or ufl.max_value"
)
_HINTS = {
    "ufunc": _USE_UFL,
    "__float__": _USE_UFL,
    "Can only cast scalar": _USE_UFL,
    "must be real number": _USE_UFL,
    "has no single value": _USE_UFL,
    "cannot be evaluated as bool": _USE_CONDITIONAL,
    "Expecting scalar argument": "a scalar is needed. In 1D too, s.x and s.grad_u are vectors: write s.x[0]",
    "missing an integration domain": "an integrand must hold s.u or s.x, for UFL to know its mesh",
}


class _RunConstant(fd.Constant):
    def evaluate(self, *_: Any) -> NoReturn:
        raise ValueError(f"{self.name} has no single value")

    def __str__(self) -> str:
        return str(self.name)


def run_constant(name: str, size: int | None = None) -> Any:
    """A Constant that changes during a run. `math.exp(s.t)` would silently freeze it, so it is refused."""
    return _RunConstant(0.0 if size is None else np.zeros(size), name=name)


def called(name: str, function: Callable[..., Any], *values: Any) -> Any:
    try:
        return function(*values)
    except Exception as error:
        if not _accepts(function, len(values)):
            count = "one argument" if len(values) == 1 else f"{len(values)} arguments"
            raise TypeError(
                f"{name} must be a function of {count}, but it takes {inspect.signature(function)}"
            ) from None
        for symptom, hint in _HINTS.items():
            if symptom in str(error):
                raise TypeError(f"in {name}: {hint}") from error
        if type(error) in (ValueError, TypeError, IndexError, AttributeError):
            raise type(error)(f"in {name}: {error}") from error
        error.add_note(f"(raised in {name})")
        raise


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # no signature to be had
        pass
    return True


def evaluated(name: str, coefficient: Any, *states: Any) -> Any:
    """A coefficient's value, with the functions in it called."""
    if isinstance(coefficient, tuple):
        return [evaluated(name, entry, *states) for entry in coefficient]
    return called(name, coefficient, *states) if callable(coefficient) and not is_ufl(coefficient) else coefficient


def expression_of(
    name: str, value: Any, mesh: Any, shape: tuple[int, ...] | None = None, *, on_facets: bool = False
) -> Any:
    expression = _as_tensor(name, value)
    if isinstance(expression, classes.Condition):
        raise TypeError(f"{name} is a condition; make it a number with ufl.conditional(condition, 1, 0)")
    if expression.ufl_free_indices:
        raise ValueError(f"{name} has free indices")
    if shape is not None and expression.ufl_shape != shape:
        hint = " In 1D too, s.x and s.grad_u are vectors: write s.x[0]." if expression.ufl_shape == (1,) else ""
        wanted = f"have the shape {shape}" if shape else "be a scalar"
        raise ValueError(f"{name} must {wanted}, but it has the shape {expression.ufl_shape}.{hint}")
    for terminal in _checked_terminals(name, expression, mesh):
        if isinstance(terminal, classes.Argument):
            raise ValueError(f"{name} must not hold a test or trial function")
        if isinstance(terminal, classes.GeometricFacetQuantity) and not on_facets:
            raise ValueError(f"{name} is evaluated inside cells, where there is no facet normal s.n")
    return expression


def _as_tensor(name: str, value: Any) -> Any:
    if is_ufl(value):
        return value
    if arguments.is_number(value):
        return ufl.as_ufl(arguments.real(name, value))
    if arguments.is_sequence(value) and len(value):
        entries = [_as_tensor(name, entry) for entry in value]
        if len({entry.ufl_shape for entry in entries}) > 1:
            raise ValueError(f"the entries of {name} differ in shape")
        return ufl.as_tensor(entries)
    hint = " It is a coefficient, so leave out dx." if isinstance(value, ufl.Form) else ""
    raise TypeError(f"{name} must give a number or a UFL expression, not {type(value).__name__}.{hint}")


def form_of(name: str, value: Any, mesh: Any, test: Any = None) -> Any:
    """A functional or, with `test`, a form that is linear in it."""
    if not isinstance(value, ufl.Form):
        example = "s.u**2 * dx" if test is None else "s.u * test * dx"
        raise TypeError(f"{name} must return a UFL form such as {example}, not {type(value).__name__}")
    _checked_terminals(name, value, mesh)
    wanted = [] if test is None else [test]
    for integral in value.integrals():
        held = [part for part in terminals(integral.integrand()) if isinstance(part, classes.Argument)]
        if held != wanted and not isinstance(integral.integrand(), classes.Zero):
            rule = "hold no test or trial function" if test is None else "be linear in the test function it is given"
            raise ValueError(f"each integral of {name} must {rule}")
    if any(domain is not mesh for domain in value.ufl_domains()):
        raise ValueError(f"{name} integrates over another mesh than the run's")
    return value


def _checked_terminals(name: str, expression: Any, mesh: Any) -> list[Any]:
    found = terminals(expression)
    for terminal in found:
        if isinstance(terminal, classes.ComplexValue):
            raise ValueError(f"{name} must be real")
        is_placed = isinstance(terminal, classes.Coefficient | classes.GeometricQuantity)
        if is_placed and ufl.domain.extract_unique_domain(terminal) is not mesh:
            raise ValueError(
                f"{name} holds a Function or coordinates of another mesh than the run's. Pass that mesh as the domain. "
                "For an ensemble that gives each rank whole paths, build it with domain.mesh(MPI.COMM_SELF)."
            )
    return found
