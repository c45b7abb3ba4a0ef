"""Solve the implicit terms and the constraints, subsystem by subsystem."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from .._base import loops
from .._engines.base import Engine, Failed, Slot, Solver
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._ldg.subsystems import Subsystems
from .._program.systems import ImplicitSystem
from .._ufl.inputs import depends_on
from .._ufl.types import Load
from .floating import Floating, MeanFreeSolver
from .long_steps import CarefulSolver
from .poles import solver_within_poles
from .solvability import Solvability


class ImplicitSolvers:
    """Making this refuses a constraint that does not determine its field, and overwrites the engine's fields."""

    def __init__(self, ldg: LDG, engine: Engine) -> None:
        self.ldg, self.engine, self.subsystems = ldg, engine, Subsystems(ldg)
        self.floating: dict[Component, Floating] = {}
        self._of_constraints = {
            components: _SubsystemSolver(self, components, 1.0) for components in self.subsystems.among(ldg.constraints)
        }
        # The call solves all constraints for the present values of the other fields.
        self.of_constraints = _Sequence(list(self._of_constraints.values()))

    def of_step(self, weight: float = 1.0) -> _Sequence:
        """The call takes the evolving components' load, and solves u - weight k (implicit terms) = load."""
        order = self.subsystems.among(self.ldg.components)
        return _Sequence(
            [self._of_constraints.get(components) or _SubsystemSolver(self, components, weight) for components in order]
        )


def mass_solver(ldg: LDG, engine: Engine) -> Solver:
    """The call takes the evolving components' load, and solves M u = load."""
    count, parts = len(ldg.evolving), []
    for one in ldg.evolving:
        system = ImplicitSystem(one.u, ldg.integration.mass(one.u, ldg.phi), ufl.Form([]), (), ldg.symbols.k, 0.0)
        parts.append((engine.implicit_solver(system), engine.empty_load(one.u)))
    gatherers: dict[int, list[Callable[[], Any]]] = {}

    def solve(load: Load) -> Failed:
        if id(load) not in gatherers:
            gatherers[id(load)] = [engine.mover(Slot(load, i, count), Slot(own)) for i, (_, own) in enumerate(parts)]
        for gather, (invert, own) in zip(gatherers[id(load)], parts, strict=True):
            gather()
            invert(own)
        return {}

    return parts[0][0] if count == 1 else solve


class _Sequence:
    def __init__(self, subsystems: list[_SubsystemSolver]) -> None:
        self.subsystems = subsystems

    def __call__(self, load: Load = None) -> Failed:
        failed: dict[int, str] = {}
        for place, subsystem in enumerate(self.subsystems):
            if found := subsystem(load):
                # A path that an earlier subsystem has lost is not this one's failure.
                lost = [detect() for earlier in self.subsystems[:place] for detect in earlier.blown_up]
                failed = {i: why for i, why in found.items() if not any(s is not None and s[i] for s in lost)} | failed
        return failed

    def repetition(self, load: Load) -> Any:
        return [subsystem.repetition(load) for subsystem in self.subsystems]


class _SubsystemSolver:
    """Components that must be solved together."""

    def __init__(self, solvers: ImplicitSolvers, components: Sequence[Component], weight: float) -> None:
        ldg, engine, subsystems = solvers.ldg, solvers.engine, solvers.subsystems
        self._engine, self._components, self._evolving = engine, components, ldg.evolving
        has_time = not all(one.is_constraint for one in components)
        step = ldg.symbols.k if has_time else ldg.symbols.scalar("one")
        if not has_time:
            engine.set_scalar(step, 1.0)
        system, known = subsystems.system(components, step, weight)
        self._before = [engine.projector(projection) for projection in known]
        self._after: list[Callable[[], Any]] = []
        self._slots = [Slot(system.unknown, place, len(components)) for place in range(len(components))]
        self._load = None if list(components) == ldg.evolving else engine.empty_load(system.unknown)
        self._gatherers: dict[int, list[Callable[[], Any]]] = {}
        self.blown_up = [engine.blow_up_detector(one.u) for one in components]
        names = ", ".join(dict.fromkeys(repr(one.unknown.name) for one in components))
        self._suffix = f" for {names}" if len(ldg.system.fields) > 1 else ""

        solvability = None if has_time else Solvability(ldg, engine, subsystems, components, system)
        if solvability:
            solvers.floating |= solvability.floating()
        floating = {place: solvers.floating[one] for place, one in enumerate(components) if one in solvers.floating}
        solver_of: Callable[[ImplicitSystem], Solver]
        if floating:
            forms = [one.coefficients.implicit_form for one in components] + [
                one.coefficients.drift_form for one in components
            ]
            is_free = not has_time or not any(
                subsystems.holds_value(components, components[place])
                or any(depends_on(f, [components[place].u]) for f in forms)
                for place in floating
            )
            solver_of = functools.partial(MeanFreeSolver, ldg, engine, floating=floating, is_shift_free=is_free)
        else:
            further = subsystems.terms[components[0]].further
            solver_of = functools.partial(CarefulSolver, ldg, engine, components=components, further=further)
        self.solve = solver_within_poles(ldg, engine, system, solver_of, self._suffix)
        self._solvability, self._unknown = solvability, system.unknown
        if solvability:
            solvability.require_unique(self.solve)
        if len(components) > 1:
            self._after = [engine.mover(slot, Slot(one.u)) for slot, one in zip(self._slots, components, strict=True)]
            self._before += [engine.mover(Slot(one.u), slot) for slot, one in zip(self._slots, components, strict=True)]
        self._check = solvability.warn_if_unbalanced if solvability and floating else None
        self._calls = 0

    def __call__(self, load: Load) -> Failed:
        for call in self._before:
            call()
        undetermined = self._solvability.undetermined(self.solve) if self._solvability else {}
        failed = self.solve(load if self._load is None else self._gathered(load))
        if undetermined:
            values = self._engine.read(self._unknown)
            values[:, list(undetermined)] = np.nan
            self._engine.write(self._unknown, values)
        for call in self._after:
            call()
        self._calls += 1
        if self._check and self._calls.bit_count() == 1:
            self._check()
        return {place: reason + self._suffix for place, reason in failed.items()} | dict(undetermined)

    def repetition(self, load: Load) -> Any:
        if self._check:
            raise loops.NeedsPythonError
        solve = loops.repetition(self.solve, load if self._load is None else self._load)
        return self._before, self._gatherers.get(id(load), []), solve, self._after

    def _gathered(self, load: Load) -> Load:
        """The components' part of the load."""
        if id(load) not in self._gatherers:
            self._gatherers[id(load)] = [
                self._engine.mover(
                    Slot(load, self._evolving.index(one), len(self._evolving)), slot._replace(holder=self._load)
                )
                for one, slot in zip(self._components, self._slots, strict=True)
                if not one.is_constraint
            ]
        for gather in self._gatherers[id(load)]:
            gather()
        return self._load
