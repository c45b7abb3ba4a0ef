"""UFL with its tensors and indices written out, so that each node is one number.

The *leaves* of such an expression are numbers, entries of a Table, and components of a symbol or of its derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import classes

from .._base.types import Expression
from . import algebra
from .lookup import Entries, looked_up

Component = tuple[int, ...]


class Leaf(NamedTuple):
    """`component` goes on with the directions of its derivatives."""

    symbol: Any
    component: Component
    side: str | None

    @classmethod
    def of(cls, node: Expression) -> Leaf:
        """For a Table's entry, the symbol is its array."""
        if lookup := looked_up(node):
            return cls(lookup[0], (), None)
        component, side = Component(), None
        while not node._ufl_is_terminal_:
            side = node.side() if isinstance(node, classes.Restricted) else side
            component = tuple(map(int, node.ufl_operands[1])) if isinstance(node, classes.Indexed) else component
            node = node.ufl_operands[0]
        return cls(node, component, side)

    def on(self, symbol: Any) -> Expression:
        """The same part of another symbol of this shape."""
        is_everywhere = isinstance(symbol, fd.Constant | classes.ConstantValue)
        for _ in range(len(self.component) - len(symbol.ufl_shape)):
            symbol = ufl.grad(symbol)
        part = symbol[self.component] if self.component else symbol
        return part if is_everywhere or self.side is None or algebra.is_zero(part) else part(self.side)


def is_leaf(node: Expression) -> bool:
    return node._ufl_is_terminal_ or isinstance(node, classes.Indexed | classes.Restricted) or bool(looked_up(node))


def operands(node: Expression) -> tuple[Expression, ...]:
    """An entry's operand is its index."""
    if lookup := looked_up(node):
        return lookup[1:]
    return () if is_leaf(node) else node.ufl_operands


def nodes_of(roots: Iterable[Expression], below: Callable[[Any], Iterable[Any]] = operands) -> Iterator[Expression]:
    """Each once, after those below it."""
    seen, stack = set(), [(root, False) for root in roots]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((one, False) for one in below(node))]


def holding(
    root: Expression, is_wanted: Callable[[Any], bool], below: Callable[[Any], Iterable[Any]] = operands
) -> set[Expression]:
    """The nodes that hold a symbol that is wanted."""
    found: set[Expression] = set()
    for node in nodes_of([root], below):
        if (is_leaf(node) and is_wanted(Leaf.of(node).symbol)) or not found.isdisjoint(below(node)):
            found.add(node)
    return found


def written_out(expression: Expression, others: Mapping[Any, Any] | None = None, *, guards: bool = True) -> Expression:
    """Of a scalar, with `others` in the place of some symbols. With `guards`, no root or quotient is singular."""
    return _Writer(others or {}, guards).scalar(algebra.expanded(ufl.as_ufl(expression)), (), {}, None)


class _Writer:
    def __init__(self, others: Mapping[Any, Any], guards: bool) -> None:
        self._others, self._guards = others, guards
        self._done: dict[tuple[Any, ...], Expression] = {}
        self._entries: dict[tuple[Entries, Expression], Expression] = {}

    def scalar(self, o: Expression, component: Component, indices: Mapping[int, int], side: str | None) -> Expression:
        free = () if isinstance(o, classes.Condition) else o.ufl_free_indices
        if (key := (id(o), component, side, *(indices[index] for index in free))) not in self._done:
            self._done[key] = self._written(o, component, indices, side)
        return self._done[key]

    def _written(self, o: Expression, component: Component, indices: Mapping[int, int], side: str | None) -> Expression:
        if isinstance(o, classes.Zero):
            return ufl.zero()
        if o._ufl_is_terminal_ or isinstance(o, classes.Grad):
            symbol, _, own_side = Leaf.of(o)
            return Leaf(symbol, component, own_side or side).on(self._others.get(symbol, symbol))
        first, last = o.ufl_operands[0], o.ufl_operands[-1]
        if isinstance(o, classes.Indexed):
            fixed = tuple(int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in last)
            return self.scalar(first, fixed, indices, side)
        if isinstance(o, classes.ComponentTensor):
            bound = {index.count(): value for index, value in zip(last, component, strict=True)}
            return self.scalar(first, (), {**indices, **bound}, side)
        if isinstance(o, classes.IndexSum):
            choices = ({**indices, o.index().count(): value} for value in range(o.dimension()))
            return algebra.balanced_sum([self.scalar(first, component, choice, side) for choice in choices])
        if isinstance(o, classes.ListTensor):
            return self.scalar(o.ufl_operands[component[0]], component[1:], indices, side)
        if isinstance(o, classes.Restricted):
            return self.scalar(first, component, indices, o.side())
        if isinstance(o, classes.Variable | classes.Conj | classes.Real):
            return self.scalar(first, component, indices, side)
        if lookup := looked_up(o):
            key = lookup[0], self.scalar(lookup[1], (), indices, side)
            return self._entries[key] if key in self._entries else self._entries.setdefault(key, key[0].at(key[1]))
        parts = [
            self.scalar(one, () if isinstance(one, classes.Condition) else component, indices, side)
            for one in o.ufl_operands
        ]
        return self._guarded(o, parts) if self._guards else o._ufl_expr_reconstruct_(*parts)

    @staticmethod
    def _guarded(o: Expression, parts: list[Expression]) -> Expression:
        if isinstance(o, classes.Division) and not isinstance(parts[1], classes.RealValue):
            # As a product, it stays plainly linear in its numerator.
            return parts[0] * algebra.guarded(o, [ufl.as_ufl(1.0), parts[1]], 1)
        place = algebra.singular_operand(o, parts)
        if place is None or isinstance(parts[place], classes.RealValue):
            return o._ufl_expr_reconstruct_(*parts)
        return algebra.guarded(o, parts, place)
