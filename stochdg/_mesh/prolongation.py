"""From a mesh to a finer one."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .grid import Grid
from .patches import Patch
from .whole import WholeSpace


class Prolongation:
    """Evaluates the coarse fields of a degree at the nodes of this rank's own fine cells. Collective."""

    def __init__(self, coarse: Grid, fine: Grid, degree: int) -> None:
        space, owned = fine.space(degree), np.arange(fine.owned)
        nodes, self._share = fine.nodes(space, owned), coarse.share
        positions = np.empty((nodes.size, fine.dim))
        positions[nodes] = Patch.on_cells(fine, fine.basis(space).node_points, owned).positions()
        cells = WholeSpace.of(coarse, degree)
        self._bring, self._nodes = cells.bringing_near(positions), cells.basis.size
        self._matrix, is_inside = cells.with_cells(self._bring).evaluation(positions)
        self._matrix.resize(len(fine.frames) * nodes.shape[1], self._matrix.shape[1])
        if fine.comm.allreduce(not is_inside.all()):
            raise ValueError(
                "a mesh of the study reaches outside the one before it. Use refinements of one mesh, or give exact."
            )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From columns of canonical values on this rank's share, to columns at the local nodes; zero at the ghosts."""
        near = self._bring(values.reshape(self._share.size, self._nodes, values.shape[1]))
        return self._matrix @ near.reshape(-1, values.shape[1])

    def matrix(self) -> sparse.csr_array:
        """Its columns are the canonical numbers of all coarse nodes."""
        cells = self._bring(self._share.own.start + np.arange(self._share.size))
        numbers, near = (cells[:, None] * self._nodes + np.arange(self._nodes)).ravel(), self._matrix
        shape = near.shape[0], self._share.total * self._nodes
        return sparse.csr_array((near.data, numbers[near.indices], near.indptr), shape=shape)
