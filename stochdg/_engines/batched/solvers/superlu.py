"""SuperLU's factors, with pivots on the diagonal or wherever it finds them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...._base.scales import balancing
from ..matrices import block_sizes, pruned
from .base import BELOW_ROUNDING, MENDABLE, rough_vector
from .ordering import fill_reducing


class Factored(NamedTuple):
    """`factors` are those of matrix[order][:, order]."""

    factors: Any
    order: np.ndarray

    @property
    def source(self) -> np.ndarray:
        """The rows in the order of elimination."""
        return self.order[self.factors.perm_r.argsort()]

    @property
    def target(self) -> np.ndarray:
        """The columns likewise."""
        return self.order[self.factors.perm_c.argsort()]

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.factors.solve(b[self.order])[self.order.argsort()]


def on_the_diagonal(matrix: sparse.csr_array, smallest_pivot: float, *, is_banded: bool) -> Factored:
    order = np.arange(matrix.shape[0])
    if not is_banded:
        order = fill_reducing(sparse.csr_array(abs(matrix) + abs(matrix.T)))
        matrix = matrix[order][:, order]
    options = {"diag_pivot_thresh": smallest_pivot, "options": {"SymmetricMode": True}}
    return Factored(splu(matrix.tocsc(), permc_spec="NATURAL", **options), order)


def with_pivoting(matrix: sparse.csr_array) -> Factored:
    return Factored(splu(sparse.csc_matrix(matrix), permc_spec="COLAMD"), np.arange(matrix.shape[0]))


class Factors:
    """matrix[source][:, target] = lower upper, with a unit diagonal in the lower one."""

    def __init__(self, matrix: sparse.csr_array, components: int = 1, *, is_banded: bool = False) -> None:
        row_scales, column_scales = _balancing(matrix, components)
        if components > 1:
            matrix = sparse.diags_array(row_scales) @ matrix @ sparse.diags_array(column_scales)
        found, self.error = _factors(matrix.tocsr(), is_banded)
        factors, self.source, self.target = found.factors, found.source, found.target
        self.lower, self.upper = (pruned(sparse.csr_array(one), BELOW_ROUNDING) for one in (factors.L, factors.U))
        if components > 1:
            unscaled = sparse.diags_array(1 / row_scales[self.source])
            self.lower = unscaled @ self.lower @ sparse.diags_array(row_scales[self.source])
            self.upper = unscaled @ self.upper @ sparse.diags_array(1 / column_scales[self.target])


def _balancing(matrix: sparse.csr_array, components: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and the columns, with which pivots are chosen whatever the units of the fields."""
    if components == 1:
        return np.ones(0), np.ones(0)
    first, second = np.tile(balancing(block_sizes(matrix, components)), matrix.shape[0] // components)
    return first, second


def _factors(matrix: sparse.csr_array, is_banded: bool) -> tuple[Any, float]:
    """And their backward error. Pivots stay on the diagonal if they can, since others multiply the fill."""
    b = matrix @ rough_vector(matrix.shape[0])

    def with_error(factors: Any) -> tuple[Any, float]:
        x = factors.solve(b)
        return factors, abs(matrix @ x - b).max() / (abs(matrix) @ abs(x)).max()

    try:
        if (found := with_error(on_the_diagonal(matrix, 1e-10, is_banded=is_banded)))[1] < MENDABLE:
            return found
        return with_error(with_pivoting(matrix))
    except RuntimeError as error:
        raise np.linalg.LinAlgError(error) from None
