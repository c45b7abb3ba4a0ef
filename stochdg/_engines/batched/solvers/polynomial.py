"""A few Chebyshev iterations, for a step so short that the matrix is close to the mass matrix."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._compiler.block import Block
from ..coupling import parted
from ..matrices import SPARSE, multiplication
from ..rows import Rows


def iterations_needed(radius: float) -> float:
    """To invert 1 + e to rounding, for e from 0 to `radius`."""
    if radius >= 1:
        return math.inf
    root = math.sqrt(1 + max(radius, 1e-8))
    return max(2, math.ceil(1 + math.log(1e-15 / (2 * max(radius, 1e-8))) / math.log((root - 1) / (root + 1))))


class Polynomial:
    """x = p(E) M^-1 b for the matrix M (1 + E). Since p(0) = 1, whatever E conserves is conserved exactly."""

    name = "chebyshev"

    def __init__(
        self, stiffness: sparse.csr_array, radius: float, inverse_mass: sparse.csr_array, rows: Rows, block: Block
    ) -> None:
        self._excess, self._coupling = parted(rows.numbering.product(inverse_mass, stiffness), rows.numbering)
        self._inverse_mass, self._block = inverse_mass, block
        self.size = rows.comm.allreduce(4 * self._excess.nnz + 2 * block.width * rows.owned, op=MPI.MAX)
        count = int(iterations_needed(radius))
        nodes = radius * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        # 1 - (1 + e) p(e) vanishes at 0 and at the nodes.
        residual = np.polynomial.Polynomial.fromroots([0, *nodes])
        self._coefficients: Any = ((1 - residual / residual(-1)) // np.polynomial.Polynomial([1, 1])).coef

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        library = self._block.library(SPARSE)
        start, spare = self._block.zeros(x.shape[1]), self._block.zeros(x.shape[1])
        *lower, highest = self._coefficients
        calls, source = [multiplication(library, self._inverse_mass, b, start)], start
        for power in reversed(range(len(lower))):
            target = spare if power % 2 else x
            matrix = self._excess * highest if source is start else self._excess
            calls.append(multiplication(library, matrix, source, target, lower[power] if power else 1.0, start))
            calls += self._coupling.adding(source, target, highest if source is start else 1.0)
            source = target
        return native.InTurn(*calls)
