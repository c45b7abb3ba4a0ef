"""Operations on sparse matrices."""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from ..._base import native
from ..._base.native import Call
from ..._base.numbering import compact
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
    """The inverse of a positive definite matrix that couples no two cells, on the owned rows."""
    if mass.nnz == rows.owned:
        return sparse.csr_array((1 / mass.data, mass.indices, mass.indptr), shape=(rows.owned,) * 2)
    listed, starts = np.ascontiguousarray(rows.of_cells[: rows.grid.owned], np.int32), np.arange(rows.owned + 1)
    columns, values = np.empty(rows.owned * rows.in_a_cell, dtype=np.int32), np.empty(rows.owned * rows.in_a_cell)
    work = np.empty(rows.local, dtype=np.int32), np.empty(rows.in_a_cell**2)
    given = *listed.shape, listed, *csr_arguments(mass), *work, columns, values
    native.bind(assembly_library(), "invert_blocks", *given)()
    inverse = compact(sparse.csr_array((values, columns, starts * rows.in_a_cell), shape=(rows.owned,) * 2))
    return pruned(inverse)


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


def as_petsc(matrix: sparse.csr_array, comm: MPI.Comm = MPI.COMM_SELF, columns: int | None = None) -> Any:
    """From this rank's rows. It owns as many columns, or `columns`."""
    matrix.sort_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    sizes = (matrix.shape[0], None), (matrix.shape[0] if columns is None else columns, matrix.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def from_petsc(matrix: Any) -> sparse.csr_array:
    return sparse.csr_array(matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1]))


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
