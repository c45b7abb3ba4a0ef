"""Keep the lanes busy when paths end early.

All paths of a block share their time, so no new one can take a free lane. Instead the paths that are left wait at
their step, and go on when later blocks have brought enough others there.
"""

from __future__ import annotations

import math

import numpy as np

from ..communicators import Communicators
from ..level import Level
from .progress import Batch, Progress
from .task import Task
from .worker import Worker

# What it costs to start a block again, in steps of one value; and in steps of the block.
_RESTART_VALUES, _RESTART_STEPS = 300_000, 3
# A block may waste this share of its work, or the cost of a restart if that is more.
_IDLE_SHARE = 0.06
# Up to a block of paths waits at each of so many steps.
_MOST_WAITING = 40


def block_for(paths: int) -> int:
    """The most paths in a block. The last one has no others to fill its lanes, so it must be a small share of all."""
    return min(paths, max(paths // 100, 16))


class RegroupingWorker(Worker):
    def __init__(self, task: Task, progress: Progress, comms: Communicators) -> None:
        super().__init__(task, progress, comms)
        (self._simulation,) = self._simulations
        # The noise that a block has not used when it waits is lost.
        task.levels[0].steps_ahead = 64
        values = self._simulation.problem.dofs * self._width / comms.within.size
        self._restart_steps = _RESTART_STEPS + _RESTART_VALUES / values
        # Since the block began, and in steps of the whole block.
        self._taken, self._wasted = 0, 0.0
        for _ in range(len(self._queue)):
            self._park(self._queue.popleft())

    def _park(self, batch: Batch) -> None:
        for place, other in enumerate(self._queue):
            if (other.steps, other.stop) == (batch.steps, batch.stop):
                self._queue[place] = other.joined(batch)
                return
        self._queue.append(batch)

    def _next_batch(self) -> Batch | None:
        """A full block if there is one; or new paths; or at last those that are furthest behind."""
        self._taken, self._wasted = 0, 0.0
        ready = [batch for batch in self._queue if len(batch.paths) >= self._width]
        if not ready and (len(self._waiting) or not self._queue):
            return None
        self._queue.remove(batch := min(ready or self._queue, key=lambda batch: (batch.steps, batch.stop)))
        if len(batch.paths) > self._width:
            self._queue.append(batch.part(slice(self._width, None)))
        return batch.part(slice(self._width))

    def _idle_share(self) -> float:
        return np.count_nonzero(self._simulation.endings != np.inf) / self._width

    def _approach(self, level: Level, target: int) -> None:
        step, idle, others = self._simulation.step, self._idle_share(), [batch.steps[0] for batch in self._queue]
        if idle == 1 or (idle and self._taken and (step in others or self._should_wait(others))):
            return self._regroup()
        run = math.ceil(max(self._restart_steps, self._taken / 8, 4))
        nearest = min([target, step + run, *(other for other in others if other > step)])
        super()._approach(level, nearest)
        self._taken += (taken := self._simulation.step - step)
        self._wasted += taken * (idle + self._idle_share()) / 2
        return None

    def _should_wait(self, others: list[int]) -> bool:
        step = self._simulation.step
        will_be_joined = len(self._waiting) > 0 or min(others, default=math.inf) < step
        is_wasteful = self._wasted > max(self._restart_steps, _IDLE_SHARE * self._taken)
        # Otherwise chance would crowd the early steps with waiting paths.
        is_alone = not any(step < other <= step + self._taken for other in others)
        return will_be_joined and is_wasteful and is_alone and len(others) < _MOST_WAITING

    def _regroup(self) -> None:
        assert self._paths is not None
        if len(running := np.flatnonzero(self._simulation.endings == np.inf)):
            self._park(self._present_batch().part(running))
        self._task.record_ended(self._stop, self._paths, self._found)
        self._paths = None

    def merged(self) -> Progress:
        """No path that has ended stays under way."""
        if self._paths is not None and (self._simulation.endings[: len(self._paths)] != np.inf).any():
            self._regroup()
        return super().merged()
