"""Space-time white noise."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._base.alltoall import AllToAll
from ..._base.numbering import Numbering
from ..._mesh.cells import Points
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._mesh.prolongation import Prolongation
from ..._mesh.quadrature import cell_rule, facet_rule
from ..._random.brownian import Modes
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
        self._invert(grid, table.T * (_density(patch) * patch.points.weights)[:, None, :] @ table)

    def _invert(self, grid: Grid, masses: np.ndarray, negligible: float = 0.0, cells: np.ndarray | None = None) -> None:
        """`masses` has each cell's matrix, or one for all. By default, all local cells have modes."""
        scales, vectors = np.linalg.eigh(masses)
        scales[scales <= negligible * scales[:, -1:]] = np.inf
        self._grid, self._roots = grid, vectors / np.sqrt(scales)[:, None, :] @ vectors.transpose(0, 2, 1)
        self._masses, self._cells = masses, np.arange(len(grid.frames)) if cells is None else cells
        places, total, size = grid.position[self._cells], grid.total, masses.shape[1]
        if cells is not None:
            chosen = np.unique(np.concatenate(grid.comm.allgather(places)))
            places, total = chosen.searchsorted(places), len(chosen)
        self.modes, self._numbers = total * size, places.astype(int)[:, None] * size + np.arange(size)
        self._drawn, count = self._drawing(self._numbers, grid), self.space.block_size
        rows = (grid.nodes(self.space)[self._cells][:, :, None] * count + np.arange(count)).reshape(len(places), size)
        self.maps = [_from_blocks(self._roots, rows, self._drawn, (len(grid.frames) * size, self.on_rank.drawn))]

    def in_terms_of(self, fine: WhiteExpansion) -> tuple[Modes, sparse.csr_array]:
        """Some modes of a finer mesh, and the matrix from those to the ones that this rank draws. Collective.

        A coarse mode lies in the fine space, so it is a sum of fine ones, and the noise is their projection.
        """
        grid, finer = self._grid, fine._grid
        count, size = np.count_nonzero(fine._cells < finer.owned), grid.basis(self.space).size
        nodes, places = finer.nodes(fine.space)[fine._cells[:count]].ravel(), np.arange(count * size).reshape(-1, size)
        to_modes = _from_blocks((fine._masses @ fine._roots)[:count], places, places, (len(nodes),) * 2)
        entries = (to_modes @ Prolongation(grid, finer, self.degree).matrix()[nodes]).tocoo()
        # The coefficients of each coarse basis function go to the rank in whose share it lies.
        numbering = Numbering(grid.comm, grid.share.size * size)
        owners, rows = numbering.located(entries.col)
        exchange, modes = AllToAll(grid.comm, owners), fine._numbers[:count].ravel()[entries.row]
        arrived = exchange.forth(entries.data), (exchange.forth(rows), exchange.forth(modes))
        functions = sparse.csr_array(arrived, shape=(numbering.owned, fine.modes))
        functions = numbering.fetched_rows(functions, grid.canonical_numbers(self.space))
        used, columns = np.unique(functions.indices, return_inverse=True)
        narrow = sparse.csr_array((functions.data, columns, functions.indptr), shape=(functions.shape[0], len(used)))
        matrix = sparse.csr_array(self.maps[0].T @ narrow)  # type: ignore[union-attr]
        seen = _from_blocks(self._roots @ self._masses @ self._roots, self._drawn, self._drawn, (matrix.shape[0],) * 2)
        defect = matrix @ matrix.T - seen
        if grid.comm.allreduce(abs(defect.data).max(initial=0) > 1e-7):
            raise ValueError(
                "white noise is the same process only on nested meshes, where each cell is a union of finer ones. "
                "Refine one mesh with straight sides, or take a process such as sd.FourierWiener."
            )
        return Modes(fine.modes, used), matrix


class BoundaryWhiteExpansion(WhiteExpansion):
    """A field whose trace is white noise along a part of the boundary, projected on the traces of the solution."""

    def __init__(self, integration: Integration, markers: tuple[int, ...]) -> None:
        grid = integration.grid
        self.degree = integration.degree
        self.space = grid.space(self.degree)
        basis, nodes, rule = grid.basis(self.space), grid.nodes(self.space), integration.degree_for(2 * self.degree)
        patches = [Patch.of_integral(grid, "exterior_facet", marker, rule, disjoint=False) for marker in markers]
        cells = np.unique(np.concatenate([patch.cells[:, 0] for patch in patches]))
        masses, place_in_cell = np.zeros((len(cells), basis.size, basis.size)), np.empty(nodes.size, dtype=int)
        place_in_cell[nodes] = np.arange(basis.size)
        for patch in (patch for patch in patches if patch.size):
            table, places = basis.table(patch.points.coordinates), place_in_cell[patch.nodes(self.space)]
            entries = cells.searchsorted(patch.cells)[:, :, None], places[:, :, None], places[:, None, :]
            np.add.at(masses, entries, table.T * (_density(patch) * patch.points.weights)[:, None, :] @ table)
        self._invert(grid, masses, 1e-10, cells)


class FacetWhiteExpansion(WhiteExpansion):
    """A vector field whose normal component is white noise on each cell's boundary."""

    def __init__(self, integration: Integration) -> None:
        grid = integration.grid
        # At degree 0, opposite facets would share their value.
        self.degree = max(integration.degree, 1)
        self.space = grid.space(self.degree, (grid.dim,))
        basis, cell, rule = (
            grid.basis(self.space),
            grid.cell,
            facet_rule(grid.cell, 2 * self.degree + integration.weight_degree),
        )
        masses = np.zeros((1, 1, 1))
        for facet in range(len(cell.facets)):
            frame = grid.first_facets.tolist().index(facet)
            patch = Patch.on_cells(grid, Points(cell.seen_from(frame, rule.coordinates), rule.weights))
            # The gradient of the coordinate that is zero on this facet.
            edges = cell.seen_from(frame, np.vstack([np.zeros(grid.dim), np.eye(grid.dim)]))
            conormal = np.linalg.inv((edges[1:] - edges[0]).T)[cell.facet_axis] @ patch.inverse_jacobian()
            weights = _density(patch) * rule.weights / np.linalg.norm(conormal, axis=-1)
            traces = basis.table(patch.points.coordinates)[:, :, None] * conormal[:, :, None, :]
            traces = traces.reshape(len(traces), len(rule), basis.size * grid.dim)
            masses = masses + traces.transpose(0, 2, 1) * weights[:, None, :] @ traces
        self._invert(grid, masses, 1e-10)

    def in_terms_of(self, fine: WhiteExpansion) -> tuple[Modes, sparse.csr_array]:
        """It acts on jumps alone, which vanish in the limit, so any of the finer mesh's modes will do."""
        return Modes(fine.modes, self.on_rank.numbers), sparse.eye_array(self.on_rank.drawn, format="csr")


def _from_blocks(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """Each cell has its rows, its columns, and a block unless all share one."""
    # What rounding leaves of the zeros of a diagonal mass.
    i, j = np.nonzero((abs(blocks) > 1e-15 * abs(blocks).max(axis=(1, 2), keepdims=True)).any(axis=0))
    entries = np.broadcast_to(blocks[:, i, j], (len(rows), len(i))).ravel()
    return sparse.csr_array((entries, (rows[:, i].ravel(), columns[:, j].ravel())), shape)


def _density(patch: Patch) -> np.ndarray:
    """With the weight of the mesh's coordinates."""
    return patch.density * patch.grid.weight(patch.positions()[..., 0]) if patch.grid.radial_power else patch.density
