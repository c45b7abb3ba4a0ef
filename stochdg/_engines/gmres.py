"""GMRES in which each path has its own Krylov space, so that no path can disturb another."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base import native
from .._compiler.block import Block
from .._mesh.grid import Grid
from .batched.matrices import SPARSE

MOST_ITERATIONS = 40


class PathwiseAlgebra:
    """Operations on vectors with one number for each path, as arrays (groups, lanes)."""

    def __init__(self, grid: Grid, block: Block, owned: int, local: int) -> None:
        """A vector has `local` rows, of which the first are this rank's own."""
        self._grid, self.block, self._owned, self._local = grid, block, owned, local
        self._library = block.library(SPARSE)
        self._numbers = block.zeros(1)

    def zeros(self) -> np.ndarray:
        return self.block.zeros(self._local)

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        native.bind(self._library, "dot", len(x), self._owned, x, y, self._local, self._numbers)()
        return self._grid.reduce(self._numbers[:, 0].copy())

    def norm(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(self.dot(x, x))

    def add_multiple(self, y: np.ndarray, alpha: np.ndarray, x: np.ndarray) -> None:
        self._numbers[:, 0] = alpha
        native.bind(self._library, "add_multiple", len(x), self._local, self._numbers, x, y)()

    def scale_and_add(self, y: np.ndarray, beta: np.ndarray, x: np.ndarray) -> None:
        self._numbers[:, 0] = beta
        native.bind(self._library, "scale_and_add", len(x), self._local, self._numbers, x, y)()


class PathwiseGmres:
    """Flexible GMRES, preconditioned from the right."""

    def __init__(self, algebra: PathwiseAlgebra) -> None:
        self._algebra = algebra
        self._basis = [algebra.zeros()]
        self._directions: list[np.ndarray] = []

    def solve(
        self,
        apply: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
        b: np.ndarray,
        x: np.ndarray,
        tolerance: np.ndarray,
        wanted: np.ndarray,
    ) -> tuple[np.ndarray, int]:
        """Set x on the wanted paths. Returns each path's residual norm, and the iterations.

        `apply(v, z, w)` sets z to the preconditioned v, and w to the matrix times z.
        """
        algebra, basis, directions = self._algebra, self._basis, self._directions
        residual = algebra.norm(b)
        going = wanted & (residual > tolerance)
        self._normalise(b, residual, going, basis[0])
        projected = [np.where(going, residual, 0)]
        rotations: list[tuple[np.ndarray, np.ndarray]] = []
        columns: list[list[np.ndarray]] = []
        while going.any() and len(columns) < MOST_ITERATIONS:
            j = len(columns)
            if len(directions) == j:
                directions.append(algebra.zeros())
                basis.append(algebra.zeros())
            apply(basis[j], directions[j], basis[j + 1])
            column = []
            for vector in basis[: j + 1]:
                column.append(algebra.dot(vector, basis[j + 1]))
                algebra.add_multiple(basis[j + 1], -column[-1], vector)
            length = algebra.norm(basis[j + 1])
            for i, (cosine, sine) in enumerate(rotations):
                column[i : i + 2] = cosine * column[i] + sine * column[i + 1], cosine * column[i + 1] - sine * column[i]
            pivot = np.hypot(column[j], length)
            going &= np.isfinite(pivot) & (pivot > 0)
            # A path that has stopped gets unit columns and zero right-hand sides, so its solution stays.
            rotations.append((np.where(going, column[j] / pivot, 0), np.where(going, length / pivot, 0)))
            columns.append([np.where(going, entry, 0) for entry in column[:j]] + [np.where(going, pivot, 1)])
            projected[j : j + 1] = rotations[j][0] * projected[j], -rotations[j][1] * projected[j]
            residual = np.where(going, abs(projected[j + 1]), residual)
            going &= residual > tolerance
            self._normalise(basis[j + 1], length, going, basis[j + 1])

        np.copyto(x, 0, where=wanted[:, None, :])
        for j in reversed(range(len(columns))):
            weight = projected[j] / columns[j][j]
            algebra.add_multiple(x, weight, directions[j])
            for i in range(j):
                projected[i] = projected[i] - weight * columns[j][i]
        return residual, len(columns)

    @staticmethod
    def _normalise(vector: np.ndarray, norm: np.ndarray, going: np.ndarray, out: np.ndarray) -> None:
        np.multiply(vector, np.where(going, 1 / norm, 0)[:, None, :], out=out)
        if not np.isfinite(norm).all():
            np.copyto(out, 0, where=~going[:, None, :])
