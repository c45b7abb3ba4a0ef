"""Products and triangular solves whose neighbouring rows have much the same columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._compiler.block import Block
from ..lone import with_shape

_HEIGHT = 4


def padded(count: int) -> int:
    """The rows of the vectors that panels work on."""
    return count + -count % _HEIGHT


def substitution(triangle: sparse.csr_array, height: int, *, is_upper: bool) -> sparse.csr_array:
    """The matrix that solves with a triangle if applied in place, so many rows at a time. An upper one is reversed."""
    count = triangle.shape[0] + -triangle.shape[0] % height
    is_padding = np.arange(count) >= triangle.shape[0]
    triangle = with_shape(triangle, count, count) + sparse.diags_array(is_padding.astype(float))
    entries = (triangle[::-1, ::-1] if is_upper else triangle).tocoo()
    is_within = entries.row // height == entries.col // height
    blocks = np.zeros((count // height, height, height))
    blocks.reshape(count, height)[entries.row[is_within], entries.col[is_within] % height] = entries.data[is_within]
    # NumPy's inverse exchanges no rows of an upper triangle.
    inverses = np.linalg.inv(blocks.transpose(0, 2, 1)).transpose(0, 2, 1)
    entries.data = np.where(is_within, entries.row == entries.col, -entries.data)
    inverse = sparse.bsr_array((inverses, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
    inverse.eliminate_zeros()
    return inverse @ entries.tocsr()


@dataclass(frozen=True)
class Panels:
    """A square matrix, as in panels.c. If it `is_backward`, its last rows come first, and are applied first."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    is_backward: bool = False
    is_transposed: bool = False

    @classmethod
    def of(cls, matrix: sparse.csr_array, *, is_backward: bool = False, is_rough: bool = False) -> Panels:
        """A backward one comes with its rows and columns reversed.

        If it `is_rough`, its entries may be kept in single precision, which halves the traffic from memory.
        """
        count = padded(matrix.shape[0])
        panels = with_shape(matrix, count, count).tobsr((_HEIGHT, 1))
        panels.sort_indices()
        columns = (count - 1 - panels.indices if is_backward else panels.indices).astype(np.int32)
        sizes = abs(matrix.diagonal()) if is_rough else np.zeros(1)
        values = panels.data.astype(np.float32) if ((sizes > 1e-25) & (sizes < 1e25)).all() else panels.data
        return cls(panels.indptr.astype(np.int64), columns, values, is_backward)

    @classmethod
    def solving(cls, triangle: sparse.csr_array, *, is_upper: bool = False, is_rough: bool = False) -> Panels:
        """Applied in place, it solves with a triangular matrix."""
        return cls.of(substitution(triangle, _HEIGHT, is_upper=is_upper), is_backward=is_upper, is_rough=is_rough)

    @property
    def size(self) -> int:
        return int(self.starts[-1] - self.starts[0]) * (_HEIGHT + 1)

    def transposed(self) -> Panels:
        """From one that solves with an upper triangle, to one that solves with its transpose. They share the arrays."""
        assert self.is_backward
        return replace(self, is_transposed=True)

    def bind(self, block: Block, x: np.ndarray, y: np.ndarray, z: np.ndarray | int = 0) -> Call:
        """The call for y = matrix x, or y = z - matrix x. A transposed one works in place."""
        library = block.library(Path(__file__).with_suffix(".c"), SINGLE=int(self.values.dtype == np.float32))
        count, arrays = len(self.starts) - 1, (self.starts, self.columns, self.values)
        if self.is_transposed:
            return native.bind(library, "spread", block.groups, count, *arrays, x, x.shape[1])
        return native.bind(
            library, "multiply", block.groups, count, int(self.is_backward), *arrays, x, z, y, x.shape[1]
        )
