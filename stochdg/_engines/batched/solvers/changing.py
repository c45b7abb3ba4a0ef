"""Solvers for M - sum_j w_j K_j, whose weights change at every step. They keep their pattern and their ordering."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from ...._base.native import Call
from ...._compiler.block import Block
from ..matrices import is_symmetric
from ..rows import Rows
from .base import HARMLESS, MatrixSolver
from .circulant import INACCURATE, InvertedCirculant
from .elimination import Elimination, Fill, MatrixEntries, UnsuitableError, require_room
from .faces import FaceBasis
from .stencils import Stencil


class ChangingSolver(MatrixSolver, Protocol):
    def renew(self, weights: np.ndarray) -> bool:
        """Says whether it then solves to rounding. It does not pivot."""


class ChangingFactors:
    name = "renewed factors"

    def __init__(
        self, mass: sparse.csr_array, terms: Sequence[sparse.csr_array], basis: FaceBasis, block: Block
    ) -> None:
        self._basis, self._block = basis, block
        mass, *terms = map(basis.transformed, [mass, *terms])
        self._is_symmetric, pattern = all(map(is_symmetric, terms)), sum(map(abs, terms), abs(mass))
        if not pattern.diagonal().all():
            raise UnsuitableError
        self._matrix = sparse.csr_array(pattern + pattern.T).sorted_indices()
        rows, columns = self._matrix.tocoo().coords
        self._mass, self._terms = mass[rows, columns], np.array([term[rows, columns] for term in terms])
        self._values = Block(1, 1).zeros(len(rows))
        entries = MatrixEntries(rows, columns, self._mass, np.arange(len(rows)), self._values)
        fill = Fill.complete(entries.pattern, is_banded=basis.dim == 1)
        require_room(2 * fill.lower.nnz)
        self._factors = Elimination(entries, fill, basis.labels)
        self.size = self._factors.size
        self._rough, (self._b, self._x) = (
            np.random.default_rng(0).normal(size=mass.shape[0]),
            np.zeros((2, 1, mass.shape[0], 1)),
        )
        self._try = self._factors.bind(self._b, self._x)

    def renew(self, weights: np.ndarray) -> bool:
        np.dot(weights, self._terms, out=self._values[0, :, 0])
        return (self._factors.factorise(1.0) and self._is_symmetric) or self._solves_a_trial()

    def _solves_a_trial(self) -> bool:
        matrix, labels = self._matrix, self._basis.labels
        matrix.data = self._mass - self._values.ravel()
        self._b[0, labels, 0] = b = matrix @ self._rough
        self._try()
        x = self._x[0, labels, 0]
        # Row by row, so that the units of the fields do not matter.
        with np.errstate(all="ignore"):
            return bool((abs(matrix @ x - b) <= HARMLESS * (abs(matrix) @ abs(x))).all())

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        return self._basis.around(self._block, self._factors.bind, b, x)


class ChangingCirculant(InvertedCirculant):
    def __init__(self, mass: Stencil, terms: Sequence[Stencil], rows: Rows, block: Block) -> None:
        super().__init__(rows, block)
        offsets, places = np.unique(
            np.concatenate([one.offsets for one in [mass, *terms]]), axis=0, return_inverse=True
        )
        blocks, places = np.zeros((1 + len(terms), len(offsets), *mass.blocks.shape[1:])), places.ravel()
        for own, stencil in zip(blocks, [mass, *terms], strict=True):
            own[places[: len(stencil.offsets)]], places = stencil.blocks, places[len(stencil.offsets) :]
        self._terms, self._values = blocks[1:].reshape(len(terms), -1), np.zeros(blocks[0].size)
        self._invert = self._inverting(offsets, blocks[0], np.arange(blocks[0].size), self._values, np.ones(1))

    def renew(self, weights: np.ndarray) -> bool:
        np.dot(weights, self._terms, out=self._values)
        return not self._invert() & INACCURATE
