"""Sparse matrices of forms that are linear in their fields, without the zeros of a tensor basis."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..._base import native
from ..._base.numbering import index_type
from ..._base.types import Space
from ..._compiler.integrals import LinearPart
from ..._compiler.numeric import depends_on_shape_alone, evaluate
from ..._mesh import internals, small
from ..._mesh.patches import Patch
from .matrices import NEGLIGIBLE, assembly_library, pruned
from .rows import Rows


def assemble_matrices(
    parts: list[LinearPart], values: Mapping[Any, np.ndarray], rows: Rows, near: np.ndarray | None = None
) -> dict[Any, sparse.csr_array]:
    """For each field, a matrix from its local rows to the test function's owned rows.

    With `near`, a mask of the local cells, only those cells' rows are whole.
    """
    pieces = defaultdict(list)
    for part in parts:
        patch = (
            part.patch
            if near is None
            else part.patch.part(np.flatnonzero(small.reduced(np.logical_or, near.take(part.patch.cells))))
        )
        if part.factors and part.patch.size:
            for field, arguments in _pieces(part, patch, values, rows):
                pieces[field].append(arguments)
    return {field: _matrix(pieces.pop(field), rows, field.function_space()) for field in list(pieces)}


def _pieces(
    part: LinearPart, whole: Patch, values: Mapping[Any, np.ndarray], rows: Rows
) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Fields, and arguments for `spread` in assembly.c."""
    alike = whole.alike if depends_on_shape_alone(part.factors.values()) else None
    each = max(len(whole.points), (rows.in_a_cell // rows.components) ** 2 // 8)
    for patch in [whole] if alike else whole.chunks(each):
        nodes = functools.cache(
            lambda space, side, patch=patch: np.ascontiguousarray(patch.nodes(space, side), np.int32)
        )
        blocks = _element_matrices(part, alike[0] if alike else patch, values)
        own, shared = alike[1] if alike else np.arange(patch.size, dtype=np.int32), np.zeros(patch.size, dtype=np.int32)
        for (field, (test_component, test_side), (component, side)), block in blocks.items():
            space = field.function_space()
            # Entries that are tiny in every entity never become rows; `pruned` finds the rest.
            sizes = abs(block[0]) if len(block) == 1 else np.sqrt(np.einsum("eij,eij->ij", block, block))
            i, j = (some.copy() for some in np.nonzero(~(sizes <= NEGLIGIBLE * np.nan_to_num(sizes).max())))
            yield (
                field,
                (
                    *(patch.size, len(i), rows.owned),
                    *(nodes(rows.space, test_side), block.shape[1], i, rows.components, test_component),
                    *(nodes(space, side), block.shape[2], j, space.block_size, component),
                    *(shared if len(block) == 1 else own, np.ascontiguousarray(block[:, i, j])),
                ),
            )


def _matrix(pieces: list[tuple[Any, ...]], rows: Rows, space: Space) -> sparse.csr_array:
    starts = np.zeros(rows.owned + 1, dtype=np.int64)
    for arguments in pieces:
        native.bind(assembly_library(), "spread", *arguments, starts[1:], 0, 0)()
    ends = np.cumsum(starts, out=starts).copy()
    indices, data = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
    while pieces:
        native.bind(assembly_library(), "spread", *pieces.pop(0), ends, indices, data)()
    shape = rows.owned, internals.node_counts(space)[1] * space.block_size
    matrix = sparse.csr_array((data, indices, starts.astype(index_type(len(data)))), shape=shape)
    matrix.sum_duplicates()
    return pruned(matrix, components=space.block_size)


def _element_matrices(part: LinearPart, patch: Patch, values: Mapping[Any, np.ndarray]) -> dict[Any, np.ndarray]:
    """Arrays (entities or 1, test nodes, field nodes), by field and by both (component, side)."""
    blocks: dict[Any, Any] = defaultdict(float)
    for pair, factor in zip(part.factors, evaluate(list(part.factors.values()), patch, values), strict=True):
        test, field = (node.data for node in pair)
        left, right = (
            patch.grid.basis(trace.symbol.function_space()).table(patch.points.coordinates, trace.derivative)
            for trace in (test, field)
        )
        products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
        block = np.broadcast_to(factor, (len(factor), len(left))) @ products
        key = field.symbol, (test.component, test.side), (field.component, field.side)
        blocks[key] = blocks[key] + block.reshape(len(factor), left.shape[1], right.shape[1])
    return blocks
