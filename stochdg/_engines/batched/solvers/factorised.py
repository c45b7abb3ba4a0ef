"""One sparse factorisation for all paths and steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...._base import native
from ..block import Block
from ..matrices import csr_arguments, pruned
from ..rows import Rows

# Entries decay away from the diagonal when the step is short. These cannot change a double.
_BELOW_ROUNDING = 1e-18


class Factorised:
    """In 1D the cells are taken along the line, which makes this a banded solve."""

    def __init__(self, matrix: sparse.csr_array, rows: Rows, block: Block) -> None:
        is_banded = rows.grid.dim == 1
        self.name = "banded" if is_banded else "factorised"
        self._block = block
        order = rows.of_cells[rows.grid.position.argsort()].ravel()
        factors = splu(
            sparse.csc_matrix(matrix[order][:, order]),
            permc_spec="NATURAL" if is_banded else "MMD_AT_PLUS_A",
            diag_pivot_thresh=1e-3,
            options={"SymmetricMode": True},
        )
        source, target = (
            order[permutation.argsort()].astype(np.int32) for permutation in (factors.perm_r, factors.perm_c)
        )
        inverse_diagonal = 1 / factors.U.diagonal()
        lower = -sparse.tril(pruned(sparse.csr_array(factors.L), _BELOW_ROUNDING), -1, format="csr")
        upper = sparse.diags_array(inverse_diagonal) @ pruned(sparse.csr_array(factors.U), _BELOW_ROUNDING)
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
        return native.bind(self._block.library("sparse.c"), "substitute", len(x), x.shape[1], *self._arguments, b, x)
