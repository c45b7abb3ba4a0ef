"""The norm of H^-1, the dual of H^1."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..._base.types import Expression
from ..._engines.petsc import direct_solver, reason_name
from ..._program.ops import Project
from ..._run.simulation import Simulation

_MOST_FACTORISED = {1: np.inf, 2: 500_000, 3: 50_000}
_ITERATIVE = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


class DualNorm:
    """Its square is (e, z), where z - laplace z = e, with no flux through the boundary. Collective.

    z is sought among continuous polynomials of a higher degree than the solution's, to which the error is nearly
    orthogonal.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, grid = simulation, simulation.ldg.grid
        degree = simulation.ldg.options.degree + (3 if grid.dim < 3 else 2)
        integration = simulation.ldg.integration
        self._space, self._dx = grid.space(degree), integration.dx(degree=2 * degree + 2 + integration.weight_degree)
        continuous = fd.FunctionSpace(grid.mesh, "CG", degree)
        z, test = fd.TrialFunction(continuous), fd.TestFunction(continuous)
        operator = fd.assemble(integration.finished((z * test + ufl.dot(ufl.grad(z), ufl.grad(test))) * self._dx))
        options = direct_solver() if continuous.dim() <= _MOST_FACTORISED[grid.dim] else _ITERATIVE
        self._solver = PETSc.KSP().create(operator.petscmat.comm)
        self._solver.setOperators(operator.petscmat)
        self._options = petsctools.OptionsManager(options, None, default_prefix="stochdg_dual_norm")
        self._options.set_from_options(self._solver)
        self._to_load = fd.assemble(integration.finished(fd.TrialFunction(self._space) * test * self._dx)).petscmat
        (self._error, self._load), self._z = self._to_load.createVecs(), self._to_load.createVecLeft()

    def squares(self, error: Expression) -> Callable[[], np.ndarray]:
        """The call gives each path's."""
        simulation, test = self._simulation, fd.TestFunction(self._space)
        field, finished = simulation.ldg.symbols.field(self._space, "error"), simulation.ldg.integration.finished
        project = simulation.bind(
            [Project(field, finished(field * test * self._dx), finished(error * test * self._dx))]
        )

        def measure() -> np.ndarray:
            project()
            columns = simulation.engine.read(field)
            is_finite = simulation.ldg.grid.reduce(np.isfinite(columns).all(axis=0), MPI.LAND)
            return np.array([self._square(one) if ok else np.nan for one, ok in zip(columns.T, is_finite, strict=True)])

        return measure

    def _square(self, values: np.ndarray) -> float:
        self._error.array[:] = values[: self._error.local_size]
        self._to_load.mult(self._error, self._load)
        with self._options.inserted_options():
            self._solver.solve(self._load, self._z)
        if not self._solver.is_converged:
            raise RuntimeError(f'the solve for norm="h-1" failed: {reason_name(self._solver)}')
        return float(self._load.dot(self._z))
