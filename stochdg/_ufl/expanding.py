"""Expand UFL. A run's set-up asks for the same expressions many times, so they are remembered."""

from __future__ import annotations

import functools

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_unique_domain

from .._base.types import Expression, Form

_COMPOUND = classes.CompoundTensorOperator, classes.CompoundDerivative


def expanded(expression: Form | Expression) -> Form | Expression:
    """With tensor algebra written in indices, and derivatives applied down to the terminals."""
    if isinstance(expression, ufl.Form):
        return map_integrands(expanded, expression)
    nodes = list(unique_pre_traversal(expression))
    kinds = set(map(type, nodes))
    has_algebra, has_derivatives = (
        any(issubclass(kind, some) for kind in kinds) for some in (_COMPOUND, classes.Derivative)
    )
    if not has_algebra and not has_derivatives:
        return expression
    # Firedrake numbers the meshes of each communicator from zero, so UFL may take two for the same.
    placed = (node for node in nodes if isinstance(node, classes.GeometricQuantity | classes.Argument))
    return _expanded(frozenset(id(extract_unique_domain(node)) for node in placed), expression, has_derivatives)


@functools.lru_cache(1024)
def _expanded(meshes: frozenset[int], expression: Expression, has_derivatives: bool) -> Expression:
    lowered = apply_algebra_lowering(expression)
    return apply_derivatives(lowered) if has_derivatives else lowered


def forget() -> None:
    """The expressions keep their Functions alive."""
    _expanded.cache_clear()
