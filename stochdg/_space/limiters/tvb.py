"""The TVB slope limiter of Cockburn and Shu, on any kind of cell."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._base import arguments
from .. import internals
from ..evaluation.patches import Patch
from ..quadrature import facet_rule
from .base import CellAverages, Limiter


@dataclass(frozen=True)
class TVBLimiter(Limiter):
    """Flatten a cell whose facet values stray from its neighbours' means, without changing its own mean.

    Deviations below M h^2 are left alone, h being the cell's diameter. M of about the largest
    second derivative of u keeps the order at smooth extrema; M = 0 gives the minmod limiter.
    """

    M: float

    def __post_init__(self) -> None:
        vars(self)["M"] = arguments.real("M", self.M, 0)

    def _bind(self, averages: CellAverages) -> Callable[[np.ndarray], None]:
        grid, owned = averages.grid, averages.grid.owned
        positions = averages.patch.positions()
        centres = np.einsum("cq,cqd->cd", averages.shares, positions)
        to_facets = grid.corners[:, grid.cell.facets].mean(axis=2) - centres[:, None]
        differences, exists = _neighbour_differences(averages, to_facets)
        facet_means = _facet_means(averages)
        offsets = (positions - centres[:, None])[:owned]
        weighted = offsets.transpose(0, 2, 1) * averages.shares[:owned, None]
        slope_of = np.linalg.solve(weighted @ offsets, weighted @ averages.table)
        nodes = Patch(grid, averages.patch.cells, averages.patch.frames, averages.basis.node_points, on_facets=False)
        to_nodes = nodes.positions() - centres[:, None]
        threshold = self.M * grid.diameters[:owned, None] ** 2

        def limit(by_cell: np.ndarray) -> None:
            means = averages.means(by_cell)
            expected = (differences @ means).reshape(2, owned, len(facet_means), -1)
            highest = np.where(exists[..., None], 2 * np.maximum(expected, 0), np.inf).min(axis=0)
            lowest = np.where(exists[..., None], 2 * np.minimum(expected, 0), -np.inf).max(axis=0)
            # Rounding must not decide which cells are troubled.
            slack = (threshold + 1e-10 * abs(by_cell[:owned]).max(axis=1))[:, None]
            highest, lowest = np.maximum(highest, slack), np.minimum(lowest, -slack)
            deviations = facet_means @ by_cell[:owned] - means[:owned, None]
            cell, path = np.nonzero(((deviations > highest) | (deviations < lowest)).any(axis=1))
            slope = slope_of[cell] @ by_cell[cell, :, path][:, :, None]
            linear = (to_facets[cell] @ slope)[:, :, 0]
            allowed = linear.clip(lowest[cell, :, path], highest[cell, :, path])
            scale = np.divide(allowed, linear, out=np.ones_like(linear), where=linear != 0).min(axis=1)
            by_cell[cell, :, path] = means[cell, path][:, None] + scale[:, None] * (to_nodes[cell] @ slope)[:, :, 0]

        return limit


def _facet_means(averages: CellAverages) -> np.ndarray:
    """The matrix from a cell's nodal values to its mean on each facet."""
    grid, basis = averages.grid, averages.basis
    rule = facet_rule(grid.cell, basis.degree)
    frames = [grid.first_facets.tolist().index(facet) for facet in range(len(grid.cell.facets))]
    tables = [basis.table(grid.cell.seen_from(frame, rule.coordinates)) for frame in frames]
    return rule.weights @ np.array(tables) / rule.weights.sum()


def _neighbour_differences(averages: CellAverages, to_facets: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Two estimates of (facet value - cell mean) from the means, and where each exists.

    One writes the way to the facet as a positive combination of ways to neighbours, the other
    does so for the opposite way. Both are exact for linear functions. On a Cartesian mesh they are
    half the forward and backward differences.
    """
    grid, owned = averages.grid, averages.grid.owned
    neighbours = np.full(to_facets.shape[:2], -1)
    to_neighbours = 2 * to_facets
    cells, numbers, _ = internals.facets(grid.mesh, "interior_facet")
    is_local = (cells >= 0).all(axis=1)
    sides = [(cells[is_local, side], numbers[is_local, side]) for side in (0, 1)]
    for here, there in (sides, sides[::-1]):
        neighbours[here] = there[0]
        to_neighbours[here] = to_facets[here] - to_facets[there]
    neighbours, to_neighbours = neighbours[:owned], to_neighbours[:owned]

    ways = np.stack([to_facets[:owned], -to_facets[:owned]])
    weights = np.zeros((*ways.shape[:3], neighbours.shape[1]))
    least = np.full(ways.shape[:3], np.inf)
    for chosen in map(list, itertools.combinations(range(neighbours.shape[1]), grid.dim)):
        spans = to_neighbours[:, chosen]
        is_basis = abs(np.linalg.det(spans)) > 1e-6 * np.linalg.norm(spans, axis=2).prod(axis=1)
        alpha = ways @ np.linalg.inv(np.where(is_basis[:, None, None], spans, np.eye(grid.dim)))
        alpha[abs(alpha) < 1e-9] = 0
        is_usable = ((alpha == 0) | ((alpha > 0) & (neighbours[:, None, chosen] >= 0))).all(axis=3) & is_basis[:, None]
        better = is_usable & (alpha.sum(axis=3) < least)
        least[better] = alpha.sum(axis=3)[better]
        weights[better] = alpha[better] @ np.eye(neighbours.shape[1])[chosen]
    weights[1] *= -1
    way, cell, facet, neighbour = np.nonzero(weights)
    row, values = np.ravel_multi_index((way, cell, facet), least.shape), weights[way, cell, facet, neighbour]
    entries = np.append(values, -values), (np.append(row, row), np.append(neighbours[cell, neighbour], cell))
    return sparse.csr_array(entries, shape=(least.size, len(to_facets))), np.isfinite(least)
