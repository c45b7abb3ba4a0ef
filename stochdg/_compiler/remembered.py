"""Passes over UFL that a run's set-up repeats many times on the same expressions."""

from __future__ import annotations

import functools
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

_MOST = 1024


def expanded(expression: Any) -> Any:
    """With tensor algebra written in indices, and derivatives applied down to the terminals."""
    return map_integrands(_expanded, expression) if isinstance(expression, ufl.Form) else _expanded(expression)


@functools.lru_cache(_MOST)
def _expanded(expression: Any) -> Any:
    kinds = set(map(type, unique_pre_traversal(expression)))
    if any(issubclass(kind, classes.CompoundTensorOperator | classes.CompoundDerivative) for kind in kinds):
        expression = apply_algebra_lowering(expression)
    return apply_derivatives(expression) if any(issubclass(kind, classes.Derivative) for kind in kinds) else expression


@functools.lru_cache(_MOST)
def terminals_of(expression: Any) -> tuple[Any, ...]:
    return tuple(traverse_unique_terminals(expression))


def forget() -> None:
    """The expressions keep their Functions alive."""
    _expanded.cache_clear()
    terminals_of.cache_clear()
