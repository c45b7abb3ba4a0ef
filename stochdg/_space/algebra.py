"""Small symbolic tools on UFL expressions."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .evaluation.inputs import integrands, terminals
from .evaluation.lowering import expanded


def partial(expression: Any, symbol: Any) -> Any:
    """The derivative with respect to the value of a Function."""
    return expanded(ufl.diff(expression, symbol))


def is_zero(expression: Any) -> bool:
    return expression is None or isinstance(expression, classes.Zero)


def varies_in_space(expression: Any) -> bool:
    return any(isinstance(part, fd.Function | classes.GeometricQuantity) for part in terminals(expression))


def gradient(expression: Any, dim: int) -> Any:
    """`ufl.grad`, also of constants, from which UFL cannot tell the dimension."""
    return expanded(ufl.grad(expression)) if varies_in_space(expression) else ufl.zero(*expression.ufl_shape, dim)


def has_derivative_of(expression: Any, symbol: Any) -> bool:
    nodes = unique_post_traversal(expanded(expression))
    return any(isinstance(node, classes.Grad) and node.ufl_operands[0] == symbol for node in nodes)


def balanced_sum(terms: Sequence[Any]) -> Any:
    """A sum that stays shallow, since UFL recurses through expressions."""
    if len(terms) <= 1:
        return terms[0] if terms else ufl.zero()
    return balanced_sum(terms[: len(terms) // 2]) + balanced_sum(terms[len(terms) // 2 :])


def sum_of_forms(forms: Iterable[Any]) -> Any:
    return ufl.Form([integral for form in forms for integral in form.integrals() if not is_zero(integral.integrand())])


def brief(form_or_expression: Any, names: Mapping[Any, str]) -> str:
    """As text, unless that would be long: shared subexpressions are written out each time they occur."""
    texts = []
    for expression in integrands(form_or_expression):
        sizes: dict[Any, int] = {}
        for node in unique_post_traversal(expression):
            sizes[node] = 1 + sum(sizes[operand] for operand in node.ufl_operands)
        texts.append(str(expression) if sizes[expression] <= 500 else "(too long to show)")
    text = "; ".join(texts)
    for symbol, name in names.items():
        text = re.sub(re.escape(str(symbol)) + "(?![₀-₉])", name, text)
    return text


class Degree(NamedTuple):
    """A polynomial's degree or, if not `is_exact`, that of a polynomial that would approximate a function."""

    value: int
    is_exact: bool = True


def polynomial_degree(expression: Any, degree_of: Callable[[Any], int]) -> Degree:
    """`degree_of` gives the degree of each terminal."""
    found: dict[Any, Degree] = {}
    for node in unique_post_traversal(expression := expanded(expression)):
        if node._ufl_is_terminal_:
            found[node] = Degree(degree_of(node))
            continue
        values, exact = zip(*(found[operand] for operand in node.ufl_operands), strict=True)
        exponent = node.ufl_operands[-1]
        if isinstance(node, classes.Product):
            found[node] = Degree(sum(values), all(exact))
        elif isinstance(node, classes.Power) and _is_natural(exponent):
            found[node] = Degree(values[0] * int(exponent), all(exact))
        elif isinstance(node, classes.Division) and values[1]:
            found[node] = Degree(sum(values) + 2, False)
        elif isinstance(node, _NOT_POLYNOMIAL) and any(values):
            found[node] = Degree(max(values) + 2, False)
        else:
            found[node] = Degree(max(values), all(exact))
    return found[expression]


_NOT_POLYNOMIAL = (
    classes.Power, classes.MathFunction, classes.Atan2, classes.BesselFunction,
    classes.Abs, classes.MinValue, classes.MaxValue, classes.Condition,
)  # fmt: skip


def _is_natural(exponent: Any) -> bool:
    return isinstance(exponent, classes.RealValue) and exponent.value() >= 0 and float(exponent).is_integer()
