"""An approximate inverse of M - step K', where K' changes with the path, the time or the solution."""

from __future__ import annotations

import contextlib
import functools

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...._base.native import Call
from ...._base.scales import balancing
from ...._compiler.graph import Varies
from ...._mesh import internals
from ...._ufl.inputs import is_lasting
from ..condensation import Condensed
from ..matrices import block_sizes
from .base import MatrixSolver, RenewableSolver
from .choice import SolverChoice
from .circulant import RenewedCirculant
from .elimination import UnsuitableError
from .lanewise import Lanewise
from .stencils import fits_lattice, mean_stencil

# Assembling and factorising the common matrix costs about this many applications of the operator to one group.
_COMMON_COST = 800


class Preconditioner:
    """The call goes from `input` to the tangent's unknown.

    It is either *common*, made for the median of the paths, or the paths' *own*. Costs are counted in applications of
    the operator. With several components, `row_factors` take the units out of the equations, and `units` are the
    matching sizes of the components.
    """

    def __init__(self, tangent: Condensed, mass: sparse.csr_array, choice: SolverChoice) -> None:
        tangent.prepare()
        self.tangent, self._mass, self._choice, self._context = tangent, mass, choice, tangent.context
        self.input = self._context.block.zeros(tangent.rows.local)
        self._is_shared = all(self._context.varying[symbol] == Varies.WITH_TIME for symbol in tangent.coefficients)
        self.lasts = all(map(is_lasting, tangent.coefficients))
        self.prefers_own = self._is_shared or self.lasts or tangent.rows.grid.dim == 1
        # Whether it is known to solve the matrix for which it was made.
        self.is_reliable = False
        rows = tangent.rows
        # The common matrix is then the path's own.
        self.follows_the_path = self.lasts and rows.is_split and self._context.block.width == 1
        self.may_average, self.is_own, self.method = not self.follows_the_path, False, ""
        has_coarse_space = rows.components == 1 and rows.grid.dim > 1 and rows.grid.basis(rows.space).degree > 0
        # Whether complete, for each kind of own factors to try.
        self._kinds = [True] * choice.can_factorise + [False] * (has_coarse_space and not self._is_shared)
        self._may_be_own = choice.is_free and not rows.is_split
        self._kinds *= self._may_be_own
        # The step for which it was made.
        self.step = 0.0
        self._solver: MatrixSolver | None = None
        self._calls: dict[tuple[int, int], Call] = {}
        # It goes up whenever the calls of `solving` have become void.
        self.version = self._plans = 0
        self._count = count = tangent.rows.components
        self._mass_sizes, self._sizes = self._block_sizes(mass), np.zeros((count, count))
        self._sized_for = 0.0
        self.row_factors, self.units = np.ones((2, count))
        self._context.watch(tangent.system.forms, self._forget)

    def __call__(self) -> None:
        self.solving(self.input, self.tangent.unknown)()

    def solving(self, b: np.ndarray, x: np.ndarray) -> Call:
        if (key := (id(b), id(x))) not in self._calls:
            assert self._solver is not None
            self._calls[key] = self._solver.bind(b, x)
        return self._calls[key]

    def _take(self, solver: MatrixSolver, step: float, *, is_own: bool, plans: int = 0) -> None:
        if solver is not self._solver or plans != self._plans:
            self._solver, self._calls, self._plans, self.version = solver, {}, plans, self.version + 1
        self.is_own, self.method, self.step = is_own, solver.name, step

    def _forget(self) -> None:
        vars(self).pop("_own", None)
        self.step, self.is_own = 0.0, False

    @functools.cached_property
    def _own(self) -> RenewableSolver | None:
        # A lone path has its lines in the lanes, and so no room there for a symbol of its own.
        may_transform = self._is_shared or (self.lasts and self._context.block.width > 1)
        if self._may_be_own and may_transform and fits_lattice(rows := self.tangent.rows):
            made_up = self.tangent.pattern()
            if mean_stencil(made_up, rows).is_uniform and mean_stencil(self._mass, rows).is_uniform:
                return RenewedCirculant(self.tangent, self._mass, made_up, is_shared=self._is_shared)
        for is_complete in self._kinds:
            with contextlib.suppress(UnsuitableError):
                return Lanewise(self.tangent, self._mass, is_shared=self._is_shared, is_complete=is_complete)
        return None

    def fits(self, step: float) -> bool:
        return self.step / 2 < step < 2 * self.step

    @property
    def cost(self) -> float:
        return self._own.cost if self.is_own and self._own else 1.0

    @property
    def renewal_cost(self) -> float:
        return self._own.renewal_cost if self.is_own and self._own else _COMMON_COST / self._context.block.groups

    @property
    def is_complete(self) -> bool:
        """Whether it is the inverse of the matrix for which it was made, but for rounding."""
        return self.is_own and self._own is not None and self._own.is_complete

    @property
    def will_be_own(self) -> bool:
        return self.prefers_own and self._own is not None

    def renew(self, step: float, paths: np.ndarray) -> None:
        """At the fields' present values."""
        while self.prefers_own and self._own:
            try:
                self.is_reliable = self._own.renew(step)
                return self._take(self._own, step, is_own=True, plans=self._own.plans)
            except UnsuitableError:
                self._kinds.remove(self._own.is_complete)
                self._forget()
        return self.make_common(step, paths)

    def make_common(self, step: float, paths: np.ndarray) -> None:
        stiffness, self.is_reliable = self._at_median(step, paths), False
        try:
            solver = self._choice.preconditioner(stiffness, may_average=self.may_average)
        except np.linalg.LinAlgError:  # a singular Jacobian
            identity = sparse.eye_array(*stiffness.shape, k=self.tangent.rows.numbering.first, format="csr")
            solver = self._choice.preconditioner(
                identity * self.tangent.system.is_algebraic, may_average=self.may_average
            )
        self._take(solver, step, is_own=False)

    def _at_median(self, step: float, paths: np.ndarray) -> sparse.csr_array:
        """-step K' at the median of these paths, which one wild path cannot move."""
        context = self._context
        for symbol in self.tangent.coefficients:
            vector = context.vector(symbol)
            if context.varying[symbol] == Varies.WITH_PATH:
                vector = np.median(context.block.as_columns(vector)[:, paths.ravel()], axis=1)
            internals.assign(symbol, vector)
        stiffness = -step * self.tangent.matrix()
        stiffness.data[~np.isfinite(stiffness.data)] = 0
        self._sizes, self._sized_for = self._block_sizes(stiffness), step
        return stiffness

    def _block_sizes(self, matrix: sparse.csr_array) -> np.ndarray:
        local = block_sizes(matrix, self._count) if self._count > 1 else abs(matrix.data).max(initial=0)
        return self._context.grid.reduce(np.atleast_2d(local), MPI.MAX)

    def has_units(self, step: float) -> bool:
        return self._count == 1 or self._sized_for / 2 < step < 2 * self._sized_for

    def choose_units(self, step: float, paths: np.ndarray) -> None:
        if self._count > 1 and paths.any():
            if not self.has_units(step):
                self._at_median(step, paths)
            self.row_factors[...], self.units = balancing(self._sizes + self._mass_sizes)

    def largest_entry(self, step: float, paths: np.ndarray) -> float:
        """Of step K', in those units."""
        if self.is_own:
            self._at_median(step, paths)
        return float((self.row_factors[:, None] * self._sizes * self.units).max())
