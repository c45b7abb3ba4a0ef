"""Space-time white noise."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._mesh.cells import Points
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._mesh.quadrature import cell_rule, facet_rule
from ..integration import Integration
from .base import NodalExpansion


class WhiteExpansion(NodalExpansion):
    """The modes are an orthonormal basis of the solution's space, so nodal values have the covariance M^-1."""

    is_tied_to_mesh = True
    variance = None

    def __init__(self, integration: Integration) -> None:
        grid = integration.grid
        self.degree = integration.degree
        self.space = grid.space(self.degree)
        basis = grid.basis(self.space)
        patch = Patch.on_cells(grid, cell_rule(grid.cell, integration.degree_for(2 * self.degree)))
        table = basis.table(patch.points.coordinates)
        self._invert(grid, table.T * (patch.density * patch.points.weights)[:, None, :] @ table)

    def _invert(self, grid: Grid, masses: np.ndarray, negligible: float = 0.0) -> None:
        """`masses` has each cell's matrix, or one for all."""
        scales, vectors = np.linalg.eigh(masses)
        scales[scales <= negligible * scales[:, -1:]] = np.inf
        roots = vectors / np.sqrt(scales)[:, None, :] @ vectors.transpose(0, 2, 1)
        nodes, count = grid.nodes(self.space), self.space.block_size
        rows, modes = (
            (numbers[:, :, None] * count + np.arange(count)).reshape(len(nodes), masses.shape[1])
            for numbers in (nodes, grid.canonical_numbers(self.space)[nodes])
        )
        self.modes, modes = grid.total * masses.shape[1], self._drawing(modes, grid)
        # What rounding leaves of the zeros of a diagonal mass.
        i, j = np.nonzero((abs(roots) > 1e-15 * abs(roots).max(axis=(1, 2), keepdims=True)).any(axis=0))
        entries = np.broadcast_to(roots[:, i, j], (len(nodes), len(i))).ravel()
        self.maps = [
            sparse.csr_array((entries, (rows[:, i].ravel(), modes[:, j].ravel())), (rows.size, self.on_rank.drawn))
        ]


class FacetWhiteExpansion(WhiteExpansion):
    """A vector field whose normal component is white noise on each cell's boundary."""

    def __init__(self, integration: Integration) -> None:
        grid = integration.grid
        # At degree 0, opposite facets would share their value.
        self.degree = max(integration.degree, 1)
        self.space = grid.space(self.degree, (grid.dim,))
        basis, cell, rule = grid.basis(self.space), grid.cell, facet_rule(grid.cell, 2 * self.degree)
        masses = np.zeros((1, 1, 1))
        for facet in range(len(cell.facets)):
            frame = grid.first_facets.tolist().index(facet)
            patch = Patch.on_cells(grid, Points(cell.seen_from(frame, rule.coordinates), rule.weights))
            # The gradient of the coordinate that is zero on this facet.
            edges = cell.seen_from(frame, np.vstack([np.zeros(grid.dim), np.eye(grid.dim)]))
            conormal = np.linalg.inv((edges[1:] - edges[0]).T)[cell.facet_axis] @ patch.inverse_jacobian()
            weights = patch.density * rule.weights / np.linalg.norm(conormal, axis=-1)
            traces = basis.table(patch.points.coordinates)[:, :, None] * conormal[:, :, None, :]
            traces = traces.reshape(len(traces), len(rule), basis.size * grid.dim)
            masses = masses + traces.transpose(0, 2, 1) * weights[:, None, :] @ traces
        self._invert(grid, masses, 1e-10)
