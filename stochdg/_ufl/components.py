"""The components of a tensor expression, each with only the symbols that it really holds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes

from .._base.types import Expression, Form
from .algebra import balanced_sum, is_zero, sum_of_forms
from .expanding import expanded
from .lookup import looked_up


def components(expression: Expression) -> np.ndarray:
    """An array of scalars with no free indices. UFL's own `expression[i]` keeps the other components inside."""
    unroll, expression = _Unrolling(), expanded(expression)
    found = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(expression.ufl_shape):
        found[index] = unroll(expression, index, {})
    return found


def form_of_component(form: Form, test: Any, index: int, scalar_test: Any) -> Form:
    """What a form in a vector test function does to one of its components."""
    unit = ufl.as_vector([scalar_test if place == index else 0 for place in range(len(test))])
    parts = [(part, expanded(ufl.replace(expanded(part.integrand()), {test: unit}))) for part in form.integrals()]
    return sum_of_forms([ufl.Form([part.reconstruct(components(integrand)[()]) for part, integrand in parts])])


class _Unrolling:
    def __init__(self) -> None:
        self._done: dict[tuple[Any, ...], Expression] = {}

    def __call__(self, node: Expression, component: tuple[int, ...], indices: Mapping[int, int]) -> Expression:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = id(node), component, *(indices[index] for index in free)
        if key not in self._done:
            self._done[key] = self._unrolled(node, component, indices)
        return self._done[key]

    def _unrolled(self, node: Expression, component: tuple[int, ...], indices: Mapping[int, int]) -> Expression:
        if isinstance(node, classes.Zero):
            return ufl.zero()
        if node._ufl_is_terminal_ or isinstance(node, classes.Grad):
            return node[component] if component else node
        first, last = node.ufl_operands[0], node.ufl_operands[-1]
        if isinstance(node, classes.Indexed):
            fixed = tuple(int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in last)
            return self(first, fixed, indices)
        if isinstance(node, classes.ComponentTensor):
            return self(first, (), {**indices, **{i.count(): value for i, value in zip(last, component, strict=True)}})
        if isinstance(node, classes.IndexSum):
            choices = ({**indices, node.index().count(): value} for value in range(node.dimension()))
            return balanced_sum([self(first, component, choice) for choice in choices])
        if isinstance(node, classes.ListTensor):
            return self(node.ufl_operands[component[0]], component[1:], indices)
        if isinstance(node, classes.Variable):
            return self(first, component, indices)
        if lookup := looked_up(node):
            return lookup[0].at(self(lookup[1], (), indices))
        is_condition = [isinstance(operand, classes.Condition) for operand in node.ufl_operands]
        operands = [
            self(operand, () if is_plain or not operand.ufl_shape else component, indices)
            for operand, is_plain in zip(node.ufl_operands, is_condition, strict=True)
        ]
        if isinstance(node, classes.Restricted) and isinstance(operands[0], classes.ConstantValue):
            return operands[0]
        if isinstance(node, classes.Conditional) and all(map(is_zero, operands[1:])):
            return ufl.zero()
        return node._ufl_expr_reconstruct_(*operands)
