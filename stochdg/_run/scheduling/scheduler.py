"""Take many paths through a task, over MPI, in a way that can be stopped and saved at any step.

The workers work alone for a short slice of time and then meet. At each meeting they share their
progress, errors and signals, so no rank ever waits long for one that has failed.
"""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from tqdm.auto import tqdm

from ..._base.errors import SpeedWarning, warn
from ..._base.parallel import summed
from ..communicators import Communicators
from .progress import Progress
from .regrouping import RegroupingWorker
from .task import Task
from .worker import Worker

_SLICE_SECONDS = 0.1
_LONG_RUN = 10.0
_TREE_IS_SLOW = (
    'most of this run\'s time goes into the Brownian tree. brownian="steps" draws the noise several times faster, but '
    "gives a seed other paths, which are tied to the time levels."
)
# However slow the disk, writing checkpoints takes at most this share of the time.
_SAVING_SHARE = 0.5


@dataclass(frozen=True)
class Checkpoints:
    save: Callable[[Progress], None]
    seconds: float


def run(
    task: Task,
    progress: Progress,
    comms: Communicators,
    *,
    show: bool | None = False,
    checkpoints: Checkpoints | None = None,
) -> Progress:
    """Collective. All workers pass the same progress, each with its own batches, and get the same finished one."""
    worker = (RegroupingWorker if task.ends_paths_early else Worker)(task, progress, comms)
    slice_seconds = min(_SLICE_SECONDS, checkpoints.seconds if checkpoints else np.inf)
    with _caught_signals(enabled=checkpoints is not None) as signals, _bar(show, comms, worker) as bar:
        next_save, begun, has_advised = -np.inf, time.monotonic(), False
        while True:
            is_due = time.monotonic() >= next_save
            status = [
                worker.work_left() if comms.within.rank == 0 else 0,
                is_due,
                signal.SIGINT in signals,
                len(signals),
                time.monotonic() - begun,
                sum(level.seconds_in_the_tree for level in task.levels),
            ]
            left, due, interrupts, stops, seconds, in_tree = summed(comms.world, np.array(status, dtype=float))
            if not has_advised and seconds > _LONG_RUN * comms.world.size and in_tree > seconds / 2:
                has_advised = True
                warn(_TREE_IS_SLOW, SpeedWarning)
            bar.update(bar.total - left - bar.n)
            if not left:
                break
            if checkpoints and (due or stops):
                started = time.monotonic()
                # The last paths under way may turn out to have stopped.
                if (present := worker.merged()).is_finished:
                    break
                checkpoints.save(present)
                next_save = started + max(
                    checkpoints.seconds - slice_seconds, (time.monotonic() - started) / _SAVING_SHARE
                )
            if stops:
                raise KeyboardInterrupt if interrupts else SystemExit(128 + signal.SIGTERM)
            with comms.shared_errors():
                worker.work(time.monotonic() + slice_seconds)
            if task.samples:
                task.samples.exchange()
        finished = worker.merged()
        if checkpoints and not progress.is_finished:
            checkpoints.save(finished)
    PETSc.garbage_cleanup(comms.within)
    if signals:
        signal.raise_signal(signals[0])
    return finished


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
    # The scheduler updates the bar often enough; tqdm need not start a thread to watch it.
    monitor_interval = 0


def _bar(show: bool | None, comms: Communicators, worker: Worker) -> Any:
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _Bar(
        total=worker.paths,
        disable=comms.world.rank > 0 or not (is_watched if show is None else show),
        delay=1 if show is None else 0,
        bar_format="{percentage:3.0f}%|{bar}| {n:.0f}/{total} paths [{elapsed}<{remaining}]",
    )
