"""Write the C kernel of one integral.

Whatever is the same for all paths and times, geometry and the user's Functions among it, is
left out of the kernel and passed in as tables. So the code depends on a form's structure alone,
and a new mesh size, step or constant compiles nothing.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.types import Symbol
from .._base.unique_rows import unique_rows
from .._mesh.cells import Basis
from .._mesh.scattered import Scattered
from .graph import Node, Trace, Varies, ordered
from .integrals import Integral

_INFIX = {"add": "+", "multiply": "*", "divide": "/"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_IN_HEADER = ("abs", "min", "max")
# Loops over points are unrolled up to this many operations, which keeps their values in registers.
_UNROLLED_OPERATIONS = 600


def fixed_nodes(integral: Integral) -> list[Node]:
    """The largest subexpressions that never change; and at scattered points, the bases of the fields."""
    nodes = list(ordered(integral.terms.values(), stop=_is_fixed))
    fields = [node for node in nodes if node.op == "field" and node.varies and isinstance(integral.patch, Scattered)]
    return [*filter(_is_fixed, nodes), *dict.fromkeys(_basis_node(integral, node.data) for node in fields)]


def _basis_node(integral: Integral, trace: Trace) -> Node:
    return integral.graph.leaf("basis", (trace.symbol, trace.derivative))


def _is_fixed(node: Node) -> bool:
    return node.varies == Varies.NEVER


class KernelWriter:
    """`shapes` gives the shape of each fixed node's values. `result` is "store", "add", "sum" or "max";
    or "each", for a row at each point.

    `symbols` are the vectors that the kernel reads, after the one that it writes.
    If `is_scaled`, each row of the result is multiplied by its entry in `scales`.
    """

    # The C types of the vectors' rows and of an entity's own row.
    _OF_VECTORS, _OF_OWN = "lanes", "double"

    def __init__(
        self, integral: Integral, shapes: Mapping[Node, tuple[int, ...]], result: str, *, is_scaled: bool
    ) -> None:
        self._is_scaled = is_scaled
        self._integral, self._shapes, self._result = integral, shapes, result
        self._points = integral.patch.points
        self.symbols: list[Any] = []
        self._index_slots: dict[tuple[Basis, int], Any] = {}
        self._shared = [node for node, shape in shapes.items() if shape[0] == 1]
        self._own = [node for node, shape in shapes.items() if shape[0] != 1]
        self.math_functions: dict[str, int] = {}
        self._offsets = {
            node: offset
            for nodes in (self._shared, self._own)
            for node, offset in zip(nodes, itertools.accumulate((shapes[n][1] for n in nodes), initial=0), strict=False)
        }
        # What fills all lanes.
        self._wide: set[Node] = set(self._own if self._OF_OWN == "lanes" else ())
        # The longest chain of calls to mathematical functions, or of look-ups, behind each node.
        self._calls_in_a_row: dict[Node, int] = {}
        self._numbers = itertools.count()
        self._names: dict[Node, str] = {}
        # What is the same at all points is worked out once, before the loop over the entities.
        self._uniform: set[Node] = set()
        self._nodal_values: dict[tuple[Any, int, int], str] = {}
        # Arrays that have been worked out, by what from.
        self._arrays: dict[tuple[str, int, bytes], str] = {}
        self._sections: dict[str, list[str]] = defaultdict(list)
        self._write_terms()

    def source(self, name: str) -> str:
        section = {key: "\n".join(lines) for key, lines in self._sections.items()}
        text = defaultdict(str, section)
        own_row = f"(long)places[e] * {sum(self._shapes[node][1] for node in self._own)}" if self._own else 0
        is_reduction = self._result in ("sum", "max")
        return f"""
void {name}(long groups, long entities, {self._OF_VECTORS} *const *vectors, const long *strides,
        const int *restrict indices, const double *restrict scales,
        const double *restrict shared, const double *restrict tables, const int *restrict places) {{
{text["call"]}
for (long g = 0; g < groups; g++) {{
{self._OF_VECTORS} *restrict out = vectors[0] + g * strides[0];
{f"lanes total = {self._start()};" if is_reduction else ""}
{text["group"]}
for (long e = 0; e < entities; e++) {{
const {self._OF_OWN} *own = (const {self._OF_OWN} *)tables + {own_row};
const int *index = indices + e * {self._offset(None)};
{text["gather"]}
{self._loop_over_points()}
{text["scatter"]}
}}
{self._reduced() if is_reduction else text["totals"]}
}}
}}
"""

    def _loop_over_points(self) -> str:
        lines, points = self._sections["point"], len(self._points)
        if points > 1 and max(self._calls_in_a_row.values(), default=0) > 1 and len(lines) <= _UNROLLED_OPERATIONS:
            return _side_by_side(lines, points)
        unroll = points if points * len(lines) <= _UNROLLED_OPERATIONS else 1
        return "\n".join([f"#pragma GCC unroll {unroll}", f"for (int q = 0; q < {points}; q++) {{", *lines, "}"])

    def index(self) -> np.ndarray:
        patch = self._integral.patch
        nodes = [patch.nodes(space, side) for (_, side), space in self._index_slots.items()]
        return np.concatenate([np.empty((patch.size, 0), dtype=np.int32), *nodes], axis=1, dtype=np.int32).copy("C")

    def tables(self, values: Mapping[Node, np.ndarray]) -> list[np.ndarray]:
        """The array that all entities share, their own rows, and each one's place among those."""
        shared, own = (
            np.concatenate([values[node] for node in nodes] or [np.zeros((1, 1))], axis=1, dtype=float)
            for nodes in (self._shared, self._own)
        )
        return [np.ascontiguousarray(shared), *unique_rows(self._by_entity(own) if self._own else own)]

    def _by_entity(self, own: np.ndarray) -> np.ndarray:
        return own

    def _start(self) -> str:
        return "*out"

    def _reduced(self) -> str:
        return "*out = total;"

    def _counted(self, term: str) -> str:
        return term

    def _declare(self, section: str, template: str) -> str:
        name = f"a{next(self._numbers)}"
        self._sections[section].append(template.replace("@", name))
        return name

    def _name_nodes(self) -> None:
        for node in ordered(self._integral.terms.values(), stop=_is_fixed):
            if node.varies == Varies.WITH_PATH or (node.varies and not self._wide.isdisjoint(node.args)):
                self._wide.add(node)
            self._names[node] = (
                self._fixed(node) if _is_fixed(node) else self._operation(node) if node.args else self._leaf(node)
            )

    def _write_terms(self) -> None:
        self._name_nodes()
        terms = self._integral.terms
        if self._result == "each":
            self._sections["point"].append(f"out[e * {len(self._points)} + q] = {self._vector(terms[None])};")
            return
        if None in terms:
            value = self._counted(self._vector(terms[None]))
            if self._result == "sum":
                self._sections["point"].append(f"total = total + {value};")
                return
            # Each entity has its own, so that it need not wait for those before it.
            best = self._declare("gather", "lanes @ = splat(-INFINITY);")
            self._sections["point"].append(f"{best} = running_max({best}, {value});")
            self._sections["scatter"].append(f"total = running_max(total, {best});")
            return
        by_destination = defaultdict(list)
        for test, term in terms.items():
            assert test is not None
            weighted = self._declare("gather", f"lanes @[{len(self._points)}];")
            self._sections["point"].append(f"{weighted}[q] = {self._vector(term)};")
            by_destination[test.data.component, test.data.side].append((test.data, weighted))
        self._scatter({parts[0][0]: self._tested(parts) for parts in by_destination.values()})

    def _fixed(self, node: Node) -> str:
        entities, points = self._shapes[node]
        if node.op == "array" or (entities, points) == (1, 1):
            self._uniform.add(node)
        if node.op == "array":
            return f"(shared + {self._offsets[node]})"
        place = f"{'shared' if entities == 1 else 'own'}[{self._offsets[node]}{' + q' if points > 1 else ''}]"
        section, kind = ("call", "double") if entities == 1 else ("gather", self._OF_OWN)
        return place if points > 1 else self._declare(section, f"const {kind} @ = {place};")

    def _pointer(self, symbol: Symbol) -> str:
        if symbol not in self.symbols:
            self.symbols.append(symbol)
            slot = len(self.symbols)
            self._sections["group"].append(
                f"const {self._OF_VECTORS} *restrict in{slot} = vectors[{slot}] + g * strides[{slot}];"
            )
        return f"in{self.symbols.index(symbol) + 1}"

    def _leaf(self, node: Node) -> str:
        if node.op == "constant":
            symbol, component = node.data
            self._uniform.add(node)
            if node.varies == Varies.WITH_TIME:
                return self._declare("group", f"const double @ = *(const double *){self._pointer(symbol)};")
            return self._declare("group", f"const lanes @ = {self._pointer(symbol)}[{component}] - splat(0);")
        trace: Trace = node.data
        basis = self._slot(trace)[0]
        key = trace.symbol, trace.component, trace.side
        if key not in self._nodal_values:
            load = f"lanes @[{basis.size}]; for (int i = 0; i < {basis.size}; i++) @[i] = {self._at_node(trace)};"
            self._nodal_values[key] = self._declare("gather", load)
        if isinstance(self._integral.patch, Scattered):
            table = _basis_node(self._integral, trace)
            weights = f"{'shared' if table in self._shared else 'own'} + {self._offsets[table]}"
            return self._declare(
                "point", f"const lanes @ = weighted({basis.size}, {weights}, {self._nodal_values[key]});"
            )
        return f"{self._contract('gather', self._nodal_values[key], basis.factors(self._points, trace.derivative))}[q]"

    def _slot(self, trace: Trace) -> tuple[Basis, int]:
        space = trace.symbol.function_space()
        slot = self._integral.patch.grid.basis(space), trace.side
        self._index_slots.setdefault(slot, space)
        return slot

    def _offset(self, slot: tuple[Basis, int] | None) -> int:
        """In an entity's row of the index; for None, its length."""
        return sum(basis.size for basis, _ in itertools.takewhile(lambda other: other != slot, self._index_slots))

    def _row(self, trace: Trace) -> str:
        """C for the vector's row that holds node i."""
        step = trace.symbol.function_space().block_size
        return f"(long)index[{self._offset(self._slot(trace))} + i] * {step} + {trace.component}"

    def _at_node(self, trace: Trace) -> str:
        return f"{self._pointer(trace.symbol)}[{self._row(trace)}]"

    def _contract(self, section: str, array: str, factors: list[np.ndarray]) -> str:
        """Apply a Kronecker product one factor at a time, those that shrink the array first."""
        shape = [factor.shape[1] for factor in factors]
        for axis in sorted(range(len(factors)), key=lambda axis: len(factors[axis]) - shape[axis]):
            factor = factors[axis]
            rows, columns = factor.shape
            shape[axis] = rows
            if rows == columns and np.allclose(factor, np.eye(rows), rtol=0, atol=1e-14):
                continue
            key = array, axis, factor.tobytes()
            if key not in self._arrays:
                table = self._declare(
                    "call", f"static const double @[] = {{{', '.join(map(float.hex, factor.ravel()))}}};"
                )
                sizes = f"{math.prod(shape[:axis])}, {rows}, {columns}, {math.prod(shape[axis + 1 :])}"
                call = f"lanes @[{math.prod(shape)}]; contract({sizes}, {table}, {array}, @);"
                self._arrays[key] = self._declare(section, call)
            array = self._arrays[key]
        return array

    def _tested(self, parts: list[tuple[Trace, str]]) -> str:
        """C for the sum of the terms at the basis function i."""
        basis = self._slot(parts[0][0])[0]
        arrays = [
            self._contract("scatter", weighted, [factor.T for factor in basis.factors(self._points, trace.derivative)])
            for trace, weighted in parts
        ]
        return " + ".join(f"{array}[i]" for array in arrays)

    def _scatter(self, totals: dict[Trace, str]) -> None:
        assign = "=" if self._result == "store" else "+="
        for test, total in totals.items():
            row, size = self._row(test), self._slot(test)[0].size
            scaled = f"scales[{row}] * ({total})" if self._is_scaled else total
            self._sections["scatter"].append(f"for (int i = 0; i < {size}; i++) out[{row}] {assign} {scaled};")

    def _vector(self, node: Node) -> str:
        return self._names[node] if node in self._wide else f"splat({self._names[node]})"

    def _mask(self, node: Node) -> str:
        return self._names[node] if node in self._wide and node.varies else f"({self._vector(node)} != splat(0))"

    def _operation(self, node: Node) -> str:
        op, names = node.op, [self._names[arg] for arg in node.args]
        section = "point"
        if self._uniform.issuperset(node.args):
            section = "group"
            self._uniform.add(node)
        if node not in self._wide:
            return self._declare(section, f"const double @ = {_scalar_code(op, names)};")
        kind, self._calls_in_a_row[node] = "lanes", max(self._calls_in_a_row.get(arg, 0) for arg in node.args)
        if op in _INFIX:
            code = f" {_INFIX[op]} ".join(names)
        elif op in _COMPARISONS:
            kind, code = "mask", f" {op} ".join(map(self._vector, node.args))
        elif op in ("and", "or"):
            kind, code = "mask", (" & " if op == "and" else " | ").join(map(self._mask, node.args))
        elif op == "not":
            kind, code = "mask", f"{names[0]} == 0"
        elif op == "entry":
            code = f"lanes_entry({names[0]}, {names[1]})"
            self._calls_in_a_row[node] += section == "point"
        elif op == "where":
            code = f"pick({self._mask(node.args[0])}, {self._vector(node.args[1])}, {self._vector(node.args[2])})"
        else:
            if op not in _IN_HEADER:
                self.math_functions[op] = len(node.args)
                self._calls_in_a_row[node] += section == "point"
            code = f"lanes_{op}({', '.join(map(self._vector, node.args))})"
        return self._declare(section, f"const {kind} @ = {code};")


def _side_by_side(lines: list[str], points: int) -> str:
    """Each operation for several points in turn. At one point, a call would wait for the result of the one before."""
    count = min(range(min(points, 4), min(points, 6) + 1), key=lambda count: -points % count)
    declared = [re.match(r"const (\w+) (a\d+) = ", line) for line in lines]
    names, code = (
        {found[2] for found in declared if found},
        [f"for (int first = 0; first < {points}; first += {count}) {{"],
    )
    for line, found in zip(lines, declared, strict=True):
        rest = line[found.start(2) :] if found else f"if (first + j < {points}) {line}"
        statement = re.sub(r"\ba\d+\b", lambda name: name[0] + "[j]" * (name[0] in names), rest)
        code += [f"{found[1]} {found[2]}[{count}];"] if found else []
        point = f"const int q = first + j < {points} ? first + j : 0;"
        code.append(f"for (int j = 0; j < {count}; j++) {{ {point} {statement} }}")
    return "\n".join([*code, "}"])


def _scalar_code(op: str, names: list[str]) -> str:
    if operator := (_INFIX | {"and": "&&", "or": "||"} | dict(zip(_COMPARISONS, _COMPARISONS, strict=True))).get(op):
        return f" {operator} ".join(names)
    if op == "where":
        return "{} ? {} : {}".format(*names)
    if op == "entry":
        return "{}[(long){}]".format(*names)
    function = "!" if op == "not" else f"f{op}" if op in _IN_HEADER else op
    return f"{function}({', '.join(names)})"
