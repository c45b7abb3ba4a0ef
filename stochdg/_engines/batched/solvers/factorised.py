"""One sparse factorisation for all paths and steps."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._compiler.block import Block
from ..matrices import SPARSE, multiplication
from .banded import band_solver
from .base import HARMLESS, MatrixSolver
from .faces import FaceBasis
from .substitution import Budget, Substitution


def factorised(
    matrix: sparse.csr_array, basis: FaceBasis, block: Block, budget: Budget | None = None, *, is_exact: bool = True
) -> MatrixSolver | None:
    """On a whole mesh. None if it is not worth the budget."""
    transformed = basis.transformed(matrix)
    if basis.dim == 1:
        band, error = band_solver(transformed, basis, block)
        return _Mended(band, matrix, block) if is_exact and error > HARMLESS else band
    if not (found := Substitution.of(transformed, basis.components, budget or Budget())):
        return None
    solver = found[0].in_basis(basis.from_rows)
    return _Mended(solver, matrix, block) if is_exact and found[1] > HARMLESS else solver


class _Mended:
    """Solves again on its own residual."""

    def __init__(self, solver: MatrixSolver, matrix: sparse.csr_array, block: Block) -> None:
        self._solver, self._negated, self._block = solver, -matrix, block
        self.name, self.size = solver.name, solver.size

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        library, substitute = self._block.library(SPARSE), self._solver.bind
        residual, correction = self._block.zeros(x.shape[1]), self._block.zeros(x.shape[1])
        return native.InTurn(
            substitute(b, x),
            multiplication(library, self._negated, x, residual, 1.0, b),
            substitute(residual, correction),
            native.bind(library, "add_multiple", *x.shape[:2], self._block.ones(), correction, x),
        )


class InverseMass:
    """For a system with no implicit terms."""

    name = "inverse mass"

    def __init__(self, inverse_mass: sparse.csr_array, block: Block) -> None:
        # All steps share the matrix.
        self._inverse_mass, self._block, self.size = inverse_mass, block, 2**12

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        return multiplication(self._block.library(SPARSE), self._inverse_mass, b, x)
