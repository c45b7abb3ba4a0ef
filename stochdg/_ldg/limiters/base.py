"""What the limiters share."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence

import numpy as np

from ..._compiler.block import Block, Modifier
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._mesh.quadrature import cell_rule


class CellAverages:
    """Nodal values by cell, as arrays (cells, nodes, paths) in Firedrake's own frames."""

    def __init__(self, grid: Grid, degree: int, *, of_squares: bool = False) -> None:
        # Set once a limiter has moved mass between cells.
        self.has_moved_mass = np.zeros(1, dtype=np.int64)
        self.grid, space = grid, grid.space(degree)
        self.basis = grid.basis(space)
        cells = np.arange(len(grid.frames))
        frames = np.zeros(len(cells), dtype=np.uint8)
        self.nodes = np.ascontiguousarray(grid.nodes(space, cells, frames), dtype=np.int32)
        self.patch = Patch(
            grid,
            cells[:, None],
            frames[:, None],
            cell_rule(grid.cell, degree * (1 + of_squares) + 2 * grid.dim),
            on_facets=False,
        )
        weights = self.patch.weights() * grid.weight(self.patch.positions()[..., 0])
        self.volumes = weights.sum(axis=1)
        self.shares = weights / self.volumes[:, None]
        self.table = self.basis.table(self.patch.points.coordinates)
        self.mean_weights = self.shares @ self.table

    def means(self, by_cell: np.ndarray) -> np.ndarray:
        return (self.mean_weights[:, None] @ by_cell)[:, 0]

    def mean_squares(self, by_cell: np.ndarray) -> np.ndarray:
        """Exact if these averages are `of_squares`."""
        return (self.shares[:, None, :] @ (self.table @ by_cell) ** 2)[:, 0]

    def apply(self, limit: Modifier, by_cell: np.ndarray) -> None:
        """In place."""
        paths = by_cell.shape[2]
        block = Block.holding(paths)
        vector, columns = block.zeros(self.nodes.size), np.full((self.nodes.size, block.width), np.nan)
        columns[self.nodes, :paths] = by_cell
        block.write(columns, vector)
        limit(block, vector)()
        by_cell[...] = block.as_columns(vector)[self.nodes, :paths]


class Limiter:
    """The base of all limiters."""


class FieldLimiter(Limiter, abc.ABC):
    """One that acts on each scalar component by itself."""

    @abc.abstractmethod
    def _bind(self, averages: CellAverages) -> Modifier:
        """It limits the owned cells. Failed paths are NaN, and stay so."""


# What a run takes: one, a list, or for a system either by field name.
Limiters = Limiter | Sequence[Limiter] | Mapping[str, Limiter | Sequence[Limiter]] | None
