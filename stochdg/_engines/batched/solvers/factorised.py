"""One sparse factorisation for all paths and steps."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...._base import native
from ...._base.scales import balancing
from ...._compiler.block import Block
from ..matrices import SPARSE, block_sizes, csr_arguments, multiplication, pruned
from ..rows import Rows

# Entries decay away from the diagonal when the step is short. These cannot change a double.
_BELOW_ROUNDING = 1e-18
# Between these backward errors, which stiff coupled fields reach, a solve is repeated on its own residual.
_HARMLESS, _MENDABLE = 5e-14, 1e-8


class Factorised:
    """In 1D the cells are taken along the line, which makes this a banded solve."""

    def __init__(self, matrix: sparse.csr_array, rows: Rows, block: Block, *, is_exact: bool = True) -> None:
        is_banded = rows.grid.dim == 1
        self.name = "banded" if is_banded else "factorised"
        self._block = block
        order = rows.of_cells[rows.grid.position.argsort()].ravel()
        given, (row_scales, column_scales) = matrix, _balancing(matrix, rows.components)
        if rows.components > 1:
            matrix = sparse.diags_array(row_scales) @ matrix @ sparse.diags_array(column_scales)
        factors, error = _factors(
            sparse.csc_matrix(matrix[order][:, order]), "NATURAL" if is_banded else "MMD_AT_PLUS_A"
        )
        self._negated = -given if is_exact and error > _HARMLESS else None
        source, target = (
            order[permutation.argsort()].astype(np.int32) for permutation in (factors.perm_r, factors.perm_c)
        )
        lower, upper = (pruned(sparse.csr_array(factor), _BELOW_ROUNDING) for factor in (factors.L, factors.U))
        if rows.components > 1:
            unscaled = sparse.diags_array(1 / row_scales[source])
            lower = unscaled @ lower @ sparse.diags_array(row_scales[source])
            upper = unscaled @ upper @ sparse.diags_array(1 / column_scales[target])
        inverse_diagonal = 1 / upper.diagonal()
        lower, upper = -sparse.tril(lower, -1, format="csr"), sparse.diags_array(inverse_diagonal) @ upper
        # Reversed both ways, each row ends with the unknown that was found last, and so waits least for it.
        upper = -sparse.triu(upper, 1, format="csr")[::-1, ::-1]
        self._arguments: list[np.ndarray] = []
        for factor, rows_of_columns in [(lower, target), (upper, target[::-1])]:
            factor.sort_indices()
            starts, columns, values = csr_arguments(factor)
            self._arguments += [starts, rows_of_columns[columns], values]
        self._arguments += [inverse_diagonal[::-1].copy(), source, target]
        self.size = sum(array.size for array in self._arguments)

    def bind(self, b: np.ndarray, x: np.ndarray) -> Callable[[], Any]:
        library = self._block.library(SPARSE)
        substitute = functools.partial(native.bind, library, "substitute", len(x), x.shape[1], *self._arguments)
        if self._negated is None:
            return substitute(b, x)
        residual, correction = self._block.zeros(x.shape[1]), self._block.zeros(x.shape[1])
        calls = (
            substitute(b, x),
            multiplication(library, self._negated, x, residual, 1.0, b),
            substitute(residual, correction),
        )

        def solve() -> None:
            for call in calls:
                call()
            with np.errstate(all="ignore"):
                np.add(x, correction, out=x)

        return solve


def _balancing(matrix: sparse.csr_array, components: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and the columns, with which pivots are chosen whatever the units of the fields."""
    if components == 1:
        return np.ones(0), np.ones(0)
    first, second = np.tile(balancing(block_sizes(matrix, components)), matrix.shape[0] // components)
    return first, second


def _factors(matrix: sparse.csc_matrix, ordering: str) -> tuple[Any, float]:
    """And their backward error. Pivots stay on the diagonal if they can, since others multiply the fill."""
    b = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])

    def with_error(factors: Any) -> tuple[Any, float]:
        x = factors.solve(b)
        return factors, abs(matrix @ x - b).max() / (abs(matrix) @ abs(x)).max()

    try:
        found = with_error(splu(matrix, permc_spec=ordering, diag_pivot_thresh=1e-10, options={"SymmetricMode": True}))
        return found if found[1] < _MENDABLE else with_error(splu(matrix, permc_spec="COLAMD"))
    except RuntimeError as error:
        raise np.linalg.LinAlgError(error) from None


class InverseMass:
    """For a system with no implicit terms."""

    name = "inverse mass"

    def __init__(self, inverse_mass: sparse.csr_array, block: Block) -> None:
        self._inverse_mass, self._block, self.size = inverse_mass, block, max(inverse_mass.nnz, 1)

    def bind(self, b: np.ndarray, x: np.ndarray) -> Callable[[], Any]:
        return multiplication(self._block.library(SPARSE), self._inverse_mass, b, x)
