"""Small symbolic tools on UFL expressions."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.types import Expression, Form, Symbol
from .expanding import expanded
from .inputs import integrands, terminals


def partial(expression: Expression, symbol: Symbol) -> Expression:
    """The derivative with respect to the value of a Function."""
    return expanded(ufl.diff(expression, symbol))


def is_zero(expression: Expression | None) -> bool:
    return expression is None or isinstance(expression, classes.Zero)


def is_valued(node: Expression) -> bool:
    return not isinstance(node, classes.Condition | classes.MultiIndex | classes.Label)


def is_scalar(node: Expression) -> bool:
    """Whether a node stands for one number at each point."""
    return is_valued(node) and not node.ufl_shape and not node.ufl_free_indices


def rewritten(expression: Expression, rule: Callable[[Any, list[Any]], Any]) -> Expression:
    """From the leaves up. `rule(node, new operands)` gives a node's replacement, or None to keep it."""
    found: dict[Any, Any] = {}
    for node in unique_post_traversal(expression):
        operands = [found[operand] for operand in node.ufl_operands]
        if (new := rule(node, operands)) is None:
            is_same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
            new = node if is_same else node._ufl_expr_reconstruct_(*operands)
        found[node] = new
    return found[expression]


def singular_operand(node: Expression, operands: Sequence[Expression]) -> int | None:
    """The place of the one at whose zero a root, a logarithm or a quotient is singular."""
    if isinstance(node, classes.Power):
        return None if _is_natural(operands[1]) else 0
    return len(operands) - 1 if isinstance(node, classes.Sqrt | classes.Ln | classes.Division) else None


def guarded(node: Expression, operands: Sequence[Expression], place: int) -> Expression:
    """That operation, but zero where it is singular.

    The operand is guarded as well, since Firedrake multiplies out both branches of a conditional.
    """
    may_be_negative = isinstance(node, classes.Division)
    if isinstance(node, classes.Power):
        may_be_negative = not isinstance(operands[1], classes.RealValue) or float(operands[1]).is_integer()
    is_regular = ufl.gt(abs(operands[place]) if may_be_negative else operands[place], 1e-100)
    safe = [*operands[:place], ufl.conditional(is_regular, operands[place], 1.0), *operands[place + 1 :]]
    value = node._ufl_expr_reconstruct_(*safe)
    return ufl.conditional(is_regular, value, 0 * value)


def differentiable(expression: Form | Expression) -> Form | Expression:
    """For taking derivatives: they are zero, not 0 x infinity, where a root or a quotient is singular."""

    def rule(node: Expression, operands: list[Expression]) -> Expression | None:
        if (place := singular_operand(node, operands)) is None:
            return None
        varies = any(
            isinstance(one, classes.Coefficient | classes.SpatialCoordinate) for one in terminals(operands[place])
        )
        return guarded(node, operands, place) if varies else None

    if isinstance(expression, ufl.Form):
        return ufl.Form([part.reconstruct(differentiable(part.integrand())) for part in expression.integrals()])
    return rewritten(expanded(expression), rule)


def _radicands(expression: Expression, symbol: Symbol) -> Iterator[Any]:
    for node in unique_post_traversal(expression):
        exponent = node.ufl_operands[1] if isinstance(node, classes.Power) else None
        is_low = exponent is not None and (not isinstance(exponent, classes.RealValue) or 0 < float(exponent) < 1)
        if (is_low or isinstance(node, classes.Sqrt)) and symbol in terminals(node.ufl_operands[0]):
            yield node.ufl_operands[0]


def has_root_of(expression: Expression, symbol: Symbol) -> bool:
    """Whether it takes a power between 0 and 1 of something that holds the symbol."""
    return next(_radicands(expression, symbol), None) is not None


def has_steep_root_of(expression: Expression, symbol: Symbol) -> bool:
    """The same, unless that something plainly stays above zero, as 1 + u^2 does."""
    return any(lower_bound(radicand) <= 0 for radicand in _radicands(expression, symbol))


def lower_bound(node: Expression) -> float:
    """A lower bound that the form of an expression shows."""
    operands = node.ufl_operands
    if isinstance(node, classes.RealValue | classes.Zero | fd.Constant) and not node.ufl_shape:
        return float(node)
    if isinstance(node, classes.Sum | classes.MaxValue):
        return (sum if isinstance(node, classes.Sum) else max)(map(lower_bound, operands))
    is_square = isinstance(node, classes.Product | classes.Dot | classes.Inner) and operands[0] == operands[1]
    is_even = isinstance(node, classes.Power) and _is_natural(operands[1]) and int(operands[1]) % 2 == 0
    if is_square or is_even or isinstance(node, classes.Abs | classes.Exp | classes.Sqrt):
        return 0.0
    if isinstance(node, classes.Product | classes.Division) and min(floors := list(map(lower_bound, operands))) >= 0:
        if isinstance(node, classes.Product):
            return floors[0] * floors[1]
        return floors[0] / floors[1] if isinstance(operands[1], classes.RealValue) else 0.0
    return -1.0 if isinstance(node, classes.Sin | classes.Cos | classes.Tanh) else -np.inf


def comparisons(condition: Expression) -> Iterator[Any]:
    """Those that And, Or and Not have joined."""
    if isinstance(condition.ufl_operands[0], classes.Condition):
        for part in condition.ufl_operands:
            yield from comparisons(part)
    else:
        yield condition


def depth(expression: Expression) -> int:
    found: dict[int, int] = {}
    stack = [expression]
    while stack:
        if missing := [operand for operand in stack[-1].ufl_operands if id(operand) not in found]:
            stack += missing
        else:
            node = stack.pop()
            found[id(node)] = 1 + max((found[id(operand)] for operand in node.ufl_operands), default=0)
    return found[id(expression)]


def with_balanced_sums(expression: Expression) -> Expression:
    uses = Counter(operand for node in unique_post_traversal(expression) for operand in node.ufl_operands)
    terms: dict[Any, list[Any]] = {}

    def regrouped(node: Expression, operands: list[Expression]) -> Expression | None:
        is_sum = isinstance(node, classes.Sum)
        # A sum that is used once is handed on as a list, and added up where the list ends.
        lists = [terms.pop(old, [new]) for old, new in zip(node.ufl_operands, operands, strict=True)]
        if not is_sum:
            return node._ufl_expr_reconstruct_(*map(balanced_sum, lists)) if lists else None
        if uses[node] != 1:
            return balanced_sum(lists[0] + lists[1])
        terms[node] = lists[0] + lists[1]
        return node

    return rewritten(expression, regrouped)


def varies_in_space(expression: Expression) -> bool:
    return any(isinstance(part, fd.Function | classes.GeometricQuantity) for part in terminals(expression))


def needs_facets(expression: Expression) -> bool:
    return any(isinstance(part, classes.GeometricFacetQuantity) for part in terminals(expression))


def with_test_as_one(integrand: Expression) -> Expression:
    """With ones for the test function and its derivatives, which leaves what is undefined so."""

    def ones(node: Expression, _: list[Expression]) -> Expression | None:
        terminal = node
        while isinstance(terminal, classes.Grad | classes.Restricted):
            terminal = terminal.ufl_operands[0]
        return fd.Constant(np.ones(node.ufl_shape)) if isinstance(terminal, classes.Argument) else None

    return rewritten(expanded(integrand), ones)


def gradient(expression: Expression, dim: int) -> Expression:
    """`ufl.grad`, also of constants, from which UFL cannot tell the dimension."""
    return expanded(ufl.grad(expression)) if varies_in_space(expression) else ufl.zero(*expression.ufl_shape, dim)


def derivative_order(expression: Form | Expression, symbol: Symbol) -> int:
    """The highest derivative in space that is taken of a Function."""
    orders = {symbol: 0}
    for part in integrands(expression):
        for node in unique_post_traversal(expanded(part)):
            if isinstance(node, classes.Grad | classes.Restricted) and node.ufl_operands[0] in orders:
                orders[node] = orders[node.ufl_operands[0]] + isinstance(node, classes.Grad)
    return max(orders.values())


def has_derivative_of(expression: Expression, symbol: Symbol) -> bool:
    return derivative_order(expression, symbol) > 0


def balanced_sum(terms: Sequence[Expression]) -> Expression:
    """A sum that stays shallow, since UFL recurses through expressions."""
    if len(terms) <= 1:
        return terms[0] if terms else ufl.zero()
    return balanced_sum(terms[: len(terms) // 2]) + balanced_sum(terms[len(terms) // 2 :])


def sum_of_forms(forms: Iterable[Form]) -> Form:
    return ufl.Form([integral for form in forms for integral in form.integrals() if not is_zero(integral.integrand())])


def replaced(form_or_expression: Form | Expression, values: Mapping[Any, Any]) -> Form | Expression:
    """`ufl.replace`, which leaves alone what holds none of the symbols."""
    is_held = not values.keys().isdisjoint(terminals(form_or_expression))
    return ufl.replace(form_or_expression, values) if is_held else form_or_expression


def brief(form_or_expression: Form | Expression, names: Mapping[Any, str]) -> str:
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


def polynomial_degree(expression: Expression, degree_of: Callable[[Any], int]) -> Degree:
    """`degree_of` gives the degree of each terminal."""
    return polynomial_degrees(expression := expanded(expression), degree_of)[expression]


def polynomial_degrees(expression: Expression, degree_of: Callable[[Any], int]) -> dict[Any, Degree]:
    """Of every node of an expanded expression."""
    found: dict[Any, Degree] = {}
    for node in unique_post_traversal(expression):
        if node._ufl_is_terminal_:
            found[node] = Degree(degree_of(node))
            continue
        values, exact = zip(*(found[operand] for operand in node.ufl_operands), strict=True)
        exponent = node.ufl_operands[-1]
        if isinstance(node, classes.Product):
            found[node] = Degree(sum(values), all(exact))
        elif isinstance(node, classes.Power) and _is_natural(exponent):
            found[node] = Degree(values[0] * int(exponent), all(exact))
        elif is_no_polynomial(node, found):
            found[node] = Degree(2 + (sum(values) if isinstance(node, classes.Division) else max(values)), False)
        else:
            found[node] = Degree(max(values), all(exact))
    return found


def is_no_polynomial(node: Expression, degrees: Mapping[Any, Degree]) -> bool:
    """Whether this operation itself is what makes it none, given the degrees of its operands."""
    if isinstance(node, classes.Power) and _is_natural(node.ufl_operands[1]):
        return False
    operands = node.ufl_operands[isinstance(node, classes.Division) :]
    return isinstance(node, _NOT_POLYNOMIAL) and any(degrees[operand].value for operand in operands)


_NOT_POLYNOMIAL = (
    classes.Power, classes.MathFunction, classes.Atan2, classes.BesselFunction,
    classes.Abs, classes.MinValue, classes.MaxValue, classes.Condition, classes.Division,
)  # fmt: skip


def _is_natural(exponent: Expression) -> bool:
    return isinstance(exponent, classes.RealValue) and exponent.value() >= 0 and float(exponent).is_integer()
