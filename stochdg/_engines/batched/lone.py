"""Sparse products for a lone path, with neighbouring rows in the lanes."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..._base import native
from ..._base.repeats import without_repeats
from ..._compiler.block import Block

HEIGHT = 8


def with_shape(matrix: sparse.csr_array, rows: int, columns: int) -> sparse.csr_array:
    """With further zero rows and columns."""
    starts = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, starts), shape=(rows, columns))


class LonePanels:
    """With `order`, the product is taken in place: "forward" or "backward"."""

    def __init__(self, matrix: sparse.csr_array, order: str | None = None) -> None:
        rows, columns = matrix.shape
        panels = with_shape(matrix, rows + -rows % HEIGHT, columns).tobsr((HEIGHT, 1))
        indices, values = panels.indices, panels.data[:, :, 0]
        if order:
            # What was found last comes last, so that the sum waits least for it.
            panel = np.repeat(np.arange(len(panels.indptr) - 1), np.diff(panels.indptr))
            turn = np.lexsort((indices if order == "forward" else -indices, indices // HEIGHT != panel, panel))
            indices, values = indices[turn], values[turn]
        table, places = without_repeats(values)
        entries = np.column_stack([indices, places]).astype(np.int32)
        self._arguments = rows, int(order == "backward"), panels.indptr.astype(np.int32), entries, table
        self.size = len(entries) + table.size
        # Otherwise it reads far more than the rows would.
        self.is_compact = self.size < 2 * matrix.nnz + 1000

    def bind(self, x: np.ndarray, y: np.ndarray, beta: float = 0.0, z: np.ndarray | int = 0) -> Callable[[], Any]:
        library = Block.holding(HEIGHT).library(Path(__file__).with_suffix(".c"))
        return native.bind(library, "multiply", *self._arguments, x, float(beta), z, y)
