"""Condition a Gaussian field on its values at some points."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._base.memory import require_room
from .._compiler.maps import applied_transposed
from .._mesh.grid import Grid
from .._mesh.scattered import located
from .expansions.base import Expansion, NodalExpansion

_VALUES_AT_A_TIME = 2**23
# The share of the largest variance below which a combination of the points counts as fixed by the others.
_NEGLIGIBLE = 1e-13


class Kriging:
    """A field f becomes f + c(x)' C^-1 (values - f(points)), where c and C are its covariances with and at the points.

    They are those of the field as the mesh holds it, so it meets the values to rounding. All is collective.
    """

    def __init__(self, expansion: Expansion, grid: Grid, points: np.ndarray, values: np.ndarray) -> None:
        assert isinstance(expansion, NodalExpansion)
        if expansion.inputs:
            raise ValueError(
                "given needs a covariance that stays as it is, so its modes can hold no Constant or Function"
            )
        if points.shape[1] != grid.dim:
            raise ValueError(f"the points of given have {points.shape[1]} coordinates, but the mesh has {grid.dim}")
        patch, own, is_inside = located(grid, points)
        if not is_inside.all():
            raise ValueError(f"the point {points[~is_inside][0].tolist()} of given lies outside the mesh")
        nodes, count = grid.nodes(expansion.space).size, len(points)
        most = grid.comm.allreduce(nodes, op=max)
        what = f"the covariances of {count:,} given points with {most:,} nodes"
        require_room(16 * count * (most + 2 * count), what, "Give fewer points.", grid.comm)
        table, columns = patch.table(expansion.space, None), patch.nodes(expansion.space)
        entries = table.ravel(), (np.repeat(own, table.shape[1]), columns.ravel())
        self._grid, self._values, self._at_points = grid, values[:, None], sparse.csr_array(entries, (count, nodes))

        covariances, length = np.empty((nodes, count)), max(_VALUES_AT_A_TIME // (4 * expansion.modes + most), 1)
        for first in range(0, count, length):
            by_mode = applied_transposed(expansion.maps, self._at_points[first : first + length].T.toarray())
            covariances[:, first : first + length] = expansion.values(grid.reduce(np.ascontiguousarray(by_mode)))
        variances, directions = np.linalg.eigh(grid.reduce(self._at_points @ covariances))
        is_free = variances > _NEGLIGIBLE * variances[-1]
        if abs(values @ directions[:, ~is_free]).max(initial=0) > 1e-5 * (abs(values).max() + variances[-1] ** 0.5):
            raise ValueError(
                "the field cannot take all the given values: some points coincide, or lie too close for so smooth a "
                "field, or it has too few modes. Merge such points, or take a rougher covariance."
            )
        self._directions = (directions[:, is_free] / variances[is_free]).T
        self._covariances = covariances @ directions[:, is_free]

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """Of an array (nodes, paths)."""
        misfits = self._values - self._grid.reduce(self._at_points @ fields)
        return fields + self._covariances @ (self._directions @ misfits)
