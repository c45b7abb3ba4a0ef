"""The stencil of a matrix on a periodic lattice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..rows import Rows

_ROWS_AT_A_TIME = 2**16
# No matrix reaches half this many cells in a direction.
_SPAN = 32


class Stencil(NamedTuple):
    """The blocks (offset, row, column), averaged over the cells, and whether all cells have the same."""

    offsets: np.ndarray
    blocks: np.ndarray
    is_uniform: bool


def fits_lattice(rows: Rows) -> bool:
    grid = rows.grid
    return grid.lattice is not None and grid.dim > 1 and grid.is_closed


def cell_rows(rows: Rows) -> np.ndarray:
    """Those of each owned cell. If all cells lie alike, each keeps the order that it has in memory. Collective."""
    listed = rows.of_cells[: rows.grid.owned]
    steps = np.diff(listed)
    firsts = np.concatenate(rows.comm.allgather(steps[:1]))
    is_alike = rows.comm.allreduce(bool((steps == firsts[0]).all()), op=MPI.LAND)
    return listed[:, np.append(0, np.cumsum(firsts[0])).argsort()] if is_alike else listed


def mean_stencil(matrix: sparse.csr_array, rows: Rows, cells: np.ndarray | None = None) -> Stencil:
    """Over all owned cells, or over these. The matrix has global columns. Collective."""
    grid, size = rows.grid, rows.in_a_cell
    assert grid.lattice is not None
    lattice, listed = np.array(grid.lattice, dtype=np.int32)[:, None], cell_rows(rows)
    chosen = (listed if cells is None else listed[cells]).ravel()
    matrix, others = rows.numbering.narrowed(matrix)
    labels = np.empty(rows.owned, dtype=int)
    labels[listed] = grid.position[: grid.owned, None] * size + np.arange(size)
    labels = np.append(labels, rows.numbering.fetched(labels, others))

    def places_of(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell, node = np.divmod(labels[numbers], size)
        return np.array(np.unravel_index(cell, tuple(lattice.flat)), dtype=np.int32), node.astype(np.int32)

    entries, counts = [], np.zeros(_SPAN**grid.dim)
    for first in range(0, len(chosen), _ROWS_AT_A_TIME):
        part = matrix[some := chosen[first : first + _ROWS_AT_A_TIME]].tocoo()
        (start, row), (end, column) = places_of(some), places_of(part.col)
        steps = (end - start[:, part.row] + lattice // 2) % lattice - lattice // 2
        codes = np.ravel_multi_index(tuple(steps + _SPAN // 2), (_SPAN,) * grid.dim).astype(np.int32)
        entries.append((codes, row[part.row] * size + column, part.data))
        counts[codes] = 1
    is_used = grid.reduce(counts) > 0
    starts = (np.cumsum(is_used) - 1) * size**2
    offsets = np.transpose(np.unravel_index(np.flatnonzero(is_used), (_SPAN,) * grid.dim)) - _SPAN // 2

    # Summing deviations from one cell's entries keeps the mean of equal entries exact.
    typical, sums = np.full(len(offsets) * size**2, -np.inf), np.zeros((2, len(offsets) * size**2))
    for codes, within, values in entries:
        typical[starts[codes] + within] = values
    typical = np.nan_to_num(grid.reduce(typical, MPI.MAX), nan=np.nan, posinf=np.inf, neginf=0)
    for codes, within, values in entries:
        places = starts[codes] + within
        sums += [np.bincount(places, weights, len(typical)) for weights in (None, values - typical[places])]
    share, deviations = grid.reduce(sums) / rows.comm.allreduce(len(chosen) // size)
    mean, count = typical * share + deviations, rows.components
    # The units of the components may differ, so each pair has its own tolerance.
    largest = abs(mean).reshape(-1, count, size // count, count).max(axis=(0, 2), initial=0)
    tolerance = 1e-12 * np.tile(largest, (size // count,) * 2).ravel()
    is_uniform = all(
        (abs(values - mean[starts[c] + within]) <= tolerance[within]).all() for c, within, values in entries
    )
    return Stencil(offsets, mean.reshape(-1, size, size), rows.comm.allreduce(is_uniform, op=MPI.LAND))
