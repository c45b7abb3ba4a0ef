"""A simulation's programs, differentiated: its start, its steps and its outputs. Each is set up at its first use."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.errors import UnsupportedFormError
from ..._base.types import Symbol
from ..._compiler.point_values import WeightedSum
from ..._derivatives.adjoint import Adjoint
from ..._derivatives.data import Data
from ..._derivatives.forms import FormDerivatives
from ..._derivatives.tangent import with_tangents
from ..._derivatives.variables import Variables
from ..._derivatives.weighing import Weigh
from ..._program.dependencies import with_dependencies
from ..._program.ops import Exponential, Feed, Op, Reduce
from ..._program.reductions import Reduction
from ..._program.variables import OLD_W, OLD_W_INTEGRAL, START, Array, Slot, Var
from ..._run.binding import Bound, bind
from ..._run.simulation import BoundStep, Simulation
from ..._ufl.calling import run_constant
from ..._ufl.components import components
from ..._ufl.inputs import is_lasting
from .plan import Plan


class Reversed(NamedTuple):
    adjoint: Adjoint
    recording: BoundStep
    backward: BoundStep

    def run(self) -> dict[int, str]:
        """Both, for a program that changes nothing at the present state."""
        return {**self.recording.ops(), **self.backward.ops()}


class Programs:
    """`carried` are the variables that pass from one program to the next, and `active` those with derivatives."""

    def __init__(self, simulation: Simulation, plan: Plan, inputs: Collection[Symbol], *, has_increments: bool) -> None:
        self.simulation, self._plan, ldg = simulation, plan, simulation.ldg
        self.variables = Variables(ldg, inputs, has_increments=has_increments)
        self.data = Data(self.variables, simulation.engine)
        self._forms, symbols = FormDerivatives(self.variables, self.data), ldg.symbols
        self._at_start: dict[Var, Feed] = {symbols.t: Feed(symbols.t, START)}
        for quantity, signal in (("value", OLD_W), ("integral", OLD_W_INTEGRAL)):
            for one in symbols.channels.get(quantity, ()):  # type: ignore[call-overload]
                self._at_start[one.symbol] = Feed(one.symbol, signal, one.expansion, one.rows)
        state = [*(one.u for one in ldg.components), *plan.problem.scheme.memory, *simulation.time_integrals.variables]
        self.carried = [*state, *self._at_start, *(one.target for one in ldg.materials)]
        moved = self.variables.active(ldg.materials, [*state, *list(self._at_start)[1:] * has_increments], self.carried)
        self.active = [one for one in self.carried if one in moved]
        self._known = {
            op: call
            for step in simulation.steps.values()
            for op, call in zip(step.ops.ops, step.ops.calls, strict=True)
        }
        self.adjoints: list[Adjoint] = []
        self._tangent_steps, self._reversed_steps = (
            functools.cache(self._tangent_step),
            functools.cache(self._reversed_step),
        )
        self.tangent_of_output, self.reversed_output = (
            functools.cache(self._tangent_of_output),
            functools.cache(self._reversed_output),
        )
        self._clearing = functools.cache(lambda one: simulation.engine.bind(self.variables.clearing(Slot(one))))

    def _bind(self, ops: Sequence[Op]) -> Bound:
        return bind(ops, self.simulation.engine, self.simulation.solvers, self._known)

    def _registered(self, step: BoundStep) -> BoundStep:
        self.simulation.further_steps.append(step)
        return step

    def _active_in(self, ops: Sequence[Op], results: Sequence[Var] = ()) -> set[Var]:
        return self.variables.active(ops, self.active, [*self.carried, *results])

    def _tangent(self, ops: Sequence[Op], results: Sequence[Var] = ()) -> list[Op]:
        return with_tangents(ops, self._forms, self._active_in(ops, results))

    def _reversed(self, ops: Sequence[Op], checks: Bound | None = None, seeds: Sequence[Var] = ()) -> Reversed:
        active = self._active_in(ops, seeds)
        adjoint = Adjoint(ops, self._forms, active, self.carried, seeds=seeds, at_start=self._at_start)
        self.adjoints.append(adjoint)
        steps = BoundStep(self._bind(adjoint.recording), checks), BoundStep(self._bind(adjoint.backward))
        return Reversed(adjoint, *map(self._registered, steps))

    def clear(self, variables: Sequence[Var]) -> None:
        for variable in [*variables, *self.variables.guesses]:
            self._clearing(variable)()

    # The paths' state.

    def state(self) -> dict[Var, np.ndarray]:
        return {one: self.simulation.engine.read(one) for one in self.carried if not is_lasting(one)}

    def set_state(self, state: dict[Var, np.ndarray]) -> None:
        for variable, values in state.items():
            self.simulation.engine.write(variable, values)

    # Steps.

    def tangent_step(self, step: BoundStep) -> BoundStep:
        return self._tangent_steps(step, self._series(step))

    def reversed_step(self, step: BoundStep) -> Reversed:
        return self._reversed_steps(step, self._series(step))

    def _series(self, step: BoundStep) -> tuple[float | None, ...]:
        """Which one each of its phi functions takes."""
        if not self.simulation.solvers.phi_solvers:
            return ()
        state, solvers = self.state(), self.simulation.solvers.phi_solvers
        found = tuple(solvers[op].lowest() for op in step.ops.ops if isinstance(op, Exponential))
        self.set_state(state)
        return found

    def _ops_of(self, step: BoundStep, series: tuple[float | None, ...]) -> list[Op]:
        ops, choices = list[Op](), iter(series)
        for op in [*step.ops.ops, *step.integrate.ops]:
            if not isinstance(op, Exponential):
                ops.append(op)
            elif (lowest := next(choices)) is not None:
                ops += self.simulation.solvers.phi_solvers[op].series(lowest)
            else:
                raise UnsupportedFormError(
                    "phi functions have one only for implicit terms that do not oscillate or grow fast, such as "
                    'diffusion. Use a scheme that solves, such as "runge-kutta"'
                )
        return ops

    def _tangent_step(self, step: BoundStep, series: tuple[float | None, ...]) -> BoundStep:
        return self._registered(BoundStep(self._bind(self._tangent(self._ops_of(step, series))), step.checks))

    def _reversed_step(self, step: BoundStep, series: tuple[float | None, ...]) -> Reversed:
        return self._reversed(self._ops_of(step, series), step.checks)

    # The start, once the simulation has made it.

    @property
    def _start(self) -> list[Op]:
        return [*self.simulation.settling.ops, *self.simulation.begin_integrals.ops]

    @functools.cached_property
    def tangent_of_start(self) -> Bound:
        # Projecting a material again would renew its factors.
        materials = self.simulation.ldg.materials
        return self._bind(
            [*(op for op in self._tangent(materials) if op not in materials), *self._tangent(self._start)]
        )

    @functools.cached_property
    def reversed_start(self) -> Reversed:
        return self._reversed(self._start)

    @functools.cached_property
    def reversed_materials(self) -> Bound:
        """They read nothing that changes, so nothing need be recorded."""
        materials = self.simulation.ldg.materials
        adjoint = Adjoint(materials, self._forms, self._active_in(materials), self.carried, is_loop_body=True)
        assert adjoint.recording[1:] == materials
        return self._bind(adjoint.backward[:-1])

    # Outputs.

    def _output(self, name: str) -> tuple[list[Op], Var]:
        ldg, quantities, points = self.simulation.ldg, self._plan.quantities, self._plan.points
        op: Reduce | Weigh
        if name in quantities.observables:
            reduction = Reduction.of_observable(ldg.in_traces(quantities.observables[name]), ldg.grid)
            op = Reduce(reduction, ldg.symbols.per_path(run_constant("output")))
        else:
            assert points is not None
            scalars = components(ldg.within_cells(quantities.samples[name])).ravel()
            rows = points.own[:, None] * len(scalars)
            sums = [
                WeightedSum(one, points.patch, rows + place, np.ones((1, 1, 1))) for place, one in enumerate(scalars)
            ]
            op = Weigh(Array(len(points.is_inside) * len(scalars)), sums)
        return with_dependencies([op], ldg.definition), op.target

    def _tangent_of_output(self, name: str) -> tuple[Bound, Var]:
        """The program, and the variable that it sets."""
        ops, target = self._output(name)
        return self._bind(self._tangent(ops, [target])), self.variables.tangent(target)

    def _reversed_output(self, name: str) -> tuple[Reversed, Var]:
        """The program, and the variable that takes the output's weights."""
        ops, target = self._output(name)
        return self._reversed(ops, seeds=[target]), self.variables.adjoint(target)
