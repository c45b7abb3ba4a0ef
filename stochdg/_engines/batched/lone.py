"""Sparse products for a lone path, with neighbouring rows in the lanes."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import sparse

from ..._base import native
from ..._base.native import Call
from ..._compiler.block import Block

HEIGHT = 8
# How many columns of values are remembered, in case they come again.
_SLOTS = 2**16


def with_shape(matrix: sparse.csr_array, rows: int, columns: int) -> sparse.csr_array:
    """With further zero rows and columns."""
    starts = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, starts), shape=(rows, columns))


class LonePanels:
    """With `order`, the product is taken in place: "forward" or "backward". Otherwise it must be compact to be used."""

    def __init__(self, matrix: sparse.csr_array, order: str | None = None) -> None:
        self._library = Block.holding(HEIGHT).library(Path(__file__).with_suffix(".c"))
        matrix, rows = matrix if matrix.has_sorted_indices else matrix.sorted_indices(), matrix.shape[0]
        # Beyond this, it reads far more than the rows would.
        most = 2 * matrix.nnz + 1000
        room = matrix.nnz + 1 if order else most // HEIGHT
        starts, entries = np.zeros(-(-rows // HEIGHT) + 1, dtype=np.int32), np.empty((matrix.nnz, 2), dtype=np.int32)
        seen, values = np.full(min(_SLOTS, 16 << matrix.nnz.bit_length()), -1, dtype=np.int32), np.empty((room, HEIGHT))
        given = matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data
        stored = native.bind(
            self._library, "make_panels", rows, *given, room, len(seen), seen, starts, entries, values
        )()
        entries, table = entries[: starts[-1]], native.aligned_zeros(max(stored, 0), HEIGHT)
        table[...] = values[: len(table)]
        if order:
            # What was found last comes last, so that the sum waits least for it.
            panel, indices = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), entries[:, 0]
            entries = entries[
                np.lexsort((indices if order == "forward" else -indices, indices // HEIGHT != panel, panel))
            ]
        self._arguments = rows, int(order == "backward"), starts, entries, table
        self.size = len(entries) + table.size
        self.is_compact = stored >= 0 and self.size < most

    def bind(self, x: np.ndarray, y: np.ndarray, beta: float = 0.0, z: np.ndarray | int = 0) -> Call:
        return native.bind(self._library, "multiply", *self._arguments, x, float(beta), z, y)
