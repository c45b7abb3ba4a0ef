"""One worker of a run: the ranks that share a mesh, and their share of the paths."""

from __future__ import annotations

import time
from collections import deque

import numpy as np

from ..._base.parallel import summed
from ..communicators import Communicators
from ..level import Level
from .progress import Batch, Moments, Progress
from .task import Task


class Worker:
    def __init__(self, task: Task, progress: Progress, comms: Communicators) -> None:
        self._task, self._comms = task, comms
        self._simulations = [level.simulation for level in task.levels]
        self._width = self._simulations[0].engine.width
        costs = np.array([simulation.problem.dofs for simulation in self._simulations], dtype=float)
        self._cost_of_step = (costs / max(costs @ task.stops[-1], 1)).tolist()
        rank, size = comms.across.rank, comms.across.size
        self._queue = deque(
            batch.part(slice(first, first + self._width))
            for batch in progress.under_way
            for first in range(0, len(batch.paths) * batch.is_here, self._width)
        )
        self._waiting = np.array_split(progress.waiting, size)[rank]
        # Worker 0 answers for all that is finished.
        self._is_mine = np.full(progress.paths, rank == 0)
        for paths in [progress.waiting, *(batch.paths for batch in progress.under_way)]:
            self._is_mine[paths] = False
        for paths in [self._waiting, *(batch.paths for batch in self._queue)]:
            self._is_mine[paths] = True
        moments = progress.moments
        if rank:
            moments = Moments.empty(len(moments.count), moments.mean.shape[1], moments.to_fine, moments.rule)
        failures = list(progress.failures) if rank == 0 else []
        self._found = Progress(progress.paths, progress.tables, moments, self._waiting, failures=failures)
        self._paths: np.ndarray | None = None
        self._stop = 0

    @property
    def paths(self) -> int:
        return self._found.paths

    def work_left(self) -> float:
        """In paths; above zero until the last stop is recorded."""
        batches = [(len(batch.paths), batch.steps) for batch in self._queue]
        if self._paths is not None:
            batches.append((len(self._paths), tuple(simulation.step for simulation in self._simulations)))
        return len(self._waiting) + sum(
            count * max(1 - np.dot(steps, self._cost_of_step), 1e-9) for count, steps in batches
        )

    def work(self, deadline: float) -> None:
        within = self._comms.within
        is_late = (
            (lambda: time.monotonic() > deadline)
            if within.size == 1
            else (lambda: within.bcast(time.monotonic() > deadline))
        )
        has_begun = False
        while self._paths is not None or self._begin_batch():
            for level, target in zip(self._task.levels, self._task.stops[self._stop].tolist(), strict=True):
                while level.simulation.step < target and self._paths is not None:
                    # The first step of a slice may have to be its last.
                    self._approach(level, target if has_begun else level.simulation.step + 1)
                    has_begun = True
                    if is_late():
                        return
            if self._paths is None:
                continue
            self._task.record(self._stop, self._paths, self._found)
            if any(simulation.failures for simulation in self._simulations):
                self._collect_failures()
            self._stop += 1
            if self._stop == len(self._task.stops):
                self._paths = None

    def _approach(self, level: Level, target: int) -> None:
        level.advance(target)
        if level.simulation.failures:
            self._collect_failures()

    def _next_batch(self) -> Batch | None:
        """None for new paths."""
        return self._queue.popleft() if self._queue else None

    def _present_batch(self) -> Batch:
        assert self._paths is not None
        steps = tuple(simulation.step for simulation in self._simulations)
        whole = [*(simulation.values(simulation.carried()) for simulation in self._simulations), *self._task.held]
        return Batch(self._paths, self._stop, steps, [columns[:, : len(self._paths)] for columns in whole])

    def _begin_batch(self) -> bool:
        batch = self._next_batch()
        if batch is None:
            paths, self._waiting = self._waiting[: self._width], self._waiting[self._width :]
        else:
            paths = batch.paths
        if not len(paths):
            return False
        self._paths, self._stop = paths, batch.stop if batch else 0
        # Spare places repeat the last path, so that they ask nothing new of the solvers.
        padded = np.minimum(np.arange(self._width), len(paths) - 1)
        for index, level in enumerate(self._task.levels):
            state = (batch.steps[index], batch.values[index].take(padded, axis=1)) if batch else (0, None)
            level.start(paths[padded] + self._task.first_path, *state)
            if self._task.ends_paths_early:
                level.simulation.endings[len(paths) :] = -np.inf
        self._task.held = [values[:, padded] for values in batch.values[len(self._simulations) :]] if batch else ()
        self._collect_failures()
        return True

    def _collect_failures(self) -> None:
        for index, level in enumerate(self._task.levels):
            simulation = level.simulation
            self._found.failures += [(index, failure) for failure in dict.fromkeys(simulation.failures)]
            simulation.failures.clear()
            if not simulation.alive.any():
                simulation.step = level.timeline.steps

    def merged(self) -> Progress:
        across, found = self._comms.across, self._found
        under_way = [*self._queue, *([] if self._paths is None else [self._present_batch()])]
        if self._task.samples:
            self._task.samples.exchange()
        tables = found.tables
        if across.size > 1:
            tables = {
                name: summed(across, np.where(self._is_mine[:, None], table, 0)) for name, table in tables.items()
            }
        failures = sorted(across.allreduce(found.failures), key=lambda entry: (entry[1].path, entry[0]))
        waiting = np.concatenate(across.allgather(self._waiting))
        listed = across.allgather([batch.elsewhere() for batch in under_way])
        batches = [batch for rank, some in enumerate(listed) for batch in (under_way if rank == across.rank else some)]
        return Progress(found.paths, tables, found.moments.merged(across), waiting, batches, failures)
