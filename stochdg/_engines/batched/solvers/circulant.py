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
from ..condensation import Condensed
from ..matrices import FFT, SPARSE, is_symmetric, sum_of_factors
from ..rows import Rows
from .probing import on_columns

_SOURCE = Path(__file__).with_suffix(".c")
_ROWS_AT_A_TIME = 2**16


def fits_lattice(rows: Rows) -> bool:
    grid = rows.grid
    return grid.lattice is not None and grid.dim > 1 and not rows.is_split and grid.is_closed


def transform_cost(rows: Rows) -> float:
    """Per row, in units of one entry of a sparse product."""
    assert rows.grid.lattice is not None
    return 10 + sum(map(sum_of_factors, rows.grid.lattice)) + 1.5 * rows.of_cells.shape[1]


def _cell_rows(rows: Rows) -> np.ndarray:
    """In the order of the lattice. If all cells lie alike, each keeps the order that it has in memory."""
    listed = rows.of_cells[rows.grid.position.argsort()]
    return np.sort(listed) if (np.diff(listed) == np.diff(listed[0])).all() else listed


def mean_stencil(matrix: sparse.csr_array, rows: Rows) -> tuple[np.ndarray, bool]:
    """The blocks (*offset, row, column), averaged over the cells, and whether all cells have the same."""
    lattice, size = rows.grid.lattice, rows.of_cells.shape[1]
    assert lattice is not None
    cell, node = np.divmod(_cell_rows(rows).ravel().argsort(), size)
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
        self._scale = 1 / (2 * math.prod(lattice))
        # How many lines, and then frequencies, of one path share the lanes.
        self._together = together = Block(1, block.across.lanes if block.width == 1 else 1)
        inverse = self._in_order(np.stack([inverse.real, inverse.imag], axis=-1) * self._scale, len(lattice))
        lengths = [lattice[0], math.prod(lattice[1:-1]), lattice[-1]]
        roots = np.concatenate([np.exp(-2j * np.pi * np.arange(length) / length) for length in lengths])
        order, self._order = _cell_rows(rows).astype(np.int32).reshape(-1, lattice[-1], size), None
        if together.lanes > 1:
            if (np.diff(order) != 1).any():
                order, self._order = np.arange(order.size, dtype=np.int32).reshape(order.shape), order.ravel()
            order = together.interleaved(order[..., 0])
        # Lines a power of two apart would compete for the same places in the cache.
        stride, cells = (
            max(lengths) + 5,
            (rows.total // size // lattice[-1] + 3) * (lattice[-1] // 2 // together.lanes + 1),
        )
        work = [native.aligned_zeros(2 * count * size, block.across.lanes) for count in (cells, 2 * stride)]
        self._macros = {"ACROSS": int(together.lanes > 1), "BLOCK": size}
        self._inverse, self._library = inverse, block.across.library(FFT, _SOURCE, **self._macros)
        self._arguments = [block.groups, *lengths, roots, order, inverse, *work, stride]
        self.size = inverse.size + work[0].size

    def _in_order(self, by_frequency: np.ndarray, dim: int) -> np.ndarray:
        """From the axes of `rfftn` to those of the kernel."""
        moved = np.moveaxis(
            self._together.interleaved(np.moveaxis(by_frequency, dim - 1, 0)), [0, 1], [dim - 2, dim - 1]
        )
        (ordered := native.aligned_zeros(*moved.shape))[...] = moved
        return ordered

    def bind(self, b: np.ndarray, x: np.ndarray) -> Callable[[], Any]:
        if self._order is None:
            return native.bind(self._library, "solve", *self._arguments, b, x)
        library, ordered = Block(1, 1).library(SPARSE), np.zeros(len(self._order))
        return native.InTurn(
            native.bind(library, "take_rows", len(ordered), self._order, b, ordered),
            native.bind(self._library, "solve", *self._arguments, ordered, ordered),
            native.bind(library, "take_rows", len(ordered), self._order.argsort().astype(np.int32), ordered, x),
        )


class RenewedCirculant(Circulant):
    """For an operator that changes with time alone, and is the same in every cell. `made_up` is its pattern."""

    name, is_complete = "renewed fft", True

    def __init__(self, operator: Condensed, mass: sparse.csr_array, made_up: sparse.csr_array) -> None:
        self._is_symmetric = is_symmetric(made_up)
        rows, block = operator.rows, operator.context.block
        lattice, of_cells = rows.grid.lattice, _cell_rows(rows)
        assert lattice is not None
        size, dim = of_cells.shape[1], len(lattice)
        identity = np.zeros((*lattice, size, size))
        identity[(0,) * dim] = np.eye(size)
        super().__init__(identity, rows, block)
        units = np.zeros((rows.local, size))
        units[of_cells[0], np.arange(size)] = 1
        operator = on_columns(operator, units)
        cell_of_row = of_cells.ravel().argsort() // size
        near = np.unique(cell_of_row[(abs(made_up) + abs(mass))[:, of_cells[0]].tocoo().row])
        offsets = -np.transpose(np.unravel_index(near, lattice)) % lattice
        reached = of_cells[near]
        group, lane = np.divmod(np.arange(size), operator.out.shape[2])
        places = np.ravel_multi_index((group, reached[:, :, None], lane), operator.out.shape)
        numbers = np.array(
            [self._in_order(one, dim).ravel() for one in np.indices((*lattice[:-1], lattice[-1] // 2 + 1))]
        )
        angles, lanes = 2 * np.pi * (offsets / lattice) @ numbers, self._together.lanes
        by_frequency = Block(numbers.shape[1] // lanes, lanes) if lanes > 1 else Block.holding(numbers.shape[1])
        angles = np.pad(angles, [(0, 0), (0, by_frequency.width - angles.shape[1])], mode="edge")
        phases, self._step = by_frequency.zeros(2 * len(offsets)), np.zeros(1)
        phases[:, ::2], phases[:, 1::2] = (by_frequency.from_columns(part(angles)) for part in (np.cos, np.sin))
        self._invert = native.bind(
            by_frequency.library(FFT, _SOURCE, **self._macros),
            "invert_symbol",
            *(numbers.shape[1], len(offsets), phases, (mass @ units)[reached], places, operator.out),
            *(self._step, self._scale, native.aligned_zeros(2 * size**2, by_frequency.lanes), self._inverse),
        )
        self._probe = operator
        self.cost, self.renewal_cost = 0.8, (len(operator.out) + size**2 / 100) / block.groups

    def renew(self, step: float) -> bool:
        self._step[0] = step
        self._probe()
        return not self._invert() and self._is_symmetric
