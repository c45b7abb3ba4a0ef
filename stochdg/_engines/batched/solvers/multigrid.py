"""Multigrid on a whole block of paths, for scalar matrices that are too large to factorise.

The first coarse space is the continuous functions of degree one. If that is still too large, PETSc's GAMG finds further
ones. Incomplete factors do the smoothing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...._base import native
from ...._compiler.block import Block
from ...base import BLOW_UP
from ..lone import with_shape
from ..matrices import SPARSE, is_symmetric, multiplication
from ..rows import Rows
from .base import MatrixSolver
from .elimination import Elimination, Entries, Fill
from .faces import FaceBasis
from .factorised import ByPanels, Factors
from .gmres import PathwiseAlgebra, PathwiseGmres
from .panels import Panels, padded
from .superlu import as_petsc

_TOLERANCE, _MOST_ITERATIONS, _RESTARTS = 1e-13, 120, 3


class Cycle:
    """One V-cycle, which is symmetric if the matrix is. Vectors are padded for `Panels`."""

    def __init__(
        self, matrix: sparse.csr_array, coarse_spaces: list[sparse.csr_array], block: Block, most_rows: float
    ) -> None:
        self._block, self.matrix = block, Panels(matrix)
        functions, *further = coarse_spaces or _aggregated(matrix, most_rows)
        coarse = sparse.csr_array(functions.T @ matrix @ functions)
        self._functions = with_shape(functions, *map(padded, functions.shape))
        entries = (abs(matrix) + abs(matrix.T)).tocoo()
        values, nothing = np.asarray(matrix[entries.row, entries.col]), Block(1, 1).zeros(1)
        stated = Entries(entries.row, entries.col, values, 0 * entries.row, nothing)
        (factors := Elimination(stated, Fill.incomplete(stated.pattern))).factorise(0.0)
        lower, upper = factors.triangles()
        self._triangles = Panels.solving(lower), Panels.solving(upper, is_upper=True)
        self._coarse: Cycle | ByPanels
        if further or (coarse_spaces and coarse.shape[0] > most_rows):
            self._coarse = Cycle(coarse, further, block, most_rows)
        else:
            identity = sparse.eye_array(padded(coarse.shape[0]), coarse.shape[0], format="csr")
            self._coarse = ByPanels(Factors(coarse), identity, block)
        self.size: int = self.matrix.size + sum(triangle.size for triangle in self._triangles) + self._coarse.size

    def bind(self, b: np.ndarray, x: np.ndarray) -> Callable[[], Any]:
        block, library = self._block, self._block.library(SPARSE)
        residual, (load, correction) = (
            block.zeros(x.shape[1]),
            (block.zeros(self._functions.shape[1]) for _ in range(2)),
        )
        return native.InTurn(
            native.bind(library, "copy_rows", len(x) * x.shape[1], b, 0, 1, x, 0, 1),
            *(triangle.bind(block, x, x) for triangle in self._triangles),
            find_residual := self.matrix.bind(block, x, residual, b),
            multiplication(library, self._functions.T.tocsr(), residual, load),
            self._coarse.bind(load, correction),
            multiplication(library, self._functions, correction, x, 1.0),
            find_residual,
            *(triangle.bind(block, residual, residual) for triangle in self._triangles),
            native.bind(library, "add_multiple", *x.shape[:2], block.ones(), residual, x),
        )


def _aggregated(matrix: sparse.csr_array, most_rows: float) -> list[sparse.csr_array]:
    """GAMG's coarse spaces, from fine to coarse, down to one that can be factorised."""
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(as_petsc(matrix))
    pc.setType("gamg")
    pc.setUp()
    spaces: list[sparse.csr_array] = []
    for level in range(pc.getMGLevels() - 1, 0, -1):
        if not spaces or spaces[-1].shape[1] > most_rows:
            interpolation = pc.getMGInterpolation(level)
            spaces.append(sparse.csr_array(interpolation.getValuesCSR()[::-1], interpolation.getSize()))
    pc.destroy()
    return spaces or [sparse.csr_array(np.ones((matrix.shape[0], 1)))]


class Multigrid:
    """One cycle; or, with a `fallback` for where they fail, conjugate gradients or GMRES to rounding."""

    name = "multigrid"

    def __init__(
        self,
        matrix: sparse.csr_array,
        rows: Rows,
        block: Block,
        most_rows: float,
        fallback: Callable[[], MatrixSolver] | None,
    ) -> None:
        self._rows, self._block, self._fallback = rows, block, fallback and functools.cache(fallback)
        basis, count = FaceBasis(rows), padded(rows.total)
        transformed = basis.transformed(matrix)
        self._cycle = Cycle(transformed, [] if basis.is_plain else [basis.continuous], block, most_rows)
        self._forth, self._back = with_shape(basis.from_rows, count, rows.total), basis.to_rows
        self._is_symmetric, self._has_failed = is_symmetric(transformed), False
        self.size = self._cycle.size + 8 * count * block.width

    def bind(self, b: np.ndarray, x: np.ndarray) -> Callable[[], Any]:
        block, library = self._block, self._block.library(SPARSE)
        load, solution = (block.zeros(self._forth.shape[0]) for _ in range(2))
        forth, back = multiplication(library, self._forth, b, load), multiplication(library, self._back, solution, x)
        if (fallback := self._fallback) is None:
            return native.InTurn(forth, self._cycle.bind(load, solution), back)
        iterate = _Krylov(self._cycle, PathwiseAlgebra(self._rows, block, load.shape[1]), load, solution)
        other = functools.cache(lambda: fallback().bind(b, x))

        def solve() -> Any:
            if not self._has_failed:
                forth()
                with np.errstate(all="ignore"):
                    self._has_failed = not iterate(is_symmetric=self._is_symmetric)
                back()
            return other()() if self._has_failed else None

        return solve


class _Krylov:
    """The call solves for x, spoils b, and says whether all paths that are finite have converged."""

    def __init__(self, cycle: Cycle, algebra: PathwiseAlgebra, b: np.ndarray, x: np.ndarray) -> None:
        self._algebra, self._b, self._x, self._gmres = algebra, b, x, PathwiseGmres(algebra)
        self._z, self._direction, self._product = algebra.zeros(), algebra.zeros(), algebra.zeros()
        self._precondition = cycle.bind(b, self._z)
        self._multiply = cycle.matrix.bind(algebra.block, self._direction, self._product)

    def __call__(self, *, is_symmetric: bool) -> bool:
        size = self._algebra.norm(self._b)
        is_lost, tolerance = ~(size < BLOW_UP**2), _TOLERANCE * size
        if is_lost.any():
            np.copyto(self._b, 0, where=is_lost[:, None, :])
        self._x.fill(0.0)
        going = (self._by_gradients if is_symmetric else self._by_gmres)(~is_lost & (size > 0), tolerance)
        if is_lost.any():
            np.copyto(self._x, np.nan, where=is_lost[:, None, :])
        return not going.any()

    def _by_gradients(self, going: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        algebra, residual, before = self._algebra, self._b, np.inf * tolerance
        self._direction.fill(0.0)
        for count in range(_MOST_ITERATIONS):
            if not going.any():
                break
            self._precondition()
            energy = algebra.dot(residual, self._z)
            algebra.scale_and_add(self._direction, np.where(going & (count > 0), energy / before, 0), self._z)
            self._multiply()
            length, before = np.where(going, energy / algebra.dot(self._direction, self._product), 0), energy
            algebra.add_multiple(self._x, length, self._direction)
            algebra.add_multiple(residual, -length, self._product)
            going = going & ~(algebra.norm(residual) <= tolerance)
        return going

    def _by_gmres(self, going: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        def apply(vector: np.ndarray, preconditioned: np.ndarray, product: np.ndarray) -> None:
            self._b[...] = vector
            self._precondition()
            self._direction[...] = preconditioned[...] = self._z
            self._multiply()
            product[...] = self._product

        residual, change = self._algebra.zeros(), self._algebra.zeros()
        residual[...] = self._b
        for _ in range(_RESTARTS):
            change.fill(0.0)
            going = going & ~(self._gmres.solve(apply, residual, change, tolerance, going)[0] <= tolerance)
            self._x += change
            if not going.any():
                break
            self._direction[...] = change
            self._multiply()
            residual -= self._product
        return going
