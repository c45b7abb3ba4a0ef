"""Implicit solves that stay right however long the step is.

Once k times the diffusion's largest eigenvalue is large, the assembled matrix M - k K has lost part of M
to rounding, and with it the mass of each region. The residual has not: its fluxes are worked out once
for each facet and so cancel. It is used to put the solution right.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from mpi4py import MPI

from .._base import native
from .._base.native import Call
from .._base.types import Expression, Form
from .._compiler.numeric import Sampler
from .._engines.base import Engine, Solver
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._mesh.quadrature import cell_rule
from .._program.ops import ImplicitSystem, Reduce
from .._program.reductions import Reduction
from .._program.variables import Load
from .._ufl import algebra
from .._ufl.inputs import depends_on, symbols_in
from .mass_restoring import MassRestorer
from .refinement import Refinement

# The values of k times that eigenvalue from which the mass is restored, and from which the whole solution is refined.
_RESTORED_FROM, _REFINED_FROM = 3e3, 1e6


class CarefulSolver(Solver):
    """Of the components' system. `further` is the first one's, beyond diffusion; None for a linearised system."""

    def __init__(
        self, ldg: LDG, engine: Engine, system: ImplicitSystem, components: Sequence[Component], further: Form | None
    ) -> None:
        self._solver, self._engine, self._system = engine.solver(system), engine, system
        first, stiffness = components[0], [one.stiffness for one in components]
        is_plain = not system.is_algebraic and not any(one.storage for one in components)
        self._eigenvalue = _largest_eigenvalue(ldg, engine, sum(stiffness) if is_plain else ufl.zero())
        self._is_closed = len(components) == 1 and all(part.diffusive_flux is not None for part in first.boundary)
        # Dispersion that varies in space is no divergence.
        self._is_closed &= not algebra.varies_in_space(first.coefficients.dispersion) and further is not None
        self._is_refined = False
        # Most runs never need these.
        self._restorer = functools.cache(lambda: MassRestorer(ldg, engine, first, further))
        self._refinement = functools.cache(lambda: Refinement(ldg, engine, system, components, further is None))

    @property
    def method(self) -> str:
        return f"refined, {self._refinement().preconditioner.method}" if self._is_refined else self._solver.method

    def plan(self, load: Load) -> Call:
        largest, k = self._eigenvalue(), self._engine.read(self._system.step).item()
        # By the whole step, since the rounding errors of its stages add up.
        self._is_refined = (stiffness := largest * k) >= _REFINED_FROM
        if stiffness < _RESTORED_FROM:
            return self._solver.plan(load)
        restorer, step = self._restorer() if self._is_closed else None, self._system.weight * k
        if not self._is_refined:
            solve = self._solver.plan(load)
        else:
            is_needed = restorer is not None and restorer.rate() < 1e-13 * largest
            solve = functools.partial(self._refinement(), load, step, stiffness, restorer if is_needed else None)
        return native.InTurn(solve, restorer.restoring(load, step)) if restorer else solve


def _largest_eigenvalue(ldg: LDG, engine: Engine, stiffness: Expression) -> Callable[[], float]:
    """Of diffusion, roughly, at the present state."""
    grid, centre = ldg.grid, cell_rule(ldg.grid.cell, 0)
    if algebra.is_zero(stiffness):
        return lambda: 0.0
    if depends_on(stiffness, ldg.symbols.varying):
        largest = engine.bind(Reduce(Reduction(stiffness, centre)))
        has_changed = engine.change_detector(symbols_in(stiffness))

        @functools.cache
        def latest() -> float:
            values = np.sort((values := largest())[np.isfinite(values)])
            # A path that is blowing up must not slow the others down.
            return (
                min(values[-1], 500 * (values[len(values) // 2] + values[~(len(values) // 2)])) if len(values) else 0.0
            )

        def of_the_block() -> float:
            if has_changed():
                latest.cache_clear()
            return latest()

        return of_the_block
    sampler = Sampler(grid, stiffness, centre)
    fixed = functools.cache(lambda: grid.comm.allreduce(np.nanmax(sampler.values(), initial=0), op=MPI.MAX))
    engine.watchers.add([stiffness], fixed.cache_clear)
    return fixed
