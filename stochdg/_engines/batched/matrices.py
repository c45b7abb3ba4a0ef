"""Sparse matrices of forms that are linear in their fields, without the zeros of a tensor basis."""

from __future__ import annotations

import ctypes
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..._base import native
from ..._compiler.block import Block
from ..._compiler.integrals import LinearPart
from ..._compiler.numeric import evaluate
from ..._mesh.patches import Patch
from .lone import LonePanels
from .rows import Rows

SPARSE, FFT = (Path(__file__).with_name(name) for name in ("sparse.c", "fft.h"))
# Relative to its row, an entry this small is what rounding left of an exact zero.
_NEGLIGIBLE = 4e-15


def assemble_matrices(
    parts: list[LinearPart], values: Mapping[Any, np.ndarray], rows: Rows
) -> dict[Any, sparse.csr_array]:
    """For each field, a matrix from its local rows to the test function's owned rows."""
    pieces = defaultdict(list)
    for part in parts:
        if not part.factors or not part.patch.size:
            continue
        block_size = rows.of_cells.shape[1] // rows.components
        for patch in part.patch.chunks(max(len(part.patch.points), block_size**2 // 8)):
            for (field, test_place, field_place), block in _element_matrices(part, patch, values).items():
                space = field.function_space()
                # Entries that are tiny in every entity never become rows; `pruned` finds the rest.
                sizes = abs(block) if len(block) == 1 else np.sqrt(np.einsum("eij,eij->ij", block, block))[None]
                i, j = np.nonzero(~(sizes[0] <= _NEGLIGIBLE * np.nan_to_num(sizes).max()))
                row = patch.nodes(rows.space, test_place[1])[:, i] * rows.components + test_place[0]
                column = patch.nodes(space, field_place[1])[:, j] * space.block_size + field_place[0]
                entries = np.broadcast_to(block[:, i, j], row.shape)
                kept = (entries != 0) & (row < rows.owned)
                pieces[field].append((entries[kept], row[kept].astype(np.int32), column[kept].astype(np.int32)))
    matrices = {}
    for field in list(pieces):
        entries, row, column = (np.concatenate(arrays) for arrays in zip(*pieces.pop(field), strict=True))
        shape = (
            rows.owned,
            len(rows.of_cells) * rows.grid.basis(field.function_space()).size * field.function_space().block_size,
        )
        matrices[field] = pruned(
            sparse.csr_array((entries, (row, column)), shape=shape), components=field.function_space().block_size
        )
    return matrices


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


def pruned(matrix: sparse.csr_array, negligible: float = _NEGLIGIBLE, components: int = 1) -> sparse.csr_array:
    """The columns go through `components` fields in turn. Their units may differ, so each is judged by itself."""
    lengths = np.diff(matrix.indptr)
    for component in range(components if matrix.nnz else 0):
        is_its: Any = components == 1 or matrix.indices % components == component
        sizes = abs(matrix.data) * is_its
        largest = np.maximum.reduceat(sizes, matrix.indptr[:-1][lengths > 0])
        matrix.data[is_its & (sizes <= np.repeat(negligible * largest, lengths[lengths > 0]))] = 0
    matrix.eliminate_zeros()
    return matrix


def block_sizes(matrix: sparse.csr_array, components: int) -> np.ndarray:
    """The largest entry between each two components."""
    entries, sizes = matrix.tocoo(), np.zeros((components, components))
    np.maximum.at(sizes, (entries.row % components, entries.col % components), abs(entries.data))
    return sizes


def block_inverse(mass: sparse.csr_array, rows: Rows) -> sparse.csr_array:
    """The inverse of a matrix that couples no two cells, on the owned rows."""
    mass = mass[:, : rows.owned]
    if mass.nnz == rows.owned:
        return sparse.diags_array(1 / mass.diagonal(), format="csr")
    order = rows.of_cells[: rows.grid.owned].ravel()
    size = rows.of_cells.shape[1]
    blocks = mass[order][:, order].tobsr((size, size))
    blocks.data = np.linalg.inv(blocks.data)
    back = order.argsort()
    return pruned(blocks.tocsr()[back][:, back])


def csr_arguments(matrix: sparse.csr_array) -> tuple[np.ndarray, ...]:
    if matrix.nnz >= 2**31:
        raise MemoryError("a matrix has more than 2^31 entries on one rank; split the mesh over more ranks")
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data


def multiplication(
    library: ctypes.CDLL,
    matrix: sparse.csr_array,
    x: np.ndarray,
    y: np.ndarray,
    beta: float = 0.0,
    z: np.ndarray | None = None,
) -> Callable[[], Any]:
    """The call for y = matrix x + beta z; z defaults to y."""
    arrays, added = csr_arguments(matrix), y if z is None else z
    if x.size == x.shape[1] and matrix.nnz and (panels := LonePanels(matrix)).is_compact:
        return panels.bind(x, y, beta, added)
    return native.bind(
        library, "multiply", len(x), matrix.shape[0], *arrays, x, x.shape[1], float(beta), added, y, y.shape[1]
    )


def clearing(block: Block, x: np.ndarray) -> Callable[[], Any]:
    return native.bind(block.library(SPARSE), "clear", len(x), x[0].size, x.strides[0] // 8, x)


def is_symmetric(matrix: sparse.csr_array) -> bool:
    """To rounding, whatever the sizes of the rows."""
    roots, skew = np.sqrt(abs(matrix.diagonal())), (matrix - matrix.T).tocoo()
    return bool((abs(skew.data) <= 1e-11 * roots[skew.row] * roots[skew.col]).all())


def sum_of_factors(length: int) -> int:
    """The cost of a fast Fourier transform, for each value, grows with this."""
    total = 0
    for prime in range(2, length + 1):
        while length % prime == 0:
            length, total = length // prime, total + prime
    return total
