"""The parts of an integral that need not be worked out for every path at every step, but for a number as a factor.

A source that a Parameter places is k times a part that each path keeps. One that moves in time is alike on all paths.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .._base.types import Symbol
from .graph import Graph, Node, ordered
from .integrals import Integral

# Each costs a vector.
_MOST_FACTORS = 4


class _Traits(NamedTuple):
    is_in_space: bool
    # Whether it holds symbols that a hoisted part may not hold, and ones that it may.
    has_others: bool
    has_allowed: bool
    # Whether it holds more than sums and products of the latter with what varies in space.
    is_costly: bool


def _symbol(node: Node) -> Symbol | None:
    """That of a leaf that varies."""
    return None if node.args or not node.varies else node.data.symbol if node.op == "field" else node.data[0]


def varying_in(integral: Integral) -> list[Symbol]:
    symbols = map(_symbol, ordered(integral.terms.values()))
    return list(dict.fromkeys(symbol for symbol in symbols if symbol is not None))


def _traits(roots: Iterable[Node], is_allowed: Callable[[Symbol], bool]) -> dict[Node, _Traits]:
    found: dict[Node, _Traits] = {}
    for node in ordered(roots):
        if not node.args:
            allowed = bool(node.varies) and is_allowed(_symbol(node))
            is_in_space = node.op not in ("number", "constant", "array")
            found[node] = _Traits(is_in_space, bool(node.varies) and not allowed, allowed, False)
            continue
        below = _Traits(*map(any, zip(*(found[arg] for arg in node.args), strict=True)))
        is_costly = (
            below.is_in_space and below.has_allowed and not below.has_others and node.op not in ("add", "multiply")
        )
        found[node] = below._replace(is_costly=below.is_costly or is_costly)
    return found


def _expanded(graph: Graph, node: Node, parts: list[dict[Node | None, Node]]) -> dict[Node | None, Node]:
    """Of a sum or a product, from the parts of its operands."""
    pairs = [*parts[0].items(), *parts[1].items()]
    if node.op == "multiply":
        pairs = [
            (graph.multiply(a, b), graph.multiply(x, y))
            if a and b
            else (None, graph.multiply(graph.multiply(a or graph.one, x), graph.multiply(b or graph.one, y)))
            for a, x in parts[0].items()
            for b, y in parts[1].items()
        ]
    found = defaultdict[Node | None, Node](lambda: graph.zero)
    for factor, part in pairs:
        found[factor] = graph.add(found[factor], part)
    return dict(found)


def hoisted(integral: Integral, is_allowed: Callable[[Symbol], bool]) -> tuple[dict[Node, Integral], Integral]:
    """The costly parts whose varying symbols are all allowed, by their factors; and all that is left."""
    graph, traits = integral.graph, _traits(integral.terms.values(), is_allowed)
    if integral.patch.on_facets or not any(traits[term].is_costly for term in integral.terms.values()):
        return {}, integral
    # Each node as a sum of factors, which do not vary in space, times such parts; and a rest under the key None.
    parts: dict[Node, dict[Node | None, Node]] = {}
    for node, (is_in_space, has_others, _, is_costly) in traits.items():
        parts[node] = {graph.one: node} if not has_others else {None: node} if is_in_space else {node: graph.one}
        if has_others and is_in_space and node.op in ("add", "multiply"):
            found = _expanded(graph, node, [parts[arg] for arg in node.args])
            if len(found) <= _MOST_FACTORS + 1 and (is_costly or None not in found):
                parts[node] = found
    kept, rest = defaultdict[Node, dict[Node | None, Node]](dict), dict[Node | None, Node]()
    for test, term in integral.terms.items():
        for factor, part in (parts[term] if traits[term].is_costly else {None: term}).items():
            if factor and _traits([part], is_allowed)[part].is_costly:
                kept[factor][test] = part
            else:
                rest[test] = graph.add(rest.get(test, graph.zero), graph.multiply(factor or graph.one, part))
    if not 0 < len(kept) <= _MOST_FACTORS:
        return {}, integral
    integrals = {factor: dataclasses.replace(integral, terms=terms) for factor, terms in kept.items()}
    return integrals, dataclasses.replace(integral, terms=rest)
