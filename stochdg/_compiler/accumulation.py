"""The kernel that adds values at the points of a patch to the rows of some variables."""

from __future__ import annotations

from .._base.types import Symbol
from .codegen import KernelWriter
from .graph import Node


class AccumulationWriter(KernelWriter):
    """Each term is an "accumulate" node. Its data are a variable and a row, which is None for each point's own.

    A second argument works the row out. Then all paths add to one array.
    """

    def _write_terms(self) -> None:
        self._name_nodes()

    def _operation(self, node: Node) -> str:
        if node.op != "accumulate":
            return super()._operation(node)
        (target, row), value, lines = node.data, self._vector(node.args[0]), self._sections
        out = self._writable(target)
        if len(node.args) > 1 and node.args[1] in self._wide:
            lines["point"].append(f"add_at((double *){out}, {self._names[node.args[1]]}, {value});")
        elif len(node.args) > 1:
            lines["point"].append(f"((double *){out})[(long){self._names[node.args[1]]}] += sum_of_lanes({value});")
        elif row is None:
            lines["point"].append(f"{out}[e * {len(self._points)} + q] += {value};")
        else:
            # Each entity has its own sum, so that it need not wait for those before it.
            whole, own = (self._declare(section, "lanes @ = splat(0);") for section in ("group", "gather"))
            lines["point"].append(f"{own} += {value};")
            lines["scatter"].append(f"{whole} += {own};")
            lines["totals"].append(f"{out}[{row}] += {whole};")
        return ""

    def _writable(self, target: Symbol) -> str:
        if target not in self.symbols:
            self.symbols.append(target)
            slot = len(self.symbols)
            self._sections["group"].append(f"lanes *restrict to{slot} = vectors[{slot}] + g * strides[{slot}];")
        return f"to{self.symbols.index(target) + 1}"
