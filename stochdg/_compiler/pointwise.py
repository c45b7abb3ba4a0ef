"""Scalars of a few numbers, as C functions on the lanes that hand-written C can call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .._base.types import Expression, Symbol
from .._mesh.grid import Grid
from .._mesh.scattered import anywhere
from .._ufl.expanding import expanded
from .._ufl.inputs import Inputs
from .block import Block
from .graph import Node, Varies, ordered
from .lowering import Lowering

_INFIX = {"add": "+", "multiply": "*", "divide": "/", "and": "&", "or": "|"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class PointwiseFunctions:
    """Each function takes an array for each of the `arguments`, which are vector Constants, and one for its scalars."""

    def __init__(self, grid: Grid, arguments: Sequence[Symbol], functions: Mapping[str, Sequence[Expression]]) -> None:
        self._math: dict[str, int] = {}
        self._arguments, self._code = list(arguments), ""
        lowering = Lowering(
            anywhere(grid), Inputs(grid, []), dict.fromkeys(arguments, Varies.WITH_PATH), exact_zeros=False
        )
        parameters = "".join(f"const lanes *x{place}, " for place in range(len(arguments)))
        for name, scalars in functions.items():
            roots, names, lines = [lowering.components(expanded(one))[0] for one in scalars], dict[Node, str](), []
            for node in ordered(roots):
                names[node] = f"a{len(names)}"
                kind = "mask" if node.op in (*_COMPARISONS, "and", "or", "not") else "lanes"
                lines.append(f"const {kind} {names[node]} = {self._value(node, [names[arg] for arg in node.args])};")
            lines += [f"out[{place}] = {names[root]};" for place, root in enumerate(roots)]
            self._code += "\n".join([f"INLINE void {name}({parameters}lanes *out) {{", *lines, "}\n"])

    def _value(self, node: Node, names: list[str]) -> str:
        if node.op == "number":
            return f"splat({float(node.data).hex()})"
        if node.op == "constant":
            return f"x{self._arguments.index(node.data[0])}[{node.data[1]}]"
        if node.op in (*_INFIX, *_COMPARISONS):
            return f" {_INFIX.get(node.op, node.op)} ".join(names)
        if node.op in ("not", "where"):
            return f"{names[0]} == 0" if node.op == "not" else f"pick({', '.join(names)})"
        if not node.args or node.op in ("entry", "jv", "yv", "iv", "kv"):
            raise ValueError("a Table or a Bessel function of the fields")
        if node.op not in ("abs", "min", "max"):
            self._math[node.op] = len(names)
        return f"lanes_{node.op}({', '.join(names)})"

    def source(self, block: Block) -> tuple[str, tuple[str, ...]]:
        """With the header of the block; and the flags that link it."""
        definitions = [block.math_function(name, arity) for name, arity in sorted(self._math.items())]
        flags = tuple(sorted({flag for _, some in definitions for flag in some}))
        return "\n".join([block.header, *(code for code, _ in definitions), self._code]), flags
