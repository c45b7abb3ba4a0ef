"""Take a block of paths forward in time: for its outputs, or with their derivatives along a direction."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from ..._base.errors import Failed, Failure, PathError
from ..._derivatives.points import Columns
from ..._derivatives.tangent import PREFIX
from ..._mesh import internals
from ..._run.level import Level
from ..._run.randomness import Randomness
from ..._run.simulation import BoundStep, Simulation
from ..._ufl.lookup import Entries
from .initial import InitialSlopes
from .plan import Arrays, ModelPreparation, Paths, Plan
from .programs import Programs

_BIASED = (
    ". A derivative that left this path out would not see why it fails, and would lead towards more failures. "
    "Use more steps, or other values"
)


def refusal(failure: Failure) -> PathError:
    return PathError(dataclasses.replace(failure, cause=failure.cause.rstrip(".") + _BIASED))


def require_solved(failed: Failed, simulation: Simulation, paths: Paths) -> None:
    if failed:
        lane = min(failed)
        cause = f"in the solve for its derivative, {failed[lane]}"
        raise refusal(Failure(int(paths.lanes[lane]), simulation.step, float(simulation.time), cause))


class Sweep:
    """Of one block. If it `is_strict`, a path that fails raises `PathError`."""

    def __init__(
        self, plan: Plan, preparation: ModelPreparation, level: Level, paths: Paths, *, is_strict: bool
    ) -> None:
        self._plan, self._measures, self._is_strict = plan, preparation.measures, is_strict
        self.level, self.simulation, self.paths = level, level.simulation, paths
        # The saved times whose outputs have been taken.
        self._measured = 0

    def start(self) -> None:
        self.level.start(self.paths.lanes)
        self._check()

    def _check(self) -> None:
        if self._is_strict and self.simulation.failures:
            raise refusal(self.simulation.failures[0])

    def advance(self, step: int, variant: Callable[[BoundStep], BoundStep] | None = None) -> None:
        simulation = self.simulation
        try:
            simulation.variant = variant
            while simulation.step < step and simulation.alive.any():
                self.level.advance(step)
                self._check()
        finally:
            simulation.variant = None

    def visit(
        self, step: int, outputs: Arrays, variant: Callable[[BoundStep], BoundStep] | None = None
    ) -> Iterator[int]:
        """Advance, and yield the column of each saved time on the way whose outputs are new."""
        saved, paths = self._plan.saved, self.paths
        while self._measured < len(saved) and saved[self._measured] <= step:
            self.advance(saved.item(column := self._measured), variant)
            for name, array in outputs.items():
                array[paths.own, column] = self._measures[name]()[: paths.size]
            self._measured += 1
            yield column
        self.advance(step, variant)

    def run(self, step: int, outputs: Arrays, variant: Callable[[BoundStep], BoundStep] | None = None) -> None:
        for _ in self.visit(step, outputs, variant):
            pass


def values(
    plan: Plan, preparation: ModelPreparation, randomness: Randomness, *, is_strict: bool
) -> tuple[Arrays, list[Failure]]:
    """Of this rank's paths."""
    outputs, failures, simulation = plan.zeros(), list[Failure](), preparation.simulation
    for paths in plan.blocks(simulation.engine.width):
        sweep = Sweep(plan, preparation, Level(simulation, plan.timeline, randomness), paths, is_strict=is_strict)
        sweep.start()
        sweep.run(plan.timeline.steps, outputs)
        failures += dict.fromkeys(simulation.failures)
    return outputs, failures


class _DirectedLevel(Level):
    """Its steps' data hold a direction of the increments too."""

    def direct(self, direction: np.ndarray, paths: np.ndarray) -> None:
        self._other = other = copy.copy(self)
        other._randomness = Randomness(0, direction)
        other._open(other._block(paths, self.timeline.steps, 0), 0, self._problem.ldg.symbols.channels)

    def _ahead(self, step: int, most: int) -> dict[str, np.ndarray]:
        direction = Level._ahead(self._other, step, most)
        return super()._ahead(step, most) | {PREFIX + name: one for name, one in direction.items()}

    def _pass(self, steps: int) -> None:
        Level._pass(self._other, steps)
        super()._pass(steps)


def tangents(
    plan: Plan,
    preparation: ModelPreparation,
    programs: Programs,
    initial: InitialSlopes,
    randomness: Randomness,
    directions: Columns,
    increments: np.ndarray | None,
) -> tuple[Arrays, Arrays]:
    """The outputs of this rank's paths, and their derivatives. A Parameter's direction has all paths."""
    simulation, variables, data = preparation.simulation, programs.variables, programs.data
    own = {symbol: one for symbol, one in directions.items() if variables.is_of_each_path(symbol)}
    _direct_shared(programs, {symbol: one for symbol, one in directions.items() if symbol not in own})
    outputs, slopes, engine = plan.zeros(), plan.zeros(), simulation.engine
    for paths in plan.blocks(engine.width):
        for symbol, direction in own.items():
            data.directions[symbol] = direction[:, paths.lanes]
            engine.write(variables.tangent(symbol), data.directions[symbol])
        programs.clear(list(map(variables.tangent, programs.active)))
        for field, tangent in initial.tangents(randomness.of_fields, paths).items():
            engine.write(variables.tangent(field), tangent)
        level = (Level if increments is None else _DirectedLevel)(simulation, plan.timeline, randomness)
        if isinstance(level, _DirectedLevel) and increments is not None:
            level.direct(increments, paths.lanes)
        (sweep := Sweep(plan, preparation, level, paths, is_strict=True)).start()
        require_solved(programs.tangent_of_start(), simulation, paths)
        for column in sweep.visit(plan.timeline.steps, outputs, programs.tangent_step):
            for name, array in slopes.items():
                program, variable = programs.tangent_of_output(name)
                program()
                array[paths.own, column] = engine.read(variable).T[: paths.size].reshape(-1, *array.shape[2:])
    return outputs, slopes


def _direct_shared(programs: Programs, given: Columns) -> None:
    variables, data = programs.variables, programs.data
    data.directions = dict(given)
    for derived in programs.simulation.ldg.symbols.derived:
        if not any(map(variables.is_of_each_path, derived.inputs)):
            data.directions |= data.forward_through(derived, data.directions)
    for symbol, direction in data.directions.items():
        twin = variables.tangent(symbol)
        if isinstance(twin, Entries):
            twin.set(direction)
        else:
            internals.assign(twin, direction)
    programs.simulation.refresh(list(map(variables.tangent, data.directions)))
