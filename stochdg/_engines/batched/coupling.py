"""The part of a matrix that reaches other ranks' rows."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..._base.native import Call
from ..._base.numbering import Numbering
from ..._base.routes import moving
from ..._compiler.block import Block
from .matrices import SPARSE, is_symmetric, multiplication


def parted(matrix: sparse.csr_array, columns: Numbering) -> tuple[sparse.csr_array, Coupling]:
    """A matrix with global columns, as the part on this rank's own and the rest. Collective."""
    narrow, others = columns.narrowed(matrix)
    own = narrow[:, : columns.owned] if len(others) else narrow
    rest = narrow[:, columns.owned :] if len(others) else sparse.csr_array((matrix.shape[0], 0))
    return own, Coupling(rest, others, columns)


class Coupling:
    def __init__(self, matrix: sparse.csr_array, others: np.ndarray, columns: Numbering) -> None:
        self._rows, self._others, self._columns = np.flatnonzero(np.diff(matrix.indptr)), others, columns
        self._matrix, self._route = matrix[self._rows], columns.route(others) if columns.comm.size > 1 else None

    def adding(self, x: np.ndarray, y: np.ndarray, factor: float = 1.0) -> list[Call]:
        """The calls that add its product with x, times the factor, to y: none on one rank."""
        if self._route is None:
            return []
        block = Block(*x.shape[::2])
        ghosts, product = block.zeros(len(self._others)), block.zeros(len(self._rows))
        return [
            self._route.bind(x, ghosts),
            multiplication(block.library(SPARSE), factor * self._matrix, ghosts, product),
            moving(product, None, y, self._rows, adds=True),
        ]

    def is_symmetric(self, own: sparse.csr_array) -> bool:
        """Whether the whole matrix is, of which `own` is the other part. Collective."""
        columns, is_so = self._columns, is_symmetric(own)
        if columns.comm.size > 1:
            entries, roots = self._matrix.tocoo(), np.sqrt(abs(own.diagonal()))
            rows, numbers = self._rows[entries.row], self._others[entries.col]
            whole = sparse.csr_array((entries.data, (rows, numbers)), (columns.owned, columns.total))
            mirrored = columns.fetched_rows(whole, self._others)
            skew = entries.data - (mirrored[entries.col, columns.first + rows] if len(rows) else 0)
            sizes = roots[rows] * columns.fetched(roots, self._others)[entries.col]
            is_so &= bool((abs(skew) <= 1e-11 * sizes).all())
        return bool(columns.comm.allreduce(is_so, op=MPI.LAND))
