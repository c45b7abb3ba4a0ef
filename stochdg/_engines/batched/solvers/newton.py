"""PETSc's SNES on the condensed system of a whole block, with every decision taken path by path."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from scipy import sparse

from ...._base.errors import Failed, FallbackWarning, warn
from ...._program.variables import Load
from ...base import BLOW_UP, STILL, Solver
from ...gmres import PathwiseAlgebra
from ...petsc import NEWTON_DEFAULTS, UserOptions, reason_name
from ..condensation import Condensed
from ..context import Context
from ..matrices import multiplication
from .preconditioner import Preconditioner
from .tangent import TangentSolver

_FORCING = 1e-4
_MOST_HALVINGS = 12
# One norm over several fields hides the small ones. So each must also stand still, within a few more iterations.
_MOST_POLISHING = 3


class NewtonSolver(Solver):
    """Paths that have converged or failed show SNES a zero residual and take no more steps."""

    def __init__(
        self,
        context: Context,
        condensed: Condensed,
        mass: sparse.csr_array,
        preconditioner: Preconditioner,
        options: Mapping[str, Any],
    ) -> None:
        self._condensed, self._rows = condensed, condensed.rows
        condensed.prepare()
        self._algebra = algebra = PathwiseAlgebra(context.grid, context.block, self._rows.owned, self._rows.local)
        self._preconditioner, self._tangent = preconditioner, TangentSolver(preconditioner, mass, algebra)
        self._step_size = context.vector(condensed.system.step)
        self._u = condensed.unknown
        self._residual, self._update, self._start = algebra.zeros(), algebra.zeros(), algebra.zeros()
        self._add_mass = multiplication(context.library, mass, self._u, self._residual, beta=1.0)
        self._create_snes(options)

    @property
    def method(self) -> str:
        return self._preconditioner.method and f"newton, {self._preconditioner.method}"

    def _create_snes(self, options: Mapping[str, Any]) -> None:
        comm, width = self._rows.comm, self._algebra.block.width
        sizes = self._rows.owned * width, self._rows.total * width
        self._solution = PETSc.Vec().createMPI(sizes, comm=comm)
        # PETSc holds the callbacks where Python's collector cannot see them, so they must not keep this alive.
        this = weakref.proxy(self)
        snes = self._snes = PETSc.SNES().create(comm)
        snes.setFunction(lambda _, x, f: this._evaluate(x, f), self._solution.duplicate())
        jacobian = PETSc.Mat().createPython((sizes, sizes), SimpleNamespace(), comm=comm)
        snes.setJacobian(lambda *_: None, jacobian)
        snes.ksp.setType("python")
        snes.ksp.setPythonContext(SimpleNamespace(solve=lambda ksp, _, x: this._find_update(ksp, x)))
        snes.ksp.pc.setType("none")
        fixed = {"snes_type": "newtonls", "snes_linesearch_type": "none"}
        if replaced := [f"{key}={options[key]}" for key in fixed if options.get(key, fixed[key]) != fixed[key]]:
            warn(
                f"the batched engine searches along Newton's direction for each path, so it does not use "
                f'{", ".join(replaced)}. engine="reference" does.',
                FallbackWarning,
            )
        self._options = petsctools.OptionsManager(
            {**NEWTON_DEFAULTS, **options, **fixed}, None, default_prefix="stochdg"
        )
        with UserOptions.blamed():
            self._options.set_from_options(snes)
        UserOptions(options).check(self._options)
        snes.setConvergenceTest(lambda _, iteration, norms: this._judge(iteration))
        self._rtol, self._atol, self._stol, self._most_iterations = snes.getTolerances()

    def _owned(self, vector: np.ndarray) -> np.ndarray:
        return vector[:, : self._rows.owned]

    def solve(self, load: Load) -> Failed:
        return self.solve_paths(self._condensed.context.vector(load), True)

    def solve_paths(self, load: np.ndarray, wanted: np.ndarray | bool) -> Failed:
        """The paths that are not `wanted` are solved already."""
        self._load, self._step = load, self._condensed.system.weight * self._step_size.item()
        self._failed: dict[int, str] = {}
        with np.errstate(all="ignore"):
            self._compute_residual()
            scale = self._algebra.norm(load)
            is_usable = (scale < BLOW_UP) & np.isfinite(self._algebra.norm(self._u))
            if self._tangent.choose_weights(self._step, is_usable & np.isfinite(self._norm)):
                self._compute_residual()
            if self._tangent.weights is not None:
                scale = self._algebra.norm(np.multiply(load, self._tangent.weights, out=self._update))
            self._tolerance = np.maximum(self._atol, self._rtol * np.maximum(scale, self._norm))
            self._going = is_usable & wanted
            self._polishing = np.full(is_usable.shape, _MOST_POLISHING * (self._rows.components > 1))
            self._fail(~np.isfinite(self._norm), "the implicit terms are NaN or infinite")
            self._solution.array[:] = np.nan_to_num(self._owned(self._u), nan=0, posinf=0, neginf=0).ravel()
            try:
                with self._options.inserted_options():
                    self._snes.solve(None, self._solution)
            except PETSc.Error as error:  # it wraps whatever a callback raised
                raise error.__cause__ or error from None
        iterations = self._snes.getIterationNumber()
        self._fail(self._going, f"Newton's method failed after {iterations} iterations ({reason_name(self._snes)})")
        is_usable.flat[list(self._failed)] = False
        np.copyto(self._u, np.nan, where=~is_usable[:, None, :])
        return self._failed

    def _fail(self, paths: np.ndarray, reason: str) -> None:
        self._failed |= dict.fromkeys(np.flatnonzero(paths & self._going).tolist(), reason)
        self._going = self._going & ~paths

    def _compute_residual(self) -> None:
        """M u - step K(u) - load, which also brings the auxiliary fields up to date."""
        np.multiply(-self._step, self._condensed(), out=self._residual)
        self._residual -= self._load
        self._add_mass()
        if self._tangent.weights is not None:
            self._residual *= self._tangent.weights
        self._norm = self._algebra.norm(self._residual)

    def _evaluate(self, _: Any, residual: Any) -> None:
        """The line search has already evaluated the residual at the new iterate."""
        residual.array[:] = np.where(self._going[:, None, :], self._owned(self._residual), 0).ravel()

    def _judge(self, iteration: int) -> int:
        reasons = PETSc.SNES.ConvergedReason
        is_small = self._norm <= self._tolerance
        self._going = self._going & ~(is_small & ((self._polishing <= 0) | (self._norm == 0)))
        self._polishing = self._polishing - is_small
        if not self._going.any():
            return int(reasons.CONVERGED_FNORM_RELATIVE)
        return int(reasons.DIVERGED_MAX_IT if iteration >= self._most_iterations else reasons.ITERATING)

    def _find_update(self, ksp: Any, update: Any) -> None:
        self._update.fill(0.0)
        tolerance = np.maximum(_FORCING * self._norm, 0.1 * self._tolerance * (self._rows.components == 1))
        self._tangent.solve(self._residual, self._update, self._step, tolerance, self._going)
        self._search_line()
        update.array[:] = np.nan_to_num(self._owned(self._start - self._u), nan=0, posinf=0, neginf=0).ravel()
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)

    def _search_line(self) -> None:
        """Halve each path's step until its residual falls."""
        algebra, before = self._algebra, self._norm
        size = self._size(self._update)
        # The residual of a stiff system cannot fall below its own rounding error.
        is_negligible = self._going & (size > 0) & (size <= self._stol * self._size(self._u))
        is_rounding = is_negligible | (before <= self._tolerance)
        if self._rows.components > 1:
            is_still = (self._sizes(self._update) <= STILL * self._sizes(self._u)).all(axis=1)
            self._polishing = np.where(is_still, 0, self._polishing) - is_negligible
            is_negligible &= self._polishing <= 0
        np.copyto(self._update, 0, where=~(self._going & np.isfinite(size))[:, None, :])
        self._start[...] = self._u
        length = self._going.astype(float)
        for _ in range(_MOST_HALVINGS):
            self._u[...] = self._start
            algebra.add_multiple(self._u, -length, self._update)
            self._rows.share(self._u)
            self._compute_residual()
            is_worse = self._going & ~is_rounding & ~(self._norm <= (1 - 1e-4 * length) * before)
            if not is_worse.any():
                break
            length[is_worse] /= 2
        else:
            # At a wild iterate, the Jacobian is so large that any residual would pass for rounding.
            np.copyto(self._u, self._start, where=is_worse[:, None, :])
            self._compute_residual()
        if (is_slow := self._going & ~is_negligible & ~(self._norm < before / 2)).any():
            largest = self._preconditioner.largest_entry(self._step, self._going)
            is_negligible |= is_slow & (before <= 1e-14 * largest * self._size(self._start))
        self._fail(is_worse & ~is_negligible, "Newton's method found no step that lowers the residual")
        self._going = self._going & ~is_negligible

    def _size(self, vector: np.ndarray) -> np.ndarray:
        if self._rows.components == 1:
            return self._algebra.norm(vector)
        return np.linalg.norm(self._sizes(vector) / self._preconditioner.units[:, None], axis=1)

    def _sizes(self, vector: np.ndarray) -> np.ndarray:
        """The norm of each component, as (groups, components, lanes)."""
        by_node = self._owned(vector).reshape(len(vector), -1, self._rows.components, vector.shape[2])
        return np.sqrt(self._rows.grid.reduce(np.einsum("gncl,gncl->gcl", by_node, by_node)))
