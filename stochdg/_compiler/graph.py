"""A graph of scalar operations in which equal subexpressions are one node."""

from __future__ import annotations

import enum
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple


class Varies(enum.IntEnum):
    """What a value depends on, besides position."""

    NEVER = 0
    WITH_TIME = 1
    WITH_PATH = 2


class Trace(NamedTuple):
    """A reference derivative of one component of a function or test function, on one side."""

    symbol: Any
    component: int
    derivative: tuple[int, ...]
    side: int


@dataclass(frozen=True, eq=False)
class Node:
    """Leaves are "number", "constant", "array", "geometry", "random", "basis", "field" and "test".

    `data` says which.
    """

    op: str
    args: tuple[Node, ...]
    data: Any
    varies: Varies


class NotLinearError(ValueError):
    pass


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def _node(self, op: str, args: tuple[Node, ...], data: Hashable, varies: Varies) -> Node:
        return self._nodes.setdefault((op, args, data), Node(op, args, data, varies))

    def leaf(self, op: str, data: Hashable, varies: Varies = Varies.NEVER) -> Node:
        return self._node(op, (), data, varies)

    def number(self, value: float) -> Node:
        return self.leaf("number", float(value))

    def apply(self, op: str, *args: Node) -> Node:
        return self._node(op, args, None, max(arg.varies for arg in args))

    def copied(self, root: Node) -> Node:
        """From another graph."""
        found: dict[Node, Node] = {}
        for node in ordered([root]):
            found[node] = self._node(node.op, tuple(found[arg] for arg in node.args), node.data, node.varies)
        return found[root]

    def accumulate(self, where: Hashable, *args: Node) -> Node:
        """See `AccumulationWriter`."""
        return self._node("accumulate", args, where, Varies.WITH_PATH)

    def add(self, a: Node, b: Node) -> Node:
        """Common factors are taken out, such as a flux that each component of the normal multiplies."""
        if a.op == b.op == "number":
            return self.number(a.data + b.data)
        if self.zero in (a, b):
            return b if a is self.zero else a
        (first, x), (second, y) = self._parted(a), self._parted(b)
        if x is y and first.varies == second.varies < x.varies:
            return self.multiply(self.add(first, second), x)
        if first is second is not self.one and x.varies == y.varies:
            return self.multiply(first, self.apply("add", x, y))
        return self.apply("add", a, b)

    def _parted(self, node: Node) -> tuple[Node, Node]:
        """Into a factor that varies less than the node, and the rest."""
        is_scaled = node.op == "multiply" and node.args[0].varies < node.varies
        return (node.args[0], node.args[1]) if is_scaled else (self.one, node)

    def absolute(self, node: Node) -> Node:
        factor, rest = self._parted(node)
        size = self.apply("abs", rest)
        return size if factor is self.one else self.multiply(self.absolute(factor), size)

    def maximum(self, a: Node, b: Node) -> Node:
        (first, x), (second, y) = self._parted(a), self._parted(b)
        if first is second and first.op == "abs":
            return self.multiply(first, self.apply("max", x, y))
        return self.apply("max", a, b)

    def sum(self, terms: Iterable[Node]) -> Node:
        total = self.zero
        for term in terms:
            total = self.add(total, term)
        return total

    def multiply(self, a: Node, b: Node) -> Node:
        """Products are kept as (fixed x timed) x per-path, so that the costly part is as small as can be."""
        product = self.one
        for left, right in zip(self._factors(a), self._factors(b), strict=True):
            product = self._product(product, self._product(left, right))
        return product

    def _factors(self, node: Node) -> list[Node]:
        factors = [self.one] * len(Varies)
        while node.op == "multiply" and node.args[0].varies < node.varies:
            factors[node.varies] = node.args[1]
            node = node.args[0]
        factors[node.varies] = node
        return factors

    def _product(self, a: Node, b: Node) -> Node:
        if self.zero in (a, b):
            return self.zero
        if a.op == b.op == "number":
            return self.number(a.data * b.data)
        return b if a is self.one else a if b is self.one else self.apply("multiply", a, b)

    def divide(self, a: Node, b: Node) -> Node:
        if b.varies < a.varies:
            return self.multiply(self.apply("divide", self.one, b), a)
        return self.apply("divide", a, b)

    def power(self, base: Node, exponent: Node) -> Node:
        if exponent.op != "number" or not (2 * exponent.data).is_integer() or abs(exponent.data) > 64:
            return self.apply("pow", base, exponent)
        if exponent.data < 0:
            return self.divide(self.one, self.power(base, self.number(-exponent.data)))
        if exponent.data < 1:
            return self.apply("sqrt", base) if exponent.data else self.one
        if exponent.data == 1:
            return base
        half = max(exponent.data // 2, 1)
        return self.multiply(self.power(base, self.number(half)), self.power(base, self.number(exponent.data - half)))

    def where(self, condition: Node, a: Node, b: Node) -> Node:
        return a if a is b else self.apply("where", condition, a, b)

    def coefficients(self, root: Node, is_variable: Callable[[Node], bool]) -> dict[Node | None, Node]:
        """Write `root` as the sum of variable x coefficient, plus a remainder under the key None."""
        found: dict[Node, dict[Node | None, Node]] = {}
        for node in ordered([root]):
            parts = [found[arg] for arg in node.args]
            is_free = [part.keys() <= {None} for part in parts]
            keys = dict.fromkeys(key for part in parts for key in part)
            if is_variable(node):
                terms: dict[Node | None, Node] = {node: self.one}
            elif all(is_free):
                terms = {None: node}
            elif node.op == "add":
                terms = {key: self.add(*(part.get(key, self.zero) for part in parts)) for key in keys}
            elif node.op == "multiply" and any(is_free):
                factor, linear = (node.args[0], parts[1]) if is_free[0] else (node.args[1], parts[0])
                terms = {key: self.multiply(factor, term) for key, term in linear.items()}
            elif node.op == "divide" and is_free[1]:
                terms = {key: self.divide(term, node.args[1]) for key, term in parts[0].items()}
            elif node.op == "where" and is_free[0]:
                terms = {key: self.where(node.args[0], *(p.get(key, self.zero) for p in parts[1:])) for key in keys}
            else:
                raise NotLinearError(node.op)
            found[node] = {key: term for key, term in terms.items() if term is not self.zero}
        return found[root]

    def fixed_part(self, root: Node, is_variable: Callable[[Node], bool]) -> dict[Node | None, Node]:
        """The same, but for coefficients that never change. All else stays in the remainder."""
        found: dict[Node, dict[Node | None, Node]] = {}
        for node in ordered([root]):
            parts = [found[arg] for arg in node.args]
            found[node] = {node: self.one} if is_variable(node) else {None: node}
            if is_variable(node) or all(part.keys() == {None} for part in parts):
                continue
            if node.op == "add":
                keys = parts[0] | parts[1]
                found[node] = {key: self.add(*(part.get(key, self.zero) for part in parts)) for key in keys}
            elif node.op == "multiply" and not node.args[0].varies:
                found[node] = {key: self.multiply(node.args[0], term) for key, term in parts[1].items()}
        return found[root]

    def made_up(self, roots: list[Node]) -> list[Node]:
        """Fixed nodes that are zero only where these are so at all times and on all paths, and as uniform in space."""
        found: dict[Node, Node] = {}
        in_space: set[Node] = set()
        for node in ordered(roots):
            if node.op in ("geometry", "field") or not in_space.isdisjoint(node.args):
                in_space.add(node)
        for node in ordered(roots, stop=lambda node: not node.varies):
            parts = [found[arg] for arg in node.args] if node.varies else []
            anything = self.leaf("random", (len(found), node in in_space))
            if not node.varies:
                found[node] = node
            elif node.op in ("add", "multiply"):
                found[node] = getattr(self, node.op)(*parts)
            elif node.op == "where" and not node.args[0].varies:
                found[node] = self.where(*parts)
            elif node.op == "where":
                found[node] = self.add(parts[1], self.multiply(anything, parts[2]))
            else:
                found[node] = self.multiply(anything, parts[0]) if node.op == "divide" else anything
        return [found[root] for root in roots]


def ordered(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> Iterator[Node]:
    """Each node once, after its arguments. The arguments of nodes where `stop` holds are left out."""
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not stop(node):
                stack.extend((arg, False) for arg in reversed(node.args))
