"""Solvers for M - sum_j w_j K_j, whose weights change at every step. They keep their pattern and their ordering."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from ...._base.native import Call
from ...._compiler.block import Block
from ..matrices import is_symmetric
from ..rows import Rows
from .base import HARMLESS, MatrixSolver, rough_vector
from .circulant import INACCURATE, InvertedCirculant
from .elimination import Elimination, Fill, MatrixEntries, UnsuitableError
from .faces import FaceBasis
from .frontal import Fronts
from .stencils import Stencil
from .substitution import Budget, Substitution


class ChangingSolver(MatrixSolver, Protocol):
    def renew(self, weights: np.ndarray) -> bool:
        """Says whether it then solves to rounding. It does not pivot."""


class ChangingFactors:
    """Raises `UnsuitableError` if they need pivots or are not worth the budget."""

    name = "renewed factors"

    def __init__(
        self, mass: sparse.csr_array, terms: Sequence[sparse.csr_array], basis: FaceBasis, budget: Budget
    ) -> None:
        mass, *terms = map(basis.transformed, [mass, *terms])
        self._is_symmetric, pattern = all(map(is_symmetric, terms)), sum(map(abs, terms), abs(mass))
        if not pattern.diagonal().all():
            raise UnsuitableError
        self._matrix = sparse.csr_array(pattern + pattern.T).sorted_indices()
        rows, columns = self._matrix.tocoo().coords
        self._terms = np.array([mass[rows, columns], *(-term[rows, columns] for term in terms)])
        self._b, self._x = np.zeros((2, 1, mass.shape[0], 1))
        self._is_band = basis.dim == 1
        if self._is_band:
            self._plan_band(basis)
        else:
            self._plan_fronts(basis, budget)

    def _plan_band(self, basis: FaceBasis) -> None:
        matrix, self._labels = self._matrix, basis.labels
        rows, columns = matrix.tocoo().coords
        entries = MatrixEntries(rows, columns, 0 * matrix.data, np.arange(matrix.nnz), matrix.data.reshape(1, -1, 1))
        factors = Elimination(entries, Fill.complete(entries.pattern, is_banded=True), basis.labels)
        self._factorise, self._try = functools.partial(factors.factorise, -1.0), factors.bind(self._b, self._x)
        self._bind, self.size = factors.bind, factors.size

    def _plan_fronts(self, basis: FaceBasis, budget: Budget) -> None:
        if not (ordering := budget.ordering(self._matrix, is_symmetric=self._is_symmetric)):
            raise UnsuitableError
        fronts = Fronts(self._matrix, ordering, 0.0, is_symmetric=self._is_symmetric)
        solver, self._labels = Substitution.by_fronts(fronts, ordering), np.arange(self._matrix.shape[0])
        self._factorise, self._try = functools.partial(fronts.factorise), solver.bind(self._b, self._x)
        self._bind, self.size = solver.in_basis(basis.from_rows).bind, 2 * ordering.entries

    def renew(self, weights: np.ndarray) -> bool:
        np.dot(np.append(1, weights), self._terms, out=self._matrix.data)
        is_whole = self._factorise()
        # A band is factorised to its end, whatever its pivots.
        return (is_whole and self._is_symmetric) or ((is_whole or self._is_band) and self._solves_a_trial())

    def _solves_a_trial(self) -> bool:
        matrix = self._matrix
        self._b[0, self._labels, 0] = b = matrix @ rough_vector(matrix.shape[0])
        self._try()
        x = self._x[0, self._labels, 0]
        # Row by row, so that the units of the fields do not matter.
        with np.errstate(all="ignore"):
            return bool((abs(matrix @ x - b) <= HARMLESS * (abs(matrix) @ abs(x))).all())

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        return self._bind(b, x)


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
