"""The rows of a discontinuous space's vectors on a split mesh, and the exchange of their ghosts."""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

from ..._base.alltoall import AllToAll
from ..._base.native import Call
from ..._base.numbering import Numbering
from ..._base.types import Space
from ..._mesh import internals
from ..._mesh.grid import Grid


class Rows:
    """A row is one component at one node. Owned rows come first. Global numbers go rank by rank."""

    def __init__(self, grid: Grid, space: Space) -> None:
        self.grid, self.comm, self.space = grid, grid.comm, space
        self.components = int(space.block_size)
        self.owned, self.local = (count * self.components for count in internals.node_counts(space))
        self.in_a_cell = grid.basis(space).size * self.components
        self.numbering = Numbering(self.comm, self.owned)
        self.total, self.is_split = self.numbering.total, self.comm.size > 1
        # The global numbers of the other rows.
        self.ghosts = np.zeros(self.local - self.owned, dtype=int)
        # Each holds its vector, so that no other can get its id.
        self._sharing: dict[int, tuple[Call, np.ndarray]] = {}
        if self.is_split:
            owners, cells = grid.ghost_origins
            exchange = AllToAll(self.comm, owners)
            numbers = exchange.back(self.of_cells[exchange.forth(cells)].astype(int) + self.numbering.first)
            self.ghosts[self.of_cells[grid.owned :] - self.owned] = numbers
            self._route = self.numbering.route(self.ghosts, self.owned)

    @functools.cached_property
    def of_cells(self) -> np.ndarray:
        """The rows of each local cell, in the canonical order."""
        nodes, components = self.grid.nodes(self.space), np.arange(self.components, dtype=np.int32)
        return (nodes[:, :, None] * self.components + components).reshape(len(nodes), self.in_a_cell)

    def canonical_numbers(self) -> np.ndarray:
        """Of the owned rows."""
        nodes = self.grid.canonical_numbers(self.space)[: self.owned // self.components]
        return (nodes[:, None] * self.components + np.arange(self.components)).ravel()

    def share(self, vector: np.ndarray) -> None:
        """Fill the ghost rows of an array (groups, local rows, lanes)."""
        for call in self.sharing(vector):
            call()

    def sharing(self, vector: np.ndarray) -> list[Call]:
        """The calls that do so: none on a whole mesh."""
        if not self.is_split:
            return []
        if id(vector) not in self._sharing:
            self._sharing[id(vector)] = self._route.bind(vector, vector), vector
        return [self._sharing[id(vector)][0]]

    def with_ghost_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Extend a matrix from the owned rows to the local ones. Collective."""
        if not self.is_split:
            return matrix
        return sparse.vstack([matrix, self.numbering.fetched_rows(matrix, self.ghosts)], format="csr")

    def with_global_columns(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """From local ones."""
        return self.numbering.widened(matrix, self.ghosts)
