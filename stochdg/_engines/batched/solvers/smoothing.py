"""Incomplete factors, as the smoother of multigrid."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._base.numbering import Numbering
from ...._base.routes import moving
from ...._compiler.block import Block
from ..matrices import SPARSE, clearing
from .elimination import Elimination, Fill, MatrixEntries
from .panels import Panels, padded

# Layers of rows. With fewer, two ranks need up to four times the iterations of one.
_OVERLAP = 3


class Smoother:
    """On a split mesh, each rank factorises its own rows and some layers of their neighbours: Schwarz's method.

    Rows are eliminated in the order of their `keys`. Vectors are padded for `Panels`. Collective.
    """

    def __init__(self, matrix: sparse.csr_array, numbering: Numbering, keys: np.ndarray, block: Block) -> None:
        self._block, self._route = block, None
        if numbering.comm.size > 1:
            matrix, others = _overlapping(matrix, numbering)
            order = np.append(keys, numbering.fetched(keys, others)).argsort(kind="stable")
            numbers = np.append(numbering.first + np.arange(numbering.owned), others)[order]
            matrix, self._route = matrix[order][:, order], numbering.route(numbers)
            self._own = order.argsort()[: numbering.owned]
        self._rows, self._triangles = padded(matrix.shape[0]), _incomplete_factors(matrix, block)
        self.size = sum(triangle.size for triangle in self._triangles)

    def _solving(self, x: np.ndarray) -> list[Call]:
        return [triangle.bind(self._block, x, x) for triangle in self._triangles]

    def before(self, b: np.ndarray, x: np.ndarray) -> list[Call]:
        """The calls for x = S b. Each rank keeps the result on its own rows."""
        if self._route is None:
            return [native.bind(self._block.library(SPARSE), "copy", x.size, b, x), *self._solving(x)]
        work = self._block.zeros(self._rows)
        return [self._route.bind(b, work), *self._solving(work), moving(work, self._own, x, None)]

    def after(self, b: np.ndarray, x: np.ndarray) -> list[Call]:
        """The calls that spoil b and add S' b to x, where S' is the transpose of S if the matrix is symmetric."""
        if self._route is None:
            return [*self._solving(b), moving(b, None, x, None, adds=True)]
        work, own = self._block.zeros(self._rows), b[:, : len(self._own)]
        spread = clearing(self._block, work), moving(own, None, work, self._own)
        return [*spread, *self._solving(work), self._route.reversed().bind(work, x, adds=True)]


def _overlapping(matrix: sparse.csr_array, numbering: Numbering) -> tuple[sparse.csr_array, np.ndarray]:
    """The square matrix on this rank's rows and the others near them, and the numbers of those."""
    layers, others = [matrix], np.zeros(0, dtype=int)
    for _ in range(_OVERLAP):
        new = np.setdiff1d(numbering.narrowed(layers[-1])[1], others)
        layers.append(numbering.fetched_rows(matrix, new))
        others = np.append(others, new)
    whole, columns = numbering.narrowed(sparse.vstack(layers, format="csr"))
    return whole[:, np.append(np.arange(numbering.owned), numbering.owned + columns.searchsorted(others))], others


def _incomplete_factors(matrix: sparse.csr_array, block: Block) -> list[Panels]:
    if not matrix.shape[0]:
        return []
    entries = (abs(matrix) + abs(matrix.T)).tocoo()
    values, nothing = np.asarray(matrix[entries.row, entries.col]), Block(1, 1).zeros(1)
    stated = MatrixEntries(entries.row, entries.col, values, 0 * entries.row, nothing)
    (factors := Elimination(stated, Fill.incomplete(stated.pattern))).factorise(0.0)
    lower, upper = factors.triangles()
    # A lone path does so little with each entry that it waits for memory.
    return [Panels.solving(one, is_upper=one is upper, is_rough=block.width == 1) for one in (lower, upper)]
