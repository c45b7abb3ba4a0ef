"""The rows of a discontinuous space's vectors on a split mesh, and the exchange of their ghosts."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._mesh import internals
from ..._mesh.grid import Grid


class Rows:
    """A row is one component at one node. Owned rows come first. Global numbers go rank by rank."""

    def __init__(self, grid: Grid, space: Any) -> None:
        self.grid, self.comm, self.space = grid, grid.comm, space
        self.components = int(space.block_size)
        self.owned, self.local = (count * self.components for count in internals.node_counts(space))
        nodes = grid.nodes(space)
        # The rows of each local cell, in the canonical order.
        self.of_cells = (nodes[:, :, None] * self.components + np.arange(self.components)).reshape(len(nodes), -1)
        self.total = grid.total * self.of_cells.shape[1]
        self.is_split = self.comm.size > 1
        if self.is_split:
            self._plan_exchange()

    def _plan_exchange(self) -> None:
        grid, comm = self.grid, self.comm
        owner = grid.with_ghosts(np.full(grid.owned, comm.rank))[grid.owned :]
        cell_at_owner = grid.with_ghosts(np.arange(grid.owned))[grid.owned :]
        asked = comm.alltoall([cell_at_owner[owner == rank] for rank in range(comm.size)])
        self._sent = [self.of_cells[cells].ravel() for cells in asked]
        self._received = [self.of_cells[grid.owned :][owner == rank].ravel() for rank in range(comm.size)]
        self._all_sent, self._all_received = np.concatenate(self._sent), np.concatenate(self._received)
        self._counts = [np.array([len(rows) for rows in lists]) for lists in (self._sent, self._received)]

    def share(self, vector: np.ndarray) -> None:
        """Fill the ghost rows of an array (groups, local rows, lanes)."""
        if self.is_split:
            by_row = vector.transpose(1, 0, 2)
            outgoing = np.ascontiguousarray(by_row[self._all_sent])
            incoming = np.empty((len(self._all_received), *by_row.shape[1:]))
            width = vector.shape[0] * vector.shape[2]
            self.comm.Alltoallv([outgoing, self._counts[0] * width], [incoming, self._counts[1] * width])
            by_row[self._all_received] = incoming

    def sharing(self, vector: np.ndarray) -> list[Callable[[], None]]:
        """The calls that do so: none on a whole mesh."""
        return [functools.partial(self.share, vector)] if self.is_split else []

    def with_ghost_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Extend a matrix from the owned rows to the local ones."""
        if not self.is_split:
            return matrix
        ghosts = sparse.vstack(self.comm.alltoall([matrix[rows] for rows in self._sent]), format="csr")
        return sparse.vstack([matrix, ghosts[self._all_received.argsort()]], format="csr")

    def identity(self) -> sparse.csr_array:
        """The matrix from global numbers to local rows."""
        first = sum(self.comm.allgather(self.owned)[: self.comm.rank])
        return self.with_ghost_rows(sparse.eye_array(self.owned, self.total, k=first, format="csr"))
