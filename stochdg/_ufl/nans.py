"""Expressions that may be NaN, and Firedrake kernels that treat a NaN as the batched engine does."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import firedrake as fd
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.types import Expression, Form
from .inputs import integrands, is_internal
from .lookup import Entries

R = TypeVar("R")
_PARTIAL = classes.Sqrt, classes.Ln, classes.Asin, classes.Acos, classes.BesselFunction
_COMPARING = classes.MinValue, classes.MaxValue, classes.Condition


def _is_source(node: Expression) -> bool:
    if isinstance(node, classes.Power | classes.Division):
        last = node.ufl_operands[1]
        if not isinstance(last, classes.RealValue):
            return True
        return isinstance(node, classes.Power) and not (float(last).is_integer() and float(last) > 0)
    if isinstance(node, fd.Function | fd.Constant):
        return not is_internal(node) and not isinstance(node, Entries)
    return isinstance(node, _PARTIAL) or (isinstance(node, classes.RealValue) and math.isnan(float(node)))


def _doubtful(*expressions: Form | Expression) -> set[Expression]:
    """The nodes that may be NaN while the run's own symbols are finite. The user's symbols may hold anything."""
    found: set[Any] = set()
    for part in (part for expression in expressions for part in integrands(expression)):
        for node in unique_post_traversal(part):
            if _is_source(node) or not found.isdisjoint(node.ufl_operands):
                found.add(node)
    return found


def may_be_nan(*expressions: Form | Expression) -> bool:
    return bool(_doubtful(*expressions))


def keeping_nan(call: Callable[..., R], *expressions: Form | Expression) -> Callable[..., R]:
    """For a call in which Firedrake may compile these forms or expressions.

    Its -ffast-math lets the compiler assume that there is no NaN, so that max_value and conditions treat one by chance.
    """
    if not any(isinstance(node, _COMPARING) for node in _doubtful(*expressions)):
        return call

    def with_flag(*values: Any) -> R:
        options = fd.parameters["pyop2_options"]
        flags = options["cflags"]
        options["cflags"] = f"{flags} -fno-finite-math-only"
        try:
            return call(*values)
        finally:
            options["cflags"] = flags

    return with_flag
