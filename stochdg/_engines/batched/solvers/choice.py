"""Choose the solver for a matrix M - k K from its structure and size."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...._base.memory import memory_of_a_rank
from ...._compiler.block import Block
from ...._mesh.grid import Grid
from ...base import NotUniformError
from ...petsc import UserOptions, direct_solver
from ..rows import Rows
from . import circulant, polynomial
from .base import MatrixSolver
from .changing import ChangingCirculant, ChangingFactors, ChangingSolver
from .elimination import UnsuitableError
from .faces import FaceBasis
from .factorised import InverseMass, factorised
from .gathered import Gathered
from .krylov import PetscSolver
from .multigrid import Multigrid
from .ordering import USUAL_SOLVES
from .stencils import Stencil, fits_lattice, mean_stencil
from .substitution import Budget
from .substructures import substructured

# The most rows, by dimension, for factors that pivot, that are renewed, or that every rank of a split mesh holds whole.
_MOST_FACTORISED = {1: math.inf, 2: 300_000, 3: 30_000}
# A solve by multigrid takes as long as so many readings of the matrix, and its set-up as so many solves.
_MULTIGRID_COST, _MULTIGRID_SET_UP = 75, 20
# Of a rank's memory, for factors.
_SHARE_OF_MEMORY = 0.25
# Up to this condition number, plain conjugate gradients finish before multigrid is set up.
_WELL_CONDITIONED = 1000


def can_factorise(rows: int, grid: Grid) -> bool:
    """In any way, and on any rank."""
    return rows <= _MOST_FACTORISED[grid.dim]


class SolverChoice:
    """`mass` has local columns, and each `stiffness` global ones. `options` are the user's, for PETSc's KSP.

    `inverse_mass` is None if the mass is singular. Only the FFT can take `floating` components.
    """

    def __init__(
        self,
        mass: sparse.csr_array,
        inverse_mass: sparse.csr_array | None,
        rows: Rows,
        block: Block,
        options: Mapping[str, Any],
        floating: Collection[int] = (),
    ) -> None:
        self._floating = floating
        self._mass, self._inverse_mass = rows.with_global_columns(mass), inverse_mass
        self._rows, self._block, self._options = rows, block, options
        self._given = UserOptions(options)
        self.can_factorise = can_factorise(rows.total, rows.grid)
        # Whether the package's own solvers may be used.
        self.is_free = not options

    @property
    def may_transform(self) -> bool:
        return self.is_free and fits_lattice(self._rows)

    def from_sample(self, stiffness: sparse.csr_array, cells: np.ndarray) -> MatrixSolver | None:
        """The FFT, if `exact` would choose it for a matrix whose rows are all like those of these cells."""
        rows, listed = self._rows, self._rows.of_cells[cells].ravel()
        is_listed = np.zeros(rows.owned, dtype=bool)
        is_listed[listed] = True
        stiffness.data *= is_listed.repeat(np.diff(stiffness.indptr))
        stiffness.eliminate_zeros()
        entries = rows.comm.allreduce(stiffness.nnz) / rows.comm.allreduce(len(listed))
        is_cheaper = polynomial.iterations_needed(self._radius(stiffness)) * (entries + 2) < circulant.transform_cost(
            rows
        )
        if (not entries or is_cheaper) and not self._floating:
            return None
        stencil = mean_stencil(self._mass + stiffness, rows, cells)
        return circulant.Circulant(stencil, rows, self._block, self._floating) if stencil.is_uniform else None

    def exact(self, stiffness: sparse.csr_array, *, is_brief: bool = False) -> MatrixSolver:
        """A solver for mass + stiffness, to rounding. If it `is_brief`, it will serve only a few steps."""
        rows, block = self._rows, self._block
        if self._floating:
            if (uniform := self._stencil(stiffness, approximate=False)) is None:
                raise NotUniformError
            return circulant.Circulant(uniform, rows, block, self._floating)
        if self._inverse_mass is not None and not self._options and not rows.comm.allreduce(stiffness.nnz):
            return InverseMass(self._inverse_mass, block)
        if not self.is_free:
            return self._petsc(stiffness, {"ksp_rtol": 1e-13})
        if rows.grid.dim == 1 and (solver := self._factorised(stiffness, Budget())):
            return solver
        stencil = self._stencil(stiffness, approximate=False)
        entries = rows.comm.allreduce(stiffness.nnz) / rows.total + 2
        cost = circulant.transform_cost(rows) if stencil else entries * math.log2(rows.total)
        radius = self._radius(stiffness)
        if self._inverse_mass is not None and polynomial.iterations_needed(radius) * entries < cost:
            solver = polynomial.Polynomial(stiffness, radius, self._inverse_mass, rows, block)
            if self._solves(solver, stiffness):
                return solver
        if stencil is not None:
            return circulant.Circulant(stencil, rows, block)
        by_petsc = functools.partial(self._petsc, stiffness, {"ksp_rtol": 1e-13})
        own = self._factorised(stiffness, self._budget(is_brief=is_brief)) or self._multigrid(stiffness, by_petsc)
        return own or by_petsc()

    @property
    def may_change(self) -> bool:
        """Whether `changing` may have a solver."""
        return self.is_free and not self._floating and not self._rows.is_split

    def changing(self, terms: Sequence[sparse.csr_array]) -> ChangingSolver | None:
        """For mass - sum w_j terms_j, with any weights."""
        if self.may_transform:
            mass, *stencils = (mean_stencil(one, self._rows) for one in [self._mass, *terms])
            if all(one.is_uniform for one in [mass, *stencils]):
                return ChangingCirculant(mass, stencils, self._rows, self._block)
        with contextlib.suppress(UnsuitableError):
            return ChangingFactors(self._mass, terms, self._face_basis, self._budget(is_brief=True))
        return None

    def preconditioner(self, stiffness: sparse.csr_array, *, may_average: bool) -> MatrixSolver:
        """If `may_average`, the coefficients may be replaced by their mean over the cells."""
        if not self.is_free:
            return self._petsc(stiffness, {"ksp_rtol": 1e-2})
        if may_average and (stencil := self._stencil(stiffness, approximate=True)) is not None:
            return circulant.Circulant(stencil, self._rows, self._block)
        # One cycle of multigrid would do, but then needs more rounds.
        budget = self._budget(is_brief=False, share=0.25)
        own = self._factorised(stiffness, budget, is_exact=False) or self._multigrid(stiffness, None)
        return own or self._petsc(stiffness, {"ksp_rtol": 1e-2})

    @functools.cached_property
    def _face_basis(self) -> FaceBasis:
        return FaceBasis(self._rows, is_gathered=self._rows.is_split)

    def _budget(self, *, is_brief: bool, share: float = 1.0) -> Budget:
        """Factors may take as long as this share of a solve by multigrid, which serves one field."""
        if self.can_factorise:
            return Budget()
        solves, memory = 1 if is_brief else USUAL_SOLVES, _SHARE_OF_MEMORY * memory_of_a_rank(self._rows.comm)
        cost = _MULTIGRID_COST * (share + _MULTIGRID_SET_UP / solves) if self._rows.components == 1 else math.inf
        return Budget(cost, memory, may_pivot=False, solves=solves)

    def _factorised(self, stiffness: sparse.csr_array, budget: Budget, *, is_exact: bool = True) -> MatrixSolver | None:
        rows, block, matrix = self._rows, self._block, self._mass + stiffness
        if not rows.is_split:
            return factorised(matrix, self._face_basis, block, budget, is_exact=is_exact)
        # So many ranks would get some of the block's groups.
        dealt = min(rows.comm.size, block.groups) if self.can_factorise else 0
        if rows.grid.dim > 1 and (solver := substructured(matrix, rows, budget, dealt)):
            return solver
        if not self.can_factorise:
            return None

        def solver_of(whole: sparse.csr_array, own: Block) -> MatrixSolver:
            solver = factorised(whole, self._face_basis, own, is_exact=is_exact)
            assert solver is not None
            return solver

        return Gathered(matrix, rows.numbering, rows.canonical_numbers(), block, solver_of)

    def _multigrid(
        self, stiffness: sparse.csr_array, fallback: Callable[[], MatrixSolver] | None
    ) -> MatrixSolver | None:
        rows = self._rows
        with contextlib.suppress(np.linalg.LinAlgError):
            if rows.components == 1:
                # One rank factorises the coarsest matrix, and the others wait for its solves.
                most_rows = _MOST_FACTORISED[rows.grid.dim] / 3 / min(rows.comm.size, 32)
                return Multigrid(self._mass + stiffness, rows, self._block, most_rows, fallback)
        return None

    def _stencil(self, stiffness: sparse.csr_array, *, approximate: bool) -> Stencil | None:
        if not fits_lattice(self._rows):
            return None
        stencil = mean_stencil(self._mass + stiffness, self._rows)
        return stencil if stencil.is_uniform or approximate else None

    def _radius(self, stiffness: sparse.csr_array) -> float:
        """Gershgorin's bound on the eigenvalues of M^-1 stiffness."""
        if self._inverse_mass is None:
            return math.inf
        local = (abs(self._inverse_mass) @ abs(stiffness).sum(axis=1)).max(initial=0)
        return float(self._rows.comm.allreduce(local, op=MPI.MAX))

    def _solves(self, solver: MatrixSolver, stiffness: sparse.csr_array) -> bool:
        """The polynomial assumes a real, non-negative spectrum, which only a trial can confirm."""
        rows, (matrix, others) = self._rows, self._rows.numbering.narrowed(self._mass + stiffness)
        wanted = np.random.default_rng(rows.comm.rank).standard_normal(rows.owned) + 1
        b, x = (self._block.zeros(rows.local) for _ in range(2))
        b[:, : rows.owned] = (matrix @ np.append(wanted, rows.numbering.fetched(wanted, others)))[:, None]
        solver.bind(b, x)()
        return bool(rows.comm.allreduce((abs(x[0, : rows.owned, 0] - wanted) < 1e-13).all(), op=MPI.LAND))

    def _petsc(self, stiffness: sparse.csr_array, tolerance: dict[str, float]) -> MatrixSolver:
        iterative = {"ksp_type": "gmres", "ksp_max_it": 2000, "ksp_atol": 1e-200, **tolerance}
        if self._options.keys() & {"ksp_type", "pc_type"}:
            name, options = "petsc", iterative | ({} if "pc_type" in self._options else direct_solver())
        elif not self.can_factorise and self._radius(stiffness) < _WELL_CONDITIONED:
            name, options = "krylov", iterative | {"pc_type": "bjacobi"}
        elif self.can_factorise or self._rows.components > 1:
            name, options = "parallel factorised", direct_solver()
        else:
            name, options = "multigrid", iterative | {"pc_type": "gamg", "mg_levels_pc_type": "sor"}
        options = {**options, **self._options}
        return PetscSolver(
            self._mass + stiffness, self._rows, self._block, options, name, self._given, not self._options
        )
