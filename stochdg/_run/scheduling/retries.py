"""Run the paths that fail again, on the same Brownian paths with twice the steps."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base import arguments
from ..._base.errors import Failure
from ..communicators import Communicators
from ..problem import Problem
from ..randomness import require_any_time_levels
from ..sizes import require_room_for_steps
from . import scheduler
from .progress import Batch, Progress
from .task import Task

# A path that truly blows up goes through them all, and the last takes 2^retries times the steps.
_MOST = 16
# A path that still fails after so many doublings, and with so many steps, is expected to do so.
_TELLING_DOUBLINGS, _TELLING_STEPS = 3, 4_000_000
# The table that counts how often each path's steps have been doubled, with a column for each level.
TABLE = "retries"


def checked(retries: Any, increments: Any = None) -> int:
    count = arguments.whole("retries", retries, 0)
    if count > _MOST:
        raise ValueError(f"retries is {count}, but the limit is {_MOST}: each one doubles the steps")
    if count and increments is not None:
        raise ValueError("retries needs a seed: increments do not say what the Brownian path does within a step")
    return count


def require_retriable(problem: Problem, retries: int) -> None:
    if retries:
        require_any_time_levels(problem.ldg.symbols.processes, "retries, which halve the steps", "Use more steps.")


@dataclasses.dataclass(frozen=True)
class Retries:
    """`task_for(attempt, paths)` makes the task for this many paths whose steps have been doubled so often.

    Each level counts for itself, so that it treats a path alike whichever other level runs beside it.
    """

    most: int
    first_path: int
    task_for: Callable[[tuple[int, ...], int], Task]

    def run(
        self, progress: Progress, comms: Communicators, *, show: bool | None, checkpoints: scheduler.Checkpoints | None
    ) -> Progress:
        """As `scheduler.run` does, for one attempt after another."""
        while not progress.is_finished:
            progress = self._next_attempt(progress, comms, show, checkpoints)
        return progress

    def _next_attempt(
        self, progress: Progress, comms: Communicators, show: bool | None, checkpoints: scheduler.Checkpoints | None
    ) -> Progress:
        attempts, waiting = progress.tables[TABLE].astype(int), progress.waiting
        attempt = np.unique(attempts[_paths_of(waiting, progress.under_way)], axis=0)[0]
        is_due = (attempts == attempt).all(axis=1)
        due = dataclasses.replace(
            progress,
            waiting=waiting[is_due[waiting]],
            under_way=[batch for batch in progress.under_way if is_due[batch.paths[0]]],
        )
        others = [batch for batch in progress.under_way if not is_due[batch.paths[0]]]

        def whole(part: Progress) -> Progress:
            later = np.append(part.waiting, waiting[~is_due[waiting]])
            return self._requeued(dataclasses.replace(part, waiting=later, under_way=part.under_way + others))

        saving = checkpoints and dataclasses.replace(checkpoints, save=lambda part: checkpoints.save(whole(part)))
        task = self.task_for(tuple(attempt.tolist()), len(_paths_of(due.waiting, due.under_way)))
        ended = scheduler.run(task, due, comms, show=show, checkpoints=saving)
        found = whole(ended)
        final = {failure.path for _, failure in found.failures}
        again = {level: failure for level, failure in reversed(ended.failures) if failure.path not in final}
        for level, failure in again.items():
            self._require_room(failure, task.levels[level].timeline.steps, int(attempt[level]), comms)
        return found

    def _require_room(self, failure: Failure, steps: int, doublings: int, comms: Communicators) -> None:
        """For the next attempt at a path that has failed with so many steps; or for the last, if it is bound for it."""
        is_bound = doublings >= _TELLING_DOUBLINGS and steps >= _TELLING_STEPS
        needed = steps * 2 ** (self.most - doublings if is_bound else 1)
        require_room_for_steps(
            needed,
            f"the {needed:,} steps to which retries={self.most} leads",
            f"With {steps:,} steps, {failure}. If it truly blows up, no retry helps: use fewer retries.",
            comms.world,
        )

    def _requeued(self, progress: Progress) -> Progress:
        """A path that has failed waits again, once its batch has ended. No shorter step mends an initial value."""
        busy, attempts = set(_paths_of(progress.waiting, progress.under_way).tolist()), progress.tables[TABLE].copy()
        failed = [(failure.path - self.first_path, level, failure.step) for level, failure in progress.failures]
        hopeless = {row for row, level, step in failed if not step or attempts[row, level] >= self.most}
        again = {row for row, _, _ in failed} - busy - hopeless
        for row, level in {(row, level) for row, level, _ in failed if row in again}:
            attempts[row, level] += 1
        chosen = np.array(sorted(again), dtype=int)
        tables = {name: table.copy() for name, table in progress.tables.items()}
        for name, table in tables.items():
            table[chosen] = attempts[chosen] if name == TABLE else 0
        failures = [entry for entry in progress.failures if entry[1].path - self.first_path not in again]
        waiting = np.append(progress.waiting, chosen)
        return dataclasses.replace(progress, tables=tables, waiting=waiting, failures=failures)


def _paths_of(waiting: np.ndarray, batches: list[Batch]) -> np.ndarray:
    return np.concatenate([waiting, *(batch.paths for batch in batches)])
