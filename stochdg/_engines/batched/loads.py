"""The assembly of a load.

What each path keeps from step to step is assembled only when it has changed, and what all paths share, only once for
all blocks.
"""

from __future__ import annotations

from pathlib import Path

import firedrake as fd
import numpy as np

from ..._base import loops, native
from ..._base.native import Call, InTurn
from ..._base.types import Field, Form
from ..._compiler.block import Block
from ..._compiler.graph import Graph, Node, Trace, Varies
from ..._compiler.hoisting import hoisted, varying_in
from ..._compiler.integrals import Integral
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._ufl.inputs import Inputs, is_lasting
from .context import Context
from .kernels import Kernels

_REMEMBERED_VALUES = 2**23


def assembly(context: Context, form: Form, out: np.ndarray) -> Call:
    (integrals, inputs), block = context.lower(form, context.varying), context.block
    context.watch([form], inputs.refresh)
    varying, vectors, rests, multiples, renewals = context.varying, dict[Field, np.ndarray](), [], [], []
    for whole in integrals:
        lasting, rest = hoisted(whole, is_lasting)
        shared, rest = hoisted(rest, lambda symbol: block.width > 1 and varying[symbol] == Varies.WITH_TIME)
        rests.append(rest)
        for parts, renewal in [(lasting, _when_changed), (shared, _once_for_all)]:
            for factor, part in parts.items():
                test = form.arguments()[0]
                vectors[kept := fd.Function(test.function_space())] = block.zeros(out.shape[1])
                renewals.append(renewal(context, form, part, inputs, vectors[kept]))
                multiples.append(_multiple(context.grid, part.graph, factor, kept, test))

    def vector_of(symbol: Field) -> np.ndarray:
        return vectors[symbol] if symbol in vectors else context.vector(symbol)

    kernels = Kernels([*rests, *multiples], inputs, block, vector_of, out)
    context.watch([form], kernels.refresh)
    return InTurn(*renewals, kernels) if renewals else kernels


def _once_for_all(context: Context, form: Form, integral: Integral, inputs: Inputs, out: np.ndarray) -> Call:
    """Later blocks go through the same times. The first of those are remembered, and so is the latest."""
    alone, rows = Block(1, 1), out.shape[1]
    kernels = Kernels([integral], inputs, alone, context.vector, alone.zeros(rows))
    times = np.array([context.vector(symbol).ctypes.data for symbol in varying_in(integral)], dtype=np.uintp)
    room = _REMEMBERED_VALUES // (rows + len(times))
    state, keys, loads = np.zeros(5, dtype=np.int64), np.empty((room + 1, len(times))), np.empty((room + 1, rows))
    memory = state, room, len(times), times, keys, rows, loads, kernels.out
    library = native.load(Path(__file__).with_suffix(".c").read_text())
    context.watch([form], kernels.refresh)
    context.watch([form], lambda: state.fill(0))
    assemble = InTurn(kernels, native.bind(library, "remember", *memory))
    spread = native.bind(context.library, "to_all_paths", *out.shape[:2], kernels.out, out)
    return InTurn(loops.Unless(native.bind(library, "recall", *memory), assemble), spread)


def _when_changed(context: Context, form: Form, integral: Integral, inputs: Inputs, out: np.ndarray) -> Call:
    """The vectors are compared in C, since a loop outlives the paths for which it was made."""
    kernels = Kernels([integral], inputs, context.block, context.vector, out)
    vectors = list(map(context.vector, varying_in(integral)))
    pointers = np.array([vector.ctypes.data for vector in vectors], dtype=np.uintp)
    sizes, is_known = np.array([vector.size for vector in vectors], dtype=np.int64), np.zeros(1, dtype=np.int64)
    context.watch([form], kernels.refresh)
    context.watch([form], lambda: is_known.fill(0))
    given = len(vectors), pointers, sizes, np.zeros(sizes.sum()), is_known
    return loops.Unless(native.bind(context.library, "are_as_before", *given), kernels)


def _multiple(grid: Grid, graph: Graph, factor: Node, kept: Field, test: fd.Argument) -> Integral:
    """The factor times a vector, as a sum over the nodes. At each, one basis function is one and the others zero."""
    space = kept.function_space()

    def value(op: str, symbol: object, component: int) -> Node:
        return graph.leaf(op, Trace(symbol, component, (0,) * grid.dim, 0), Varies.WITH_PATH)

    terms: dict[Node | None, Node] = {
        value("test", test, i): graph.multiply(factor, value("field", kept, i)) for i in range(space.block_size)
    }
    return Integral(Patch.on_cells(grid, grid.basis(space).node_points, np.arange(grid.owned)), graph, terms)
