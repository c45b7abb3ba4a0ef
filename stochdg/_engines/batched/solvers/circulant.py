"""The FFT solver, for operators that are the same in every cell of a periodic lattice."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
from scipy import sparse

from ...._base import native
from ...._compiler.block import Block
from ...._mesh.quadrature import cell_rule
from ..rows import Rows

_ROWS_AT_A_TIME = 2**16


def fits_lattice(rows: Rows) -> bool:
    grid = rows.grid
    return grid.lattice is not None and grid.dim > 1 and not rows.is_split and grid.is_closed


def transform_cost(rows: Rows) -> float:
    """Per row, in units of one entry of a sparse product."""
    assert rows.grid.lattice is not None
    radices = 0
    for length in rows.grid.lattice:
        for prime in range(2, length + 1):
            while length % prime == 0:
                length, radices = length // prime, radices + prime
    return 10 + radices + 1.5 * rows.of_cells.shape[1]


def mean_stencil(matrix: sparse.csr_array, rows: Rows) -> tuple[np.ndarray, bool]:
    """The blocks (*offset, row, column), averaged over the cells, and whether all cells have the same."""
    lattice, size = rows.grid.lattice, rows.of_cells.shape[1]
    assert lattice is not None
    cell, node = np.divmod(rows.of_cells[rows.grid.position.argsort()].ravel().argsort(), size)
    coordinates = np.array(np.unravel_index(cell, lattice), dtype=np.int32)

    def entries() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for first in range(0, matrix.shape[0], _ROWS_AT_A_TIME):
            part = matrix[first : first + _ROWS_AT_A_TIME].tocoo()
            row, column = part.row + first, part.col
            steps = (coordinates[:, column] - coordinates[:, row]) % np.array(lattice)[:, None]
            offset = np.ravel_multi_index(tuple(steps), lattice)
            yield (offset * size + node[row]) * size + node[column], part.data

    # Summing deviations from one cell's entries keeps the mean of equal entries exact.
    stencil, deviations, counts = (np.zeros(rows.total * size) for _ in range(3))
    for places, values in entries():
        stencil[places[counts[places] == 0]] = values[counts[places] == 0]
        np.add.at(deviations, places, values - stencil[places])
        np.add.at(counts, places, 1.0)
    stencil = stencil * (counts / rows.grid.total) + deviations / rows.grid.total
    # The units of the components may differ, so each pair has its own tolerance.
    count = rows.components
    largest = abs(stencil).reshape(-1, count, size // count, count).max(axis=(0, 2))
    tolerance = 1e-12 * np.tile(largest, (size // count,) * 2).ravel()
    is_uniform = all(
        (abs(values - stencil[places]) <= tolerance[places % size**2]).all() for places, values in entries()
    )
    return stencil.reshape(*lattice, size, size), is_uniform


def _inverse_at_mean_zero(block: np.ndarray, rows: Rows, floating: Collection[int]) -> np.ndarray:
    """With a Lagrange multiplier for the mean of each floating component."""
    basis, size = rows.grid.basis(rows.space), len(block)
    rule = cell_rule(rows.grid.cell, basis.degree)
    means = np.kron(rule.weights @ basis.table(rule.coordinates), np.eye(rows.components)[list(floating)])
    means *= abs(block).max() or 1.0
    return np.linalg.inv(np.block([[block, means.T], [means, np.zeros((len(means),) * 2)]]))[:size, :size]


class Circulant:
    name = "fft"

    def __init__(self, stencil: np.ndarray, rows: Rows, block: Block, floating: Collection[int] = ()) -> None:
        *lattice, size, _ = stencil.shape
        symbol = scipy.fft.rfftn(stencil, axes=range(len(lattice))).conj()
        origin = (0,) * len(lattice)
        at_origin = _inverse_at_mean_zero(symbol[origin].real, rows, floating)
        symbol[origin] = np.eye(size)
        inverse = np.linalg.inv(symbol)
        inverse[origin] = at_origin
        # The kernel's transforms scale by the number of cells, and its real ones by two.
        inverse = np.ascontiguousarray(np.moveaxis(inverse, 0, -3)) / (2 * math.prod(lattice))
        lengths = [lattice[0], math.prod(lattice[1:-1]), lattice[-1]]
        roots = np.concatenate([np.exp(-2j * np.pi * np.arange(length) / length) for length in lengths])
        order = rows.of_cells[rows.grid.position.argsort()].astype(np.int32)
        work = [
            native.aligned_zeros(2 * cells * size, block.lanes)
            for cells in (symbol.size // size**2, *[max(lengths)] * 2)
        ]
        self._library = block.library(Path(__file__).with_suffix(".c"))
        self._arguments = [block.groups, *lengths, size, roots, order, inverse, *work]
        self.size = 2 * inverse.size + work[0].size

    def bind(self, b: np.ndarray, x: np.ndarray) -> Callable[[], Any]:
        return native.bind(self._library, "solve", *self._arguments, b, x)
