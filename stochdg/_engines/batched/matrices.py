"""Operations on sparse matrices."""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path

import numpy as np
from scipy import sparse

from ..._base import native
from ..._base.native import Call
from ..._compiler.block import Block
from .lone import LonePanels
from .rows import Rows

SPARSE = Path(__file__).with_name("sparse.c")
# Relative to its row, an entry this small is what rounding left of an exact zero.
NEGLIGIBLE = 4e-15


def pruned(matrix: sparse.csr_array, negligible: float = NEGLIGIBLE, components: int = 1) -> sparse.csr_array:
    """In place. The columns go through `components` fields in turn. Their units may differ, so each is judged alone."""
    arguments = matrix.shape[0], components, float(negligible), matrix.indptr, matrix.indices, matrix.data
    assert matrix.indptr.dtype == matrix.indices.dtype
    assert matrix.data.dtype == float
    native.bind(assembly_library(), f"prune{matrix.indices.itemsize}", *arguments)()
    matrix.prune()
    return matrix


@functools.cache
def assembly_library() -> ctypes.CDLL:
    return native.load(Path(__file__).with_name("assembly.c").read_text())


def block_sizes(matrix: sparse.csr_array, components: int) -> np.ndarray:
    """The largest entry between each two components."""
    entries, sizes = matrix.tocoo(), np.zeros((components, components))
    np.maximum.at(sizes, (entries.row % components, entries.col % components), abs(entries.data))
    return sizes


def block_inverse(mass: sparse.csr_array, rows: Rows) -> sparse.csr_array:
    """The inverse of a matrix that couples no two cells, on the owned rows."""
    if mass.nnz == rows.owned:
        return sparse.csr_array((1 / mass.data, mass.indices, mass.indptr), shape=(rows.owned,) * 2)
    order = rows.of_cells[: rows.grid.owned].ravel()
    size = rows.in_a_cell
    blocks = mass[order][:, order].tobsr((size, size))
    blocks.data = np.linalg.inv(blocks.data)
    back = order.argsort()
    return pruned(blocks.tocsr()[back][:, back])


def premultiplied(inverse: sparse.csr_array, matrix: sparse.csr_array, components: int) -> sparse.csr_array:
    """By a `block_inverse`. The matrix may be spoilt."""
    if inverse.nnz > inverse.shape[0]:
        return pruned(inverse @ matrix, components=components)
    matrix.data *= inverse.data.repeat(np.diff(matrix.indptr))
    return matrix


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
) -> Call:
    """The call for y = matrix x + beta z; z defaults to y."""
    arrays, added = csr_arguments(matrix), y if z is None else z
    if x.size == x.shape[1] and matrix.nnz and (panels := LonePanels(matrix)).is_compact:
        return panels.bind(x, y, beta, added)
    return native.bind(
        library, "multiply", len(x), matrix.shape[0], *arrays, x, x.shape[1], float(beta), added, y, y.shape[1]
    )


def clearing(block: Block, x: np.ndarray) -> Call:
    return native.bind(block.library(SPARSE), "clear", len(x), x[0].size, x.strides[0] // 8, x)


def is_symmetric(matrix: sparse.csr_array) -> bool:
    """To rounding, whatever the sizes of the rows."""
    roots, skew = np.sqrt(abs(matrix.diagonal())), (matrix - matrix.T).tocoo()
    return bool((abs(skew.data) <= 1e-11 * roots[skew.row] * roots[skew.col]).all())
