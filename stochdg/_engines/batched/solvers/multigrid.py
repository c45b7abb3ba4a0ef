"""Multigrid on a whole block of paths, for scalar matrices that are too large to factorise.

The first coarse space is the continuous functions of degree one. If that is still too large, PETSc's GAMG finds further
ones. Incomplete factors do the smoothing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._base.numbering import Numbering
from ...._base.routes import moving
from ...._compiler.block import Block
from ...base import BLOW_UP
from ...gmres import PathwiseAlgebra, PathwiseGmres
from ..coupling import parted
from ..lone import with_shape
from ..matrices import SPARSE, as_petsc, from_petsc, multiplication
from ..rows import Rows
from .base import MatrixSolver
from .faces import FaceBasis
from .gathered import Gathered
from .panels import Panels, padded
from .smoothing import Smoother
from .substitution import Budget, Substitution

_TOLERANCE, _MOST_ITERATIONS, _RESTARTS = 1e-13, 120, 3


class CoarseSpace(NamedTuple):
    """A coarse space: its functions as columns, their transpose, and the matrix among them. Columns are global."""

    functions: sparse.csr_array
    transposed: sparse.csr_array
    matrix: sparse.csr_array
    numbering: Numbering


class Cycle:
    """One W-cycle, which is symmetric if the matrix is. Vectors are padded for `Panels`. Collective."""

    def __init__(
        self, matrix: sparse.csr_array, numbering: Numbering, keys: np.ndarray, levels: list[CoarseSpace], block: Block
    ) -> None:
        (level, *further), (own, self._coupling) = levels, parted(matrix, numbering)
        self._block, self._matrix, self.is_symmetric = block, Panels.of(own), self._coupling.is_symmetric(own)
        self._transfers = parted(level.transposed, numbering), parted(level.functions, level.numbering)
        self._smoother = Smoother(matrix, numbering, keys, block)
        labels = level.numbering.first + np.arange(level.numbering.owned)
        self._coarse: Cycle | MatrixSolver
        if further:
            self._coarse = Cycle(level.matrix, level.numbering, labels, further, block)
        elif numbering.comm.size > 1:
            self._coarse = Gathered(level.matrix, level.numbering, labels, block, _factorised)
        else:
            self._coarse = _factorised(level.matrix, block)
        self.size: int = self._matrix.size + self._smoother.size + self._coarse.size

    def multiplying(self, x: np.ndarray, y: np.ndarray, z: np.ndarray | None = None) -> Call:
        """The call for y = matrix x, or y = z - matrix x."""
        own = self._matrix.bind(self._block, x, y, 0 if z is None else z)
        return native.InTurn(own, *self._coupling.adding(x, y, 1.0 if z is None else -1.0))

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        block, library = self._block, self._block.library(SPARSE)
        (restriction, from_others), (functions, of_others) = self._transfers
        residual = block.zeros(x.shape[1])
        load, correction = (block.zeros(padded(restriction.shape[0])) for _ in range(2))
        return native.InTurn(
            *self._smoother.before(b, x),
            find_residual := self.multiplying(x, residual, b),
            multiplication(library, restriction, residual, load),
            *from_others.adding(residual, load),
            (self._coarse.repeated if isinstance(self._coarse, Cycle) else self._coarse.bind)(load, correction),
            multiplication(library, functions, correction, x, 1.0),
            *of_others.adding(correction, x),
            find_residual,
            *self._smoother.after(residual, x),
        )

    def repeated(self, b: np.ndarray, x: np.ndarray) -> Call:
        """Two cycles. On a coarse level they cost little, and keep the iterations from growing with the levels."""
        residual, change = (self._block.zeros(x.shape[1]) for _ in range(2))
        again = self.multiplying(x, residual, b), self.bind(residual, change), moving(change, None, x, None, adds=True)
        return native.InTurn(self.bind(b, x), *again)


def _factorised(matrix: sparse.csr_array, block: Block) -> MatrixSolver:
    found = Substitution.of(matrix, 1, Budget())
    assert found is not None
    return found[0]


def _levels(matrix: sparse.csr_array, basis: FaceBasis, comm: MPI.Comm, most_rows: float) -> list[CoarseSpace]:
    """From fine to coarse, down to one that can be factorised."""
    levels, operator = list[CoarseSpace](), as_petsc(matrix, comm)

    def coarsened(finer: Any, functions: Any) -> Any:
        coarse, transposed = finer.ptap(functions), functions.transpose(PETSc.Mat())
        parts = map(from_petsc, (functions, transposed, coarse))
        levels.append(CoarseSpace(*parts, Numbering(comm, coarse.getLocalSize()[0])))  # type: ignore[call-arg]
        for spent in (finer, functions, transposed):
            spent.destroy()
        return coarse

    if not basis.is_plain:
        operator = coarsened(operator, as_petsc(basis.continuous, comm, basis.vertices.owned))
    if not levels or levels[-1].numbering.total > most_rows:
        for functions in _aggregated(operator) or [
            as_petsc(sparse.csr_array(np.ones((operator.getLocalSize()[0], 1))), comm, int(comm.rank == 0))
        ]:
            operator = coarsened(operator, functions)
            if levels[-1].numbering.total <= most_rows:
                break
    operator.destroy()
    return levels


def _aggregated(operator: Any) -> list[Any]:
    """GAMG's interpolations, from fine to coarse."""
    pc = PETSc.PC().create(operator.comm)
    pc.setOperators(operator)
    pc.setType("gamg")
    pc.setUp()
    found = [pc.getMGInterpolation(level).copy() for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return found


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
        basis, count = FaceBasis(rows), padded(rows.owned)
        transformed = basis.transformed(matrix)
        levels = _levels(transformed, basis, rows.comm, most_rows)
        self._cycle = Cycle(transformed, rows.numbering, rows.canonical_numbers()[basis.order], levels, block)
        self._forth, self._back = with_shape(basis.from_rows, count, rows.owned), basis.to_rows
        # Those of the last solve.
        self.iterations = 0
        self._has_failed, self.size = False, rows.comm.allreduce(self._cycle.size + 8 * count * block.width, op=MPI.MAX)

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        block, library = self._block, self._block.library(SPARSE)
        load, solution = (block.zeros(self._forth.shape[0]) for _ in range(2))
        forth, back = multiplication(library, self._forth, b, load), multiplication(library, self._back, solution, x)
        if (fallback := self._fallback) is None:
            return native.InTurn(forth, self._cycle.bind(load, solution), back)
        iterate = _Krylov(self._cycle, PathwiseAlgebra(self._rows.grid, block, *[load.shape[1]] * 2), load, solution)
        other = functools.cache(lambda: fallback().bind(b, x))

        def solve() -> Any:
            if not self._has_failed:
                forth()
                with np.errstate(all="ignore"):
                    self._has_failed = not iterate(is_symmetric=self._cycle.is_symmetric)
                back()
                self.iterations = iterate.iterations
            return other()() if self._has_failed else None

        return solve


class _Krylov:
    """The call solves for x, spoils b, and says whether all paths that are finite have converged."""

    def __init__(self, cycle: Cycle, algebra: PathwiseAlgebra, b: np.ndarray, x: np.ndarray) -> None:
        self._algebra, self._b, self._x, self._gmres = algebra, b, x, PathwiseGmres(algebra)
        self._z, self._direction, self._product = algebra.zeros(), algebra.zeros(), algebra.zeros()
        self._cycle, self.iterations = cycle.bind(b, self._z), 0
        self._multiply = cycle.multiplying(self._direction, self._product)

    def _precondition(self) -> None:
        self._cycle()
        self.iterations += 1

    def __call__(self, *, is_symmetric: bool) -> bool:
        size, self.iterations = self._algebra.norm(self._b), 0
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
