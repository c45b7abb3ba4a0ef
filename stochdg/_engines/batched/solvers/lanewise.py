"""A sparse factorisation that is cheap to renew: one for each path, in the lanes, or one for the present time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...._base import native
from ...._compiler.inputs import is_lasting
from ..condensation import Condensed
from ..matrices import SPARSE, csr_arguments, is_symmetric
from .faces import FaceBasis
from .probing import LANEWISE, Probing

# The most numbers in the factors of a whole block.
_MOST_VALUES = 2 * 10**8
# So many entries of a row, of each path's own or shared, take as long as the operator does for that row.
_OWN_ENTRIES, _SHARED_ENTRIES = 15, 50
# Relative to the diagonal, an entry this small is what rounding left of an exact zero.
_NEGLIGIBLE = 1e-14


class TooLargeError(Exception):
    """The factors would not fit."""


class Lanewise:
    """`operator` is linear in its unknown. If `is_shared`, it is the same for all paths."""

    def __init__(self, operator: Condensed, mass: sparse.csr_array, *, is_shared: bool) -> None:
        self._block, self._is_shared, self._dim = operator.context.block, is_shared, operator.rows.grid.dim
        self.name = "renewed factors" if is_shared else "factors in the lanes"
        self._basis = basis = FaceBasis(operator.rows)
        made_up, mass = basis.transformed(operator.pattern()), basis.transformed(mass)
        self._is_symmetric, self._count = is_symmetric(made_up), mass.shape[0]
        pattern = abs(made_up) + abs(mass) + sparse.eye_array(self._count)
        pattern = sparse.csr_array((pattern + pattern.T) != 0)
        pattern.sort_indices()
        self._require_room(pattern.nnz * (1 if is_shared else self._block.width))
        self._probing = probing = Probing(operator, basis, pattern, is_shared=is_shared)
        self._mass, self._step = np.asarray(mass[probing.rows, probing.columns]), np.zeros(1)
        self._calls: dict[tuple[int, int], Callable[[], Any]] = {}
        # Few of the entries that a random material could have are there. It pays to look if the factors last.
        self._kept: np.ndarray | None = None
        if is_shared or operator.rows.components > 1 or not all(map(is_lasting, operator.coefficients)):
            self._plan(np.ones(pattern.nnz, dtype=bool))
        else:
            self._kept, self._mirrors = np.zeros(pattern.nnz, dtype=bool), np.lexsort((probing.rows, probing.columns))
            self._narrow(self._present_entries())

    @staticmethod
    def _require_room(size: int) -> None:
        if size > _MOST_VALUES:
            raise TooLargeError

    def _present_entries(self) -> np.ndarray:
        probing = self._probing
        probing()
        is_diagonal, mirrors = probing.rows == probing.columns, self._mirrors
        is_there, places = is_diagonal | (self._mass != 0), probing.places.astype(np.int32)
        arguments = len(places), places, places[mirrors], places[is_diagonal][probing.rows], _NEGLIGIBLE, probing.values
        library = probing.holder.library(LANEWISE)
        self._is_symmetric = not native.bind(library, "inspect", probing.holder.groups, *arguments, is_there)()
        return is_there | is_there[mirrors]

    def _narrow(self, present: np.ndarray) -> None:
        assert self._kept is not None
        if (present & ~self._kept).any():
            both = present | self._kept
            self._kept = both if both.sum() < 1.02 * present.sum() else present
            self._plan(self._kept)

    def _plan(self, kept: np.ndarray) -> None:
        """For these of the entries."""
        probing, holder, count = self._probing, self._probing.holder, self._count
        rows, columns = probing.rows[kept], probing.columns[kept]
        order, lower = _elimination(sparse.csr_array((np.ones(len(rows)), (rows, columns))), is_banded=self._dim == 1)
        self.size = (2 * lower.nnz + len(kept)) * holder.width
        self._require_room(self.size)
        label = self._basis.labels
        target, upper = label[order], sparse.csr_array(lower.T)[::-1, ::-1]
        self._factors: list[np.ndarray] = []
        self._calls.clear()
        for factor, rows_of_columns in [(lower, target), (upper, target[::-1])]:
            factor.sort_indices()
            starts, places, _ = csr_arguments(factor)
            self._factors += [starts, rows_of_columns[places], holder.zeros(factor.nnz)]
        self._factors.append(holder.zeros(count))
        self._target, by_row = target, label[rows].argsort(kind="stable")
        starts = np.searchsorted(label[rows][by_row], np.arange(count + 1)).astype(np.int32)
        self._factorise = native.bind(
            holder.library(LANEWISE),
            "factorise",
            *(holder.groups, count, target, target.argsort().astype(np.int32), starts, label[columns][by_row]),
            *(self._mass[kept][by_row], probing.places[kept][by_row].astype(np.int32), probing.values, len(kept)),
            *(self._step, *self._factors, native.aligned_zeros(min(holder.groups, 4) * count, holder.lanes)),
        )
        updates = (np.diff(upper.indptr).astype(float) ** 2).sum() + 4 * lower.nnz
        self.renewal_cost = (probing.cost + updates / count / _OWN_ENTRIES) * holder.groups / self._block.groups
        self.cost = 2 * lower.nnz / count / (_SHARED_ENTRIES if self._is_shared else _OWN_ENTRIES)

    def renew(self, step: float) -> bool:
        if self._kept is None:
            self._probing()
        else:
            self._narrow(self._present_entries())
        self._step[0] = step
        return not self._factorise() and self._is_symmetric

    def bind(self, b: np.ndarray, x: np.ndarray) -> Callable[[], Any]:
        library = self._block.library(SPARSE if self._is_shared else LANEWISE)

        def substitution(b: np.ndarray, x: np.ndarray) -> Callable[[], Any]:
            return native.bind(library, "substitute", len(x), x.shape[1], *self._factors, *[self._target] * 2, b, x)

        def solve() -> None:
            if (key := (id(b), id(x))) not in self._calls:
                self._calls[key] = self._basis.around(self._block, substitution, b, x)
            self._calls[key]()

        return solve


def _elimination(pattern: sparse.csr_array, *, is_banded: bool) -> tuple[np.ndarray, sparse.csr_array]:
    """SuperLU's order of the rows, and the strictly lower factor. Nothing cancels in that of a graph's Laplacian."""
    laplacian = sparse.csc_matrix(sparse.diags_array(np.diff(pattern.indptr) + 1e-9) - pattern)
    ordering = "NATURAL" if is_banded else "MMD_AT_PLUS_A"
    factors = splu(laplacian, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.perm_c.argsort(), sparse.csr_array(sparse.tril(factors.L, -1))
