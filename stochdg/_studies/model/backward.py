"""Derivatives by all inputs at once: each block of paths goes forward, and then back."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from typing import NamedTuple

import checkpoint_schedules as schedules
import numpy as np

from ..._base.types import Symbol
from ..._program.variables import Var
from ..._random.sampling import Seed
from ..._run.level import Level
from ..._run.randomness import Randomness
from ..._run.simulation import BoundStep
from .forward import Sweep, require_solved, values
from .increments import IncrementSlopes
from .initial import InitialSlopes
from .plan import Arrays, ModelPreparation, Paths, Plan
from .programs import Programs

# By default, in bytes; and for so many steps, this share of the rank's memory.
_USUAL_BUDGET, _FEW_STEPS, _SHARE = 1e8, 1024, 0.1


class Slopes(NamedTuple):
    """Of this rank's paths. Those of Parameters are arrays (1, all paths)."""

    by_symbol: dict[Symbol, np.ndarray]
    by_increments: np.ndarray | None


class Recording(NamedTuple):
    """A block at its last step, whose states are on the tapes up to these counts."""

    sweep: Sweep
    state: dict[Var, np.ndarray]
    counts: list[int]


class Backward:
    """`budget` and the rank's `memory` are in bytes."""

    def __init__(
        self,
        plan: Plan,
        preparation: ModelPreparation,
        programs: Programs,
        initial: InitialSlopes,
        budget: float | None,
        memory: float,
    ) -> None:
        self._plan, self._preparation, self._programs, self._initial = plan, preparation, programs, initial
        self._simulation, self._steps = preparation.simulation, plan.timeline.steps
        self._budget = budget or max(_USUAL_BUDGET, _SHARE * memory * (self._steps <= _FEW_STEPS))
        self._blocks = list(plan.blocks(self._simulation.engine.width))

    def record(self, randomness: Randomness) -> tuple[Arrays, list[Recording] | None]:
        """The outputs; and if all states fit, what `pull_back` needs until the next sweep."""
        outputs, found = self._plan.zeros(), list[Recording]()
        self._empty_tapes()
        for paths in self._blocks:
            sweep = self._started(randomness, paths)
            if not found and self._frame_bytes(sweep) * self._steps * len(self._blocks) > self._budget:
                return values(self._plan, self._preparation, randomness, is_strict=True)[0], None
            sweep.run(self._steps, outputs, self._recording)
            found.append(Recording(sweep, self._programs.state(), [one.tape.count for one in self._programs.adjoints]))
        return outputs, found

    def pull_back(
        self,
        randomness: Randomness,
        weights: Mapping[str, np.ndarray],
        outputs: Arrays,
        recorded: list[Recording] | None,
    ) -> Slopes:
        """The derivative of the outputs times their weights. Without a recording, this fills the `outputs`."""
        plan, programs, data = self._plan, self._programs, self._programs.data
        data.clear()
        self._initial.clear()
        self._weights, by_parameter = weights, dict[Symbol, np.ndarray]()
        # The steps at which any output has weights, each with its column and those outputs.
        has_weights = {name: np.asarray(one.any(axis=(0, *range(2, one.ndim)))) for name, one in weights.items()}
        self._seeds = {
            plan.saved.item(column): (column, [name for name, some in has_weights.items() if some[column]])
            for column in np.flatnonzero(np.any([*has_weights.values(), np.zeros(len(plan.saved))], axis=0)).tolist()
        }
        self._seeded = [0, *self._seeds]
        shape = plan.paths, self._steps, plan.problem.modes
        by_increments = np.zeros(shape) if programs.variables.has_increments else None
        # The last block may still be in the engine, and the later ones lie above on the tapes.
        for place, paths in reversed(list(enumerate(self._blocks))) if recorded else enumerate(self._blocks):
            self._increments = IncrementSlopes(plan.timeline, plan.problem.modes, len(paths.lanes))
            programs.clear(list(map(programs.variables.adjoint, programs.active)))
            if recorded:
                self._go_back(sweep := self._resumed(recorded[place], randomness), self._steps, 0)
            else:
                self._empty_tapes()
                self._there_and_back(sweep := self._started(randomness, paths), outputs)
            self._leave(sweep, randomness.of_fields)
            for symbol in list(filter(programs.variables.is_of_each_path, data.totals)):
                own = data.totals.pop(symbol)[:, : paths.size]
                by_parameter.setdefault(symbol, np.zeros((1, plan.paths)))[:, paths.own] = own
            if by_increments is not None:
                by_increments[paths.own] = self._increments.total()[: paths.size]
        data.take_pending()
        self._initial.take_pending()
        for derived in reversed(self._simulation.ldg.symbols.derived):
            data.backward_through(derived, data.totals)
        return Slopes(data.totals | by_parameter, by_increments)

    def _empty_tapes(self) -> None:
        for adjoint in self._programs.adjoints:
            adjoint.tape.count = adjoint.noise.count = 0

    def _started(self, randomness: Randomness, paths: Paths) -> Sweep:
        level = Level(self._simulation, self._plan.timeline, randomness)
        level.may_go_back = True
        (sweep := Sweep(self._plan, self._preparation, level, paths, is_strict=True)).start()
        return sweep

    def _resumed(self, recording: Recording, randomness: Randomness) -> Sweep:
        sweep, lanes = recording.sweep, recording.sweep.paths.lanes
        self._simulation.load(lanes, lanes, randomness.of_fields, self._plan.timeline.end, sweep.level.moment, ())
        self._programs.set_state(recording.state)
        self._empty_tapes()
        for adjoint, count in zip(self._programs.adjoints, recording.counts, strict=False):
            adjoint.tape.count = count
        return sweep

    def _recording(self, step: BoundStep) -> BoundStep:
        return self._programs.reversed_step(step).recording

    def _frame_bytes(self, sweep: Sweep) -> int:
        self._simulation.set_step_size(self._plan.timeline.sizes.max())
        step = self._simulation.step_for(sweep.level.has_areas, self._plan.problem.scheme.depth)
        return self._programs.reversed_step(step).adjoint.tape.frame_bytes

    def _there_and_back(self, sweep: Sweep, outputs: Arrays) -> None:
        """In stretches whose states fit, with a binomial schedule of checkpoints at their starts."""
        if not self._steps:
            return sweep.run(0, outputs, None)
        frame, steps = self._frame_bytes(sweep), self._steps
        length, room = steps, 0
        if frame * steps > self._budget:
            size = sum(one.nbytes for one in self._programs.state().values())
            # With a checkpoint for each stretch, each step is taken twice, and these are the least in all.
            length = max(min(math.ceil(math.sqrt(steps * size / frame)), int(self._budget / 2 / frame)), 1)
            room = int((self._budget - length * frame) / size)
            if room < 1 and steps > 1:
                raise MemoryError(
                    f"memory_gb is {self._budget / 1e9:.3g}, but one step and one checkpoint of a block of "
                    f"{len(sweep.paths.lanes)} paths take {(frame + size) / 1e9:.3g}"
                )
        levels, checkpoints = [*range(0, steps, length), steps], dict[int, dict[Var, np.ndarray]]()
        for action in schedules.MultistageCheckpointSchedule(len(levels) - 1, room, 0):
            if isinstance(action, schedules.Forward):
                checkpoints |= {action.n0: self._programs.state()} if action.write_ics else {}
                sweep.run(levels[action.n1], outputs, self._recording if action.write_adj_deps else None)
            elif isinstance(action, schedules.Reverse):
                self._go_back(sweep, levels[action.n1], levels[action.n0])
            elif isinstance(action, schedules.Copy | schedules.Move):
                self._programs.set_state(
                    checkpoints.pop(action.n) if isinstance(action, schedules.Move) else checkpoints[action.n]
                )
                sweep.level.go_back(levels[action.n])

    def _go_back(self, sweep: Sweep, last: int, first: int) -> None:
        simulation, level = self._simulation, sweep.level
        while last > first:
            self._seed(sweep, last)
            data = level.behind(last, max(first, self._seeded[bisect.bisect_left(self._seeded, last) - 1]))
            simulation.set_step_size(data["k"][0])
            adjoint, _, backward = self._programs.reversed_step(
                simulation.step_for(level.has_areas, level.age(last - 1))
            )
            left = count = len(data["k"])
            while left:
                simulation.step = last - count + left
                taken, failed = simulation.repeat(backward, {name: one[count - left :] for name, one in data.items()})
                require_solved(failed, simulation, sweep.paths)
                left -= taken
            last -= count
            self._increments.take(adjoint, last)

    def _seed(self, sweep: Sweep, step: int) -> None:
        column, names = self._seeds.get(step, (0, ()))
        for name in names:
            program, variable = self._programs.reversed_output(name)
            self._simulation.engine.write(variable, sweep.paths.padded(self._weights[name][:, column]))
            program.run()

    def _leave(self, sweep: Sweep, seed: Seed) -> None:
        """From time level 0 on to the inputs."""
        self._seed(sweep, 0)
        require_solved(self._programs.reversed_start.run(), self._simulation, sweep.paths)
        self._programs.reversed_materials()
        self._programs.data.take_block()
        self._initial.take_block(seed, sweep.paths)
