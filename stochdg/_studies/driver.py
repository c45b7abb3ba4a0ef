"""Take many paths through a task, over MPI, in a way that can be stopped and saved at any step.

The members work alone for a short slice of time and then meet. At each meeting they share their
progress, errors and signals, so no rank ever waits long for one that has failed.
"""

from __future__ import annotations

import abc
import contextlib
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from tqdm.auto import tqdm

from .._base.parallel import summed
from .layout import Layout
from .progress import Batch, Moments, Progress
from .simulation import Level

_SLICE_SECONDS = 0.1
# However slow the disk, writing checkpoints takes at most this share of the time.
_SAVING_SHARE = 0.5


class Task(abc.ABC):
    """Levels that run the same paths side by side. Row i of `stops` gives each level's step at stop i."""

    levels: list[Level]
    stops: np.ndarray
    columns: dict[str, int]
    snapshots: int = 0
    # Path i of the tables is this much further on in the seed's sequence of paths.
    first_path: int = 0
    # Arrays (dofs, width) that the block has recorded, but that are not yet part of the progress.
    held: Sequence[np.ndarray] = ()

    @abc.abstractmethod
    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        """Measure the paths, which fill the first places of the block."""

    def fresh(self, paths: int, to_fine: np.ndarray | None = None) -> Progress:
        dofs = self.levels[-1].simulation.problem.extent.own_dofs
        return Progress.fresh(paths, self.columns, Moments.empty(self.snapshots, dofs, to_fine))


@dataclass(frozen=True)
class Checkpoints:
    save: Callable[[Progress], None]
    seconds: float


def run(
    task: Task, progress: Progress, layout: Layout, *, show: bool | None = False, checkpoints: Checkpoints | None = None
) -> Progress:
    """Collective. All members pass the same progress, each with its own batches, and get the same finished one."""
    member = _Member(task, progress, layout)
    slice_seconds = min(_SLICE_SECONDS, checkpoints.seconds if checkpoints else np.inf)
    with _caught_signals(enabled=checkpoints is not None) as signals, _bar(show, layout, member) as bar:
        next_save = -np.inf
        while True:
            is_due = time.monotonic() >= next_save
            status = [
                member.work_left() if layout.within.rank == 0 else 0,
                is_due,
                signal.SIGINT in signals,
                len(signals),
            ]
            left, due, interrupts, stops = summed(layout.world, np.array(status, dtype=float))
            bar.update(bar.total - left - bar.n)
            if not left:
                break
            if checkpoints and (due or stops):
                started = time.monotonic()
                checkpoints.save(member.merged())
                next_save = started + max(
                    checkpoints.seconds - slice_seconds, (time.monotonic() - started) / _SAVING_SHARE
                )
            if stops:
                raise KeyboardInterrupt if interrupts else SystemExit(128 + signal.SIGTERM)
            with layout.shared_errors():
                member.work(time.monotonic() + slice_seconds)
        finished = member.merged()
        if checkpoints and not progress.is_finished:
            checkpoints.save(finished)
    PETSc.garbage_cleanup(layout.within)
    if signals:
        signal.raise_signal(signals[0])
    return finished


class _Member:
    """One member's share of the paths."""

    def __init__(self, task: Task, progress: Progress, layout: Layout) -> None:
        self._task, self._layout = task, layout
        self._simulations = [level.simulation for level in task.levels]
        self._width = self._simulations[0].engine.width
        costs = np.array([simulation.problem.dofs for simulation in self._simulations], dtype=float)
        self._cost_of_step = (costs / (costs @ task.stops[-1])).tolist()
        rank, size = layout.across.rank, layout.across.size
        self._queue = deque(
            batch.part(slice(first, first + self._width))
            for batch in progress.under_way
            for first in range(0, len(batch.paths) * batch.is_here, self._width)
        )
        self._waiting = np.array_split(progress.waiting, size)[rank]
        # Member 0 answers for all that is finished.
        self._is_mine = np.full(progress.paths, rank == 0)
        for paths in [progress.waiting, *(batch.paths for batch in progress.under_way)]:
            self._is_mine[paths] = False
        for paths in [self._waiting, *(batch.paths for batch in self._queue)]:
            self._is_mine[paths] = True
        moments = progress.moments
        if rank:
            moments = Moments.empty(len(moments.count), moments.mean.shape[1], moments.to_fine)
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
        within = self._layout.within
        is_late = (
            (lambda: time.monotonic() > deadline)
            if within.size == 1
            else (lambda: within.bcast(time.monotonic() > deadline))
        )
        has_begun = False
        while self._paths is not None or self._begin_batch():
            for level, target in zip(self._task.levels, self._task.stops[self._stop].tolist(), strict=True):
                simulation = level.simulation
                while simulation.step < target:
                    # The first step of a slice may have to be its last.
                    if not (has_begun and level.repeat(target)):
                        level.advance()
                    has_begun = True
                    if simulation.failures:
                        self._collect_failures()
                    if is_late():
                        return
            assert self._paths is not None
            self._task.record(self._stop, self._paths, self._found)
            if any(simulation.failures for simulation in self._simulations):
                self._collect_failures()
            self._stop += 1
            if self._stop == len(self._task.stops):
                self._paths = None

    def _begin_batch(self) -> bool:
        batch = self._queue.popleft() if self._queue else None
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
        across, found = self._layout.across, self._found
        under_way = list(self._queue)
        if self._paths is not None:
            steps = tuple(simulation.step for simulation in self._simulations)
            whole = [*(simulation.values() for simulation in self._simulations), *self._task.held]
            values = [columns[:, : len(self._paths)] for columns in whole]
            under_way.append(Batch(self._paths, self._stop, steps, values))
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


@contextlib.contextmanager
def _caught_signals(*, enabled: bool) -> Iterator[list[int]]:
    """Note SIGTERM and Ctrl-C instead of dying of them. A second Ctrl-C interrupts at once."""
    caught: list[int] = []

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in caught:
            raise KeyboardInterrupt
        caught.append(number)

    can_catch = enabled and threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM) if can_catch}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class _Bar(tqdm):
    # The driver updates the bar often enough; tqdm need not start a thread to watch it.
    monitor_interval = 0


def _bar(show: bool | None, layout: Layout, member: _Member) -> Any:
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _Bar(
        total=member.paths,
        disable=layout.world.rank > 0 or not (is_watched if show is None else show),
        delay=1 if show is None else 0,
        bar_format="{percentage:3.0f}%|{bar}| {n:.0f}/{total} paths [{elapsed}<{remaining}]",
    )
