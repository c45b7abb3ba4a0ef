"""What the limiters share."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence

import numpy as np

from ..._compiler.block import Modifier
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._mesh.quadrature import cell_rule


class CellAverages:
    """The weights of each cell's nodes, in Firedrake's own frames."""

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

    def mean_products(self) -> np.ndarray:
        """Of the basis functions, in each cell or in one for all. Exact if these averages are `of_squares`."""
        is_alike = np.allclose(self.shares, self.shares[:1], rtol=1e-13, atol=0)
        return np.einsum("cp,pi,pj->cij", self.shares[: 1 if is_alike else None], self.table, self.table, order="C")


class Limiter:
    """The base of all limiters."""


class FieldLimiter(Limiter, abc.ABC):
    """One that acts on each scalar component by itself."""

    @abc.abstractmethod
    def _bind(self, averages: CellAverages) -> Modifier:
        """It limits the owned cells. Failed paths are NaN, and stay so."""


# What a run takes: one, a list, or for a system either by field name.
Limiters = Limiter | Sequence[Limiter] | Mapping[str, Limiter | Sequence[Limiter]] | None
