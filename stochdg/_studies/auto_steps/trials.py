"""The errors in time of what a run is asked for, measured on a few paths that runs of different steps share."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.errors import Failure
from ..._ldg.parameters import FIRST_STAND_IN
from ..._ldg.phases import spread
from ..._program.ops import Reduce
from ..._program.reductions import Reduction
from ..._run import stopping
from ..._run.communicators import Communicators
from ..._run.engine_choice import on_best_engine
from ..._run.level import Level
from ..._run.problem import Problem
from ..._run.quantities import Quantities
from ..._run.randomness import Randomness, require_any_time_levels
from ..._run.scheduling import scheduler
from ..._run.simulation import Simulation
from ..._run.timeline import Timeline
from ..sampling.recorders import Observable, Recorder, Visit
from ..sampling.task import Sampling

FIELDS, SAVED_FIELDS = "the fields", "the fields at the saved times"
STOPPING_TIMES, STOPPED_FIELDS = "the stopping times", "the fields of stopped paths"
# Each run is compared with one of four times the steps, whose own error hides about this factor of the difference.
REFINEMENT, _HIDDEN = 4, 1.15
_PATHS, _LEAST_PATHS, _MOST_VALUES = 64, 8, 2**24
# Of more saved times than this, some are compared.
_MOST_TIMES, _LEAST_TIMES = 128, 4
# A reference gets time levels on both sides of so many jumps, at this share of its step from them.
_MOST_JUMPS, _BESIDE_A_JUMP = 32, 1e-3
_STEPS_IN_AN_OCTAVE, _MOST_OCTAVES = 32, 20


class Asked(NamedTuple):
    """What a run is to report, beyond its fields at T."""

    quantities: Quantities = Quantities({}, {}, {}, None)
    save_at: Any = None
    snapshots: bool = False


class Trial(NamedTuple):
    """Each table has a row for each path, and is NaN after a failure."""

    timeline: Timeline
    saved: np.ndarray
    tables: dict[str, np.ndarray]
    failures: list[Failure]

    def at(self, name: str, times: np.ndarray) -> np.ndarray:
        """An array (paths, times, entries)."""
        table = self.tables[name]
        columns = self.saved.searchsorted(self.timeline.nearest(times))
        return table.reshape(len(table), len(self.saved), table.shape[1] // len(self.saved))[:, columns]

    @property
    def endings(self) -> np.ndarray:
        """Infinite for a path that did not stop."""
        return self.tables.get(stopping.TABLE, np.full((len(self.tables[FIELDS]), 1), np.inf))[:, 0]


class _EachPathsFields(Recorder):
    def __init__(self, simulation: Simulation, saved: int) -> None:
        self._simulation, self._shape = simulation, (saved, simulation.problem.extent.own_dofs)
        self.tables = {FIELDS: math.prod(self._shape)}

    def measure(self) -> np.ndarray:
        return np.where(self._simulation.alive, self._simulation.values(), np.nan).T

    def store(self, values: np.ndarray, visit: Visit) -> None:
        table = visit.progress.tables[FIELDS]
        table.reshape(len(table), *self._shape)[visit.paths, visit.columns] = values[:, None]


class Trials:
    """Their paths are the same for every seed. Collective."""

    def __init__(self, problem: Problem, comms: Communicators, asked: Asked) -> None:
        self._problem, self._comms, self._asked, ldg = problem, comms, asked, problem.ldg
        require_any_time_levels(
            ldg.symbols.processes, 'steps="auto"', "Compare some numbers of steps with sd.convergence."
        )
        self._wanted = asked.quantities._replace(fields={}, samples={})
        self._groups = self._choose_paths()
        self._paths = self._groups[-1].stop
        self._keeps_fields = asked.save_at is not None and bool(asked.snapshots or asked.quantities.samples)
        self.names = [FIELDS, *(f"the observable {name!r}" for name in self._wanted.observables)]
        self.names += [SAVED_FIELDS] * self._keeps_fields
        self.names += [STOPPING_TIMES, STOPPED_FIELDS] * (self._wanted.stop_when is not None)
        square = ldg.integration.finished(sum(one.u**2 for one in ldg.evolving) / ldg.integration.volume * ldg.dx)

        def build(simulations: list[Simulation]) -> tuple[Simulation, Any]:
            # This finds out whether the engine can take what is asked.
            self._task(simulations[0], self._timeline(1), np.array([1]))
            return simulations[0], simulations[0].engine.bind(Reduce(Reduction(square)))

        with comms.shared_errors():
            self._simulation, self._mean_square = on_best_engine(
                [problem], math.ceil(self._paths / comms.across.size), build
            )
        self.run = functools.lru_cache(3)(self._run)

    def _choose_paths(self) -> list[range]:
        """Groups of paths, in each of which the tolerance must hold."""
        problem, parameters = self._problem, self._problem.ldg.symbols.parameters
        is_random = bool(problem.modes or problem.ldg.symbols.draws)
        count = int(np.clip(_MOST_VALUES // problem.dofs, _LEAST_PATHS, _PATHS))
        if not parameters:
            return [range(count if is_random else 1)]
        mixed, telling = np.random.default_rng(0).permutation(parameters.count), parameters.telling()
        if not is_random:
            parameters.stand_ins = np.union1d(mixed[:count], telling)
            return [range(path, path + 1) for path in range(len(parameters.stand_ins))]
        each = count // 4
        parameters.stand_ins = np.append(np.resize(mixed, count), np.repeat(telling, each))
        return [range(count), *(range(first, first + each) for first in range(count, len(parameters.stand_ins), each))]

    def _timeline(self, steps: int) -> Timeline:
        return Timeline.read(self._problem.end_time, steps, None)

    def _compared_times(self, steps: int) -> np.ndarray:
        """The saved times of a run with so many steps; of very many, the first few and some of the others."""
        timeline, is_wanted = self._timeline(steps), self._keeps_fields or self._wanted.observables
        saved = timeline.saved_steps(self._asked.save_at if is_wanted else None)
        most = int(np.clip(_MOST_VALUES // (self._paths * self._problem.dofs), _LEAST_TIMES, _MOST_TIMES))
        if len(saved) > most:
            early = saved[np.geomspace(1, len(saved), most // 2).round().astype(int) - 1]
            saved = np.union1d(early, spread(saved, most // 2))
        return timeline.times[saved]

    def _task(self, simulation: Simulation, timeline: Timeline, saved: np.ndarray) -> Sampling:
        recorders: list[Recorder] = [_EachPathsFields(simulation, len(saved))]
        recorders += [Observable(simulation, *pair, len(saved)) for pair in self._wanted.observables.items()]
        task = Sampling(
            Level(simulation, timeline, Randomness(0)), saved, timeline.times[saved], 0, self._wanted, recorders
        )
        task.first_path = FIRST_STAND_IN
        return task

    def _trial(self, timeline: Timeline, times: np.ndarray) -> Trial:
        saved = np.unique(timeline.nearest(times))
        task = self._task(self._simulation, timeline, saved)
        found = scheduler.run(task, task.fresh(self._paths), self._comms)
        return Trial(timeline, saved, found.tables, [failure for _, failure in found.failures])

    def _run(self, steps: int) -> Trial:
        """It also serves as the reference of a run with a quarter of the steps."""
        counts = [steps, *[steps // REFINEMENT] * (steps % REFINEMENT == 0)]
        return self._trial(self._timeline(steps), np.concatenate(list(map(self._compared_times, counts))))

    def reference(self, steps: int, factor: int, jumps: np.ndarray) -> Trial:
        """For a run of so many steps. It takes each jump of the data at its true time."""
        timeline = self._timeline(steps * factor)
        beside = (jumps[:, None] + np.array([-1, 1]) * _BESIDE_A_JUMP * timeline.sizes[0]).ravel()
        beside = beside[(beside > 0) & (beside < timeline.end)]
        if 0 < len(jumps) <= _MOST_JUMPS:
            timeline = Timeline.read(None, None, np.union1d(timeline.times, beside[~timeline.holds(beside)]))
        return self._trial(timeline, self._compared_times(steps))

    def graded(self, steps: int, shortest: float) -> Trial:
        """With at least so many steps, which get shorter towards the start, where a transient may be brief."""
        end = self._problem.end_time
        octaves = int(np.clip(math.log2(end / shortest / _STEPS_IN_AN_OCTAVE), 0, _MOST_OCTAVES))
        ends = np.append(0, end * 2.0 ** np.arange(-octaves, 1))
        parts = [
            np.linspace(first, last, max(_STEPS_IN_AN_OCTAVE, math.ceil(steps * (last - first) / end)) + 1)[1:]
            for first, last in itertools.pairwise(ends)
        ]
        return self._trial(Timeline.read(None, None, np.concatenate([[0], *parts])), ends[-1:])

    def serves(self, finer: Trial, steps: int) -> bool:
        """Whether it has the times at which a run with so many steps is compared."""
        times = self._compared_times(steps)
        return bool(finer.timeline.holds(times).all() and np.isin(finer.timeline.nearest(times), finer.saved).all())

    def share_taken(self, trial: Trial) -> float:
        """Of its steps, before its last path stopped."""
        return float(np.nan_to_num(trial.endings / trial.timeline.end, nan=1).clip(1 / trial.timeline.steps, 1).max())

    def errors(self, trial: Trial, finer: Trial) -> dict[str, float]:
        """The largest over the saved times and the groups of paths.

        A path that fails in both is left out. The errors are infinite if others fail, or most do.
        """
        times, (is_sound, is_kept) = self._compared_times(trial.timeline.steps), map(self._is_sound, (finer, trial))
        if is_sound.mean() <= 0.5 or (is_sound & ~is_kept).any():
            return dict.fromkeys(self.names, math.inf)
        squares = {
            f"the observable {name!r}": (trial.at(table, times) - finer.at(table, times))[:, :, 0] ** 2
            for name in self._wanted.observables
            for table in [f"observables/{name}"]
        }
        times = times if self._keeps_fields else times[-1:]
        fields = self._mean_squares(np.nan_to_num(trial.at(FIELDS, times) - finer.at(FIELDS, times)))
        is_running = np.minimum(trial.endings, finer.endings)[:, None] > times
        running, stopped = np.where(is_running, fields, 0), np.where(is_running, 0, fields)
        squares |= {FIELDS: running[:, -1:], SAVED_FIELDS: running, STOPPED_FIELDS: stopped}
        found = {name: math.sqrt(self._largest_mean(values, is_sound)) for name, values in squares.items()}
        # Two runs may stop at one level by chance, yet a path may stop a whole step late.
        late = np.where(np.isfinite(trial.endings) & (trial.endings > 0), trial.timeline.sizes[0], 0)
        apart = abs(trial.endings.clip(max=times[-1]) - finer.endings.clip(max=times[-1]))
        found[STOPPING_TIMES] = self._largest_mean(np.maximum(apart, late)[:, None], is_sound)
        return self._comms.world.bcast({name: _HIDDEN * found[name] for name in self.names})

    def _is_sound(self, trial: Trial) -> np.ndarray:
        return self._problem.grid.reduce(np.isfinite(trial.tables[FIELDS]).all(axis=1), MPI.LAND)

    def _largest_mean(self, values: np.ndarray, is_sound: np.ndarray) -> float:
        """Of an array (paths, times). An observable that is not finite has a warning of its own."""
        values = np.where(np.isfinite(values), values, 0)
        groups = [[path for path in group if is_sound[path]] for group in self._groups]
        return max(float(values[paths].mean(axis=0).max()) for paths in groups if paths)

    def _mean_squares(self, fields: np.ndarray) -> np.ndarray:
        """From (paths, times, dofs) to (paths, times)."""
        rows, width, found = fields.reshape(math.prod(fields.shape[:2]), -1), self._simulation.engine.width, []
        for first in range(0, len(rows), width):
            some = rows[first : first + width]
            self._simulation.assign(np.pad(some, [(0, width - len(some)), (0, 0)]).T)
            found.append(self._mean_square()[: len(some)])
        return np.concatenate(found).reshape(fields.shape[:2])
