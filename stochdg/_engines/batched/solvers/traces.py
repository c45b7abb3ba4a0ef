"""A banded solve that first reduces each cell to its traces.

However high the degree, a cell's neighbours see only a few combinations of its unknowns. So the matrix is D + U V,
where D couples no cells and V gives those traces. By Woodbury's formula, only they need a banded solve.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._base.scales import balancing
from ...._compiler.block import Block
from ..matrices import block_sizes
from .faces import Binder

# Relative to its row, a part this small is what rounding left of an exact zero.
_NEGLIGIBLE = 2e-14
_LARGEST_CELL = 32


class Traces(NamedTuple):
    """Of a matrix whose unknowns go cell by cell. The arrays begin with the cells."""

    # D^-1, with V D^-1 below it.
    within: np.ndarray
    # D^-1 U, for the traces in `felt`.
    between: np.ndarray
    felt: np.ndarray
    # 1 + V D^-1 U
    reduced: sparse.csr_array

    @classmethod
    def of(cls, matrix: sparse.csr_array, size: int, components: int) -> Traces | None:
        """None unless a cell, which has `size` unknowns, has fewer than half as many traces."""
        cells = matrix.shape[0] // size
        if not 4 * components < size <= _LARGEST_CELL or cells < 3 or not np.isfinite(matrix.data).all():
            return None
        blocks = matrix.tobsr((size, size))
        rows, columns = np.arange(cells).repeat(np.diff(blocks.indptr)), blocks.indices
        own, is_own = np.zeros((cells, size, size)), rows == columns
        own[rows[is_own]] = blocks.data[is_own]
        rows, columns, coupling = rows[~is_own], columns[~is_own], blocks.data[~is_own]
        if not len(coupling) or not np.linalg.slogdet(own).sign.all():
            return None
        seen = _row_spaces(_by_cell(coupling, columns, cells).reshape(cells, -1, size), components)
        if 2 * (count := seen.shape[1]) >= size:
            return None
        # Pivots must not be chosen by the units of the fields.
        row_scales, column_scales = np.tile(balancing(block_sizes(matrix, components)), size // components)
        inverse = column_scales[:, None] * np.linalg.inv(row_scales[:, None] * own * column_scales) * row_scales
        pushes, felt = _narrowed(
            _by_cell(coupling @ seen[columns].swapaxes(1, 2), rows, cells).swapaxes(1, 2).reshape(cells, size, -1),
            _by_cell(columns[:, None] * count + np.arange(count), rows, cells).reshape(cells, -1),
        )
        between = inverse @ pushes
        places = np.arange(cells * count).repeat(felt.shape[1]), felt.repeat(count, axis=0).ravel()
        reduced = sparse.eye_array(cells * count) + sparse.csr_array(
            ((seen @ between).ravel(), places), (cells * count,) * 2
        )
        return cls(np.concatenate([inverse, seen @ inverse], axis=1), between, felt, sparse.csr_array(reduced))

    @property
    def in_a_cell(self) -> int:
        return self.reduced.shape[0] // len(self.within)

    @property
    def size(self) -> int:
        return self.within.size + self.between.size

    def around(self, block: Block, bind: Binder, labels: np.ndarray, b: np.ndarray, x: np.ndarray) -> Call:
        """From a solve with the `reduced` matrix to one with the whole, whose unknowns lie at `labels`."""
        cells, size, felt = self.between.shape
        macros = {"BLOCK": size, "SEEN": self.in_a_cell, "FELT": felt}
        library = block.library(Path(__file__).with_suffix(".c"), **macros)
        load, traces = (block.zeros(self.reduced.shape[0]) for _ in range(2))
        stride = x.shape[1]
        return native.InTurn(
            native.bind(library, "within_cells", len(x), cells, self.within, labels, b, x, stride, load),
            bind(load, traces),
            native.bind(library, "between_cells", len(x), cells, self.between, labels, self.felt, traces, x, stride),
        )


def _by_cell(values: np.ndarray, owners: np.ndarray, cells: int) -> np.ndarray:
    """An array (cells, the most that one owns, ...), filled up with zeros."""
    order, counts = owners.argsort(kind="stable"), np.bincount(owners, minlength=cells)
    found = np.zeros((cells, counts.max(), *values.shape[1:]), dtype=values.dtype)
    found[np.arange(counts.max()) < counts[:, None]] = values[order]
    return found


def _row_spaces(stacks: np.ndarray, components: int) -> np.ndarray:
    """Orthonormal rows that span those of each matrix. Each is of one component, whose units may be its own."""
    found = []
    for component in range(components):
        part = stacks[:, :, component::components]
        lengths = np.linalg.norm(part, axis=2, keepdims=True)
        _, values, vectors = np.linalg.svd(part / np.where(lengths, lengths, 1), full_matrices=False)
        rank = (values > 5 * _NEGLIGIBLE).sum(axis=1).max()
        found.append(np.zeros((len(stacks), rank, stacks.shape[2])))
        found[-1][:, :, component::components] = vectors[:, :rank]
    return np.concatenate(found, axis=1)


def _narrowed(pushes: np.ndarray, felt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without the columns that are zero in each cell."""
    is_zero = ~pushes.any(axis=1)
    kept = is_zero.argsort(axis=1, kind="stable")[:, : (~is_zero).sum(axis=1).max()]
    return np.take_along_axis(pushes, kept[:, None], 2), np.take_along_axis(felt, kept, 1).astype(np.int32)
