"""The user's coefficients and forms as checked UFL on a run's symbols."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from ..._base.errors import FallbackWarning, warn
from ..._base.types import Expression, Form
from ..._mesh.tags import with_markers
from ..._ufl import algebra
from ..._ufl.calling import called, evaluated
from ..._ufl.components import components, form_of_component
from ..._ufl.inputs import depends_on, symbols_in
from ..symbols import Derived, Symbols, Unknown
from .jumps import warn_of_missed_jumps
from .user_input import as_tensor, expression_of, form_of

_HOW_TO_DIFFERENTIATE = (
    "Write a first derivative as s.grad_u, a second one as diffusion=A, and any other as dispersion=b, through an "
    "sd.Constraint, or as a weak form with its facet terms, in drift_form."
)


def read_expression(
    name: str, coefficient: Any, symbols: Symbols, shape: tuple[int, ...] | None = None, *, on_facets: bool = False
) -> Expression:
    return checked_expression(name, value_of(name, coefficient, symbols), symbols, shape, on_facets=on_facets)


def value_of(name: str, coefficient: Any, symbols: Symbols) -> Any:
    """What the user's function gives, not yet checked."""
    try:
        return evaluated(name, coefficient, symbols.state)
    except ValueError:
        if not _highest_derivative(ufl.zero(), symbols):
            raise
        # UFL made the first derivative zero, and could not take the next.
        raise ValueError(
            f"{name} takes a derivative of u inside the cells, where it vanishes at degree 0. {_HOW_TO_DIFFERENTIATE}"
        ) from None


def checked_expression(
    name: str, value: Any, symbols: Symbols, shape: tuple[int, ...] | None = None, *, on_facets: bool = False
) -> Any:
    value = _with_functions(name, as_tensor(name, value), symbols, None)
    if shape and algebra.is_zero(value) and not value.ufl_shape:
        value = ufl.zero(*shape)
    expression = expression_of(name, value, symbols.integration.grid.mesh, shape, on_facets=on_facets)
    order, degree = _highest_derivative(expression, symbols), symbols.integration.degree
    if order > min(degree, 2):
        effect = f"vanishes at degree {degree}" if order > degree + 1 or not degree else "misses the jumps between them"
        raise ValueError(
            f"{name} takes a derivative of u of order {order} inside the cells, where it {effect}. "
            + _HOW_TO_DIFFERENTIATE
        )
    if order == 2:
        warn(
            f"{name} takes a second derivative of u inside the cells, which misses the jumps between them and may "
            f"not converge. {_HOW_TO_DIFFERENTIATE}",
            FallbackWarning,
        )
    warn_of_missed_jumps(name, expression, symbols)
    return expression


def split(expression: Expression, field_shape: tuple[int, ...]) -> list[Expression]:
    """A field's coefficient as one for each of its components."""
    if not field_shape:
        return [expression]
    return [ufl.as_tensor(part.tolist()) if isinstance(part, np.ndarray) else part for part in components(expression)]


def read_components(
    name: str, coefficient: Any, symbols: Symbols, field: str, *, on_facets: bool = False
) -> list[Expression]:
    """A coefficient that has the shape of a field."""
    shape = symbols.shape(field)
    return split(
        read_expression(name, 0.0 if coefficient is None else coefficient, symbols, shape, on_facets=on_facets), shape
    )


def read_tested(
    name: str, function: Callable[..., Any], symbols: Symbols, fields: str | list[str], *further: Expression
) -> dict[Unknown, Any]:
    """`function(s, test, *further)`, as a form for each component. For a list of fields, `test` is a dictionary."""
    names = [fields] if isinstance(fields, str) else fields
    unknowns, phi = [one for field in names for one in symbols.fields[field]], fd.TestFunction(symbols.space)
    integration = symbols.integration
    whole = phi if len(unknowns) == 1 else fd.TestFunction(integration.grid.space(integration.degree, (len(unknowns),)))
    parts = dict(zip(unknowns, [phi] if whole is phi else whole, strict=True))
    tests = {field: symbols.joined(field, [parts[one] for one in symbols.fields[field]]) for field in names}
    value = called(name, function, symbols.state, tests[fields] if isinstance(fields, str) else tests, *further)
    form = checked_form(name, value, symbols, whole)
    return {one: form if whole is phi else form_of_component(form, whole, i, phi) for i, one in enumerate(unknowns)}


def checked_form(name: str, value: Any, symbols: Symbols, test: Expression | None = None) -> Any:
    """A functional or, with `test`, a form that is linear in it."""
    grid, degree = symbols.integration.grid, symbols.integration.degree
    if isinstance(value, ufl.Form):
        rules = [part.metadata().get("quadrature_degree") for part in value.integrals()]
        parts = zip(value.integrals(), rules, strict=True)
        value = ufl.Form([p.reconstruct(_with_functions(name, p.integrand(), symbols, rule)) for p, rule in parts])
    form = with_markers(name, form_of(name, value, grid.mesh, test), grid)
    # A weak form may well hold a gradient that is zero at degree 0.
    order = _highest_derivative(form, symbols, of_gradient=0)
    if order > max(degree, 0 if test is None else 1):
        warn(
            f"{name} takes a derivative of order {order} inside the cells, where it vanishes at degree {degree}. "
            "Raise the degree, or use s.grad_u and integrate by parts.",
            FallbackWarning,
        )
    warn_of_missed_jumps(name, form, symbols)
    return form


def _highest_derivative(expression: Form | Expression, symbols: Symbols, of_gradient: int = 1) -> int:
    """Of those that are taken cell by cell. `s.grad_u` adds `of_gradient` to the order."""
    highest = 0
    for symbol in symbols.solution:
        order = max(algebra.derivative_order(expression, symbol), symbol.was_differentiated)
        highest = max(highest, order + of_gradient if order and symbol.ufl_shape else order)
        symbol.was_differentiated = False
    return int(highest)


def _with_functions(name: str, expression: Expression, symbols: Symbols, rule: int | None) -> Expression:
    """With plain Functions for symbolic interpolations, and for values at the points of another rule."""
    integration = symbols.integration

    def plain(node: Expression, operands: list[Expression]) -> Any:
        if isinstance(node, classes.BaseFormOperator):
            if any(depends_on(operand, symbols.varying) for operand in operands):
                raise ValueError(
                    f"{name} interpolates something that changes during the run. Write it without fd.interpolate, "
                    "or assign it to a Function between the steps of a Stepper."
                )
            function = fd.assemble(node)
            update = functools.partial(fd.assemble, node, tensor=function)
            symbols.derived.append(Derived(function, symbols_in(node), update))
            return function
        if isinstance(node, fd.Function) and node.ufl_element().family() == "Quadrature":
            own = node.ufl_element().degree()
            if (
                own != (integration.fixed if rule is None else rule)
                and node.function_space().mesh() is integration.grid.mesh
            ):
                function = fd.Function(integration.grid.space(own // 2, node.ufl_shape))
                project = functools.partial(function.project, node, form_compiler_parameters={"quadrature_degree": own})
                symbols.derived.append(Derived(project(), [node], project))
                return function
        return None

    return algebra.rewritten(expression, plain)
