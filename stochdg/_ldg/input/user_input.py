"""Check the UFL that the user's functions return."""

from __future__ import annotations

from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..._base import arguments
from ..._base.types import Expression, Form, Mesh
from ..._mesh.quadrature import require_affordable
from ..._model.state import is_ufl, require_short
from ..._ufl import algebra
from ..._ufl.inputs import integrands, terminals

# UFL and Firedrake recurse through expressions, and Python's stack ends soon after this.
MOST_NESTING = 500
TOO_DEEP = (
    f"is nested too deeply: the limit is {MOST_NESTING} levels, and less if it must be differentiated. "
    "Shorten it, or give it as data in a Function or an sd.Table"
)


def expression_of(
    name: str, value: Any, mesh: Mesh, shape: tuple[int, ...] | None = None, *, on_facets: bool = False
) -> Expression:
    expression = shallow(name, as_tensor(name, value))
    if isinstance(expression, classes.Condition):
        raise TypeError(f"{name} is a condition; make it a number with ufl.conditional(condition, 1, 0)")
    if expression.ufl_free_indices:
        raise ValueError(f"{name} has free indices")
    if shape is not None and expression.ufl_shape != shape:
        hint = " In 1D too, s.x and s.grad_u are vectors: write s.x[0]." if expression.ufl_shape == (1,) else ""
        wanted = f"have the shape {shape}" if shape else "be a scalar"
        if len(expression.ufl_shape) == 1 and len(expression) > 3 and not shape:
            require_short(name, expression, 3)
        raise ValueError(f"{name} must {wanted}, but it has the shape {expression.ufl_shape}.{hint}")
    if any(isinstance(node, classes.Restricted) for node in unique_post_traversal(expression)):
        raise ValueError(f"{name} holds a trace, such as s.ahead or ('+'), which belongs in an integral dS of a form")
    for terminal in _checked_terminals(name, expression, mesh):
        if isinstance(terminal, classes.Argument):
            raise ValueError(f"{name} must not hold a test or trial function")
        if isinstance(terminal, classes.GeometricFacetQuantity) and not on_facets:
            raise ValueError(f"{name} is evaluated inside cells, where there is no facet normal s.n")
    return expression


def as_tensor(name: str, value: Any) -> Expression:
    if is_ufl(value):
        return value
    if arguments.is_number(value):
        return ufl.as_ufl(arguments.real(name, value))
    if arguments.is_sequence(value) and len(value):
        require_short(name, value)
        entries = [as_tensor(name, entry) for entry in value]
        if len({entry.ufl_shape for entry in entries}) > 1:
            raise ValueError(f"the entries of {name} differ in shape")
        return ufl.as_tensor(entries)
    hint = " It is a coefficient, so leave out dx." if isinstance(value, ufl.Form) else ""
    raise TypeError(f"{name} must give a number or a UFL expression, not {type(value).__name__}.{hint}")


def shallow(name: str, expression: Expression) -> Expression:
    """A long sum, which Python nests term by term, is regrouped."""
    if algebra.depth(expression) > MOST_NESTING - 50:
        expression = algebra.with_balanced_sums(expression)
        if algebra.depth(expression) > MOST_NESTING:
            raise ValueError(f"{name} {TOO_DEEP}")
    return expression


def form_of(name: str, value: Any, mesh: Mesh, test: Expression | None = None) -> Form:
    """A functional or, with `test`, a form that is linear in it."""
    if not isinstance(value, ufl.Form):
        example = "s.u**2 * dx" if test is None else "s.u * test * dx"
        raise TypeError(f"{name} must return a UFL form such as {example}, not {type(value).__name__}")
    value = ufl.Form([part.reconstruct(shallow(name, part.integrand())) for part in value.integrals()])
    _checked_terminals(name, value, mesh)
    wanted = [] if test is None else [test]
    for integral in value.integrals():
        held = [part for part in terminals(integral.integrand()) if isinstance(part, classes.Argument)]
        if held != wanted and not isinstance(integral.integrand(), classes.Zero):
            rule = "hold no test or trial function" if test is None else "be linear in the test function it is given"
            raise ValueError(f"each integral of {name} must {rule}")
        require_affordable(f"the degree of a measure in {name}", integral.metadata().get("quadrature_degree", 0), mesh)
    if any(domain is not mesh for domain in value.ufl_domains()):
        raise ValueError(f"{name} integrates over another mesh than the run's")
    return value


def _checked_terminals(name: str, expression: Form | Expression, mesh: Mesh) -> list[Any]:
    nodes = [node for part in integrands(expression) for node in unique_post_traversal(part)]
    operands = (
        one
        for node in nodes
        if not isinstance(node, classes.Condition | classes.Conditional)
        for one in node.ufl_operands
    )
    if any(isinstance(operand, classes.Condition) for operand in operands):
        raise TypeError(f"{name} computes with a condition; make it a number with ufl.conditional(condition, 1, 0)")
    if any(isinstance(node, classes.BaseFormOperator) for node in nodes):
        raise ValueError(f"{name} holds a symbolic interpolation. Assemble it first: fd.assemble(fd.interpolate(...)).")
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
