"""The solver of each subsystem: an engine's, with the guards that its terms need."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._base import loops
from .._base.errors import Failed
from .._base.native import Call
from .._engines.base import BLOW_UP, Engine, Solver
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._ldg.subsystems import LinearisedSolve, Subsystem, Subsystems, SubsystemSolve
from .._program.ops import Exponential, ImplicitSystem
from .._ufl.inputs import depends_on
from .continuation import ContinuedSolver, is_nonlinear
from .exponential import PhiSolver
from .floating import Floating, MeanFreeSolver
from .long_steps import CarefulSolver
from .poles import solver_within_poles
from .solvability import UNDETERMINED, ConstraintSolver, Solvability


class ImplicitSolvers:
    """Making this refuses a constraint that does not determine its field, and overwrites the engine's fields."""

    def __init__(self, subsystems: Subsystems, engine: Engine) -> None:
        self._engine, self._floating = engine, dict[Component, Floating]()
        self.made: dict[Subsystem, Solver] = {}
        self._linearised: dict[ImplicitSystem, Solver] = {}
        self.phi_solvers: dict[Exponential, PhiSolver] = {}
        closed = [flow for flow in subsystems.ldg.pressures.values() if flow.is_closed]
        self._levels = {flow.pressure: Floating(-1 / flow.viscosity, is_balanced=True) for flow in closed}
        for components in subsystems.among(subsystems.ldg.constraints):
            self._solver(subsystems.subsystem(components))

    def bind(self, op: SubsystemSolve) -> Call:
        solver, suffix = self._solver(op.subsystem), op.subsystem.suffix

        def explained(failed: object) -> Failed | None:
            if not (isinstance(failed, dict) and failed):
                return None
            # A path that an earlier subsystem has lost is not this one's failure.
            is_lost = np.zeros(self._engine.width)
            for field in op.earlier:
                is_lost += self._engine.grid.reduce((~(abs(self._engine.read(field)) < BLOW_UP)).sum(axis=0))
            return {
                place: reason if UNDETERMINED in reason else reason + suffix
                for place, reason in failed.items()
                if not is_lost[place]
            }

        return loops.Output(loops.Planned(functools.partial(solver.plan, op.load)), explained)

    def _solver(self, subsystem: Subsystem) -> Solver:
        if subsystem not in self.made:
            self.made[subsystem] = self._new_solver(subsystem)
        return self.made[subsystem]

    def bind_linearised(self, op: LinearisedSolve) -> Call:
        if op.system not in self._linearised:
            whole, components, _, _ = op.subsystem
            if self._floating_in(components):
                solver = self._mean_free(op.subsystem, op.system, is_transposed=op.is_transposed)
            else:
                solver = CarefulSolver(whole.ldg, self._engine, op.system, components, None)
            self._linearised[op.system] = solver
        return loops.Planned(functools.partial(self._linearised[op.system].plan, op.load))

    def _new_solver(self, subsystem: Subsystem) -> Solver:
        whole, components, system, _ = subsystem
        ldg, engine, solvability = whole.ldg, self._engine, None
        if system.step is not ldg.symbols.k:
            engine.write(system.step, 1.0)
        if all(one.is_constraint for one in components):
            solvability = Solvability(ldg, engine, whole, components, system)
            self._floating |= solvability.floating()
        solver_of: Callable[[ImplicitSystem], Solver] = functools.partial(self._mean_free, subsystem)
        if not self._floating_in(components):
            further = whole.terms[components[0]].further
            solver_of = functools.partial(CarefulSolver, ldg, engine, components=components, further=further)
        solver = solver_within_poles(ldg, engine, system, solver_of, subsystem.suffix)
        if _may_start_far_away(ldg, components) and is_nonlinear(system):
            # The pull fixes the level of all fields but a pressure.
            levels = {place: self._levels[one] for place, one in enumerate(components) if one in self._levels}
            pulled = functools.partial(MeanFreeSolver, ldg, engine, floating=levels, is_shift_free=True)
            solver = ContinuedSolver(ldg, engine, system, solver, pulled if levels else engine.solver)
        return ConstraintSolver(solver, solvability, engine, system.unknown) if solvability else solver

    def _floating_in(self, components: Sequence[Component]) -> dict[int, Floating]:
        floating = self._floating | self._levels
        return {place: floating[one] for place, one in enumerate(components) if one in floating}

    def _mean_free(self, subsystem: Subsystem, system: ImplicitSystem, *, is_transposed: bool = False) -> Solver:
        whole, components, _, _ = subsystem
        floating = self._floating_in(components)
        forms = [form for one in components for form in (one.coefficients.implicit_form, one.coefficients.drift_form)]
        is_free = all(one.is_constraint for one in components) or not any(
            whole.holds_value(components, components[place])
            or any(depends_on(form, [components[place].u]) for form in forms)
            for place in floating
        )
        return MeanFreeSolver(
            whole.ldg, self._engine, system, floating, is_shift_free=is_free, is_transposed=is_transposed
        )


def _may_start_far_away(ldg: LDG, components: Sequence[Component]) -> bool:
    """Otherwise the last step's values are a good first guess, and a failure says that the step is too long."""
    holds_gradient = any(depends_on(A, [one.v]) for one in components for A in one.diffusions.values())
    return holds_gradient or any(one.storage for one in components) or not ldg.evolving
