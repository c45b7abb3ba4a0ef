"""The task of `solve` and `ensemble`: observables, samples and statistics at the saved times."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..._base.errors import warn
from ..._mesh.scattered import Located
from ..._run import stopping
from ..._run.level import Level
from ..._run.quantities import Quantities
from ..._run.samples import Piece
from ..._run.scheduling.progress import Extent, Progress
from ..._run.scheduling.task import Task
from .stability import StabilityTerms


class Sampling(Task):
    """Fields are kept at the last `snapshots` of the saved steps. `labels` are their times as the user gets them.

    Unless the attempt `is_final`, a path enters the statistics only when it has reached the end.
    """

    def __init__(
        self,
        level: Level,
        saved: np.ndarray,
        labels: np.ndarray,
        snapshots: int,
        wanted: Quantities,
        points: Located | None,
        stability: StabilityTerms | None,
        *,
        is_final: bool = True,
    ) -> None:
        self.levels, self.snapshots, self._is_final = [level], snapshots, is_final
        self._simulation = simulation = level.simulation
        self._measurements = {
            f"observables/{name}": simulation.measurement(one) for name, one in wanted.observables.items()
        }
        self._fields = list(map(simulation.interpolation, wanted.fields.values()))
        self._components = len(simulation.ldg.components) + wanted.field_components
        samples = {name: simulation.ldg.within_cells(expression) for name, expression in wanted.samples.items()}
        self._samplers: dict[str, Callable[[], np.ndarray]] = {
            name: functools.partial(self._sampled, name, points, simulation.evaluation(expression, points.patch))
            for name, expression in samples.items()
            if points
        }
        self._spoilt: set[str] = set()
        self.columns = dict.fromkeys(self._measurements, len(saved))
        self._stability = stability
        if stability:
            self.columns["stability"] = len(StabilityTerms.COLUMNS)
        if wanted.stop_when is not None:
            self._stopping = stopping.Stopping(simulation, wanted.stop_when, wanted.measured)
            self.ends_paths_early, self.columns[stopping.TABLE] = True, 1
        self.stops = (np.arange(level.timeline.steps + 1) if stability else saved)[:, None]
        self._saved_times, self._labels = level.timeline.times[saved], labels
        self._column_of_step = {step: column for column, step in enumerate(saved.tolist())}

    @property
    def extent(self) -> Extent:
        return super().extent._replace(components=self._components)

    def _sampled(self, name: str, points: Located, evaluate: Callable[[], np.ndarray]) -> np.ndarray:
        """An array (paths, entries), on all ranks of the mesh."""
        simulation, values = self._simulation, evaluate()
        if name not in self._spoilt and not np.isfinite(values).all():
            is_sound = simulation.alive & (simulation.endings > -np.inf)
            if not np.isfinite(values[is_sound]).all():
                warn(f"samples[{name!r}] is NaN or infinite on paths that did not fail", RuntimeWarning)
                self._spoilt.add(name)
        return points.at_all(values).reshape(len(values), -1)

    def _snapshot(self) -> np.ndarray:
        values = self._simulation.values()
        return np.concatenate([values, *(field() for field in self._fields)]) if self._fields else values

    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        simulation, step = self._simulation, int(self.stops[stop, 0])
        if self._stability:
            table = progress.tables["stability"]
            table[paths] = self._stability.updated(table[paths], step)
        if (column := self._column_of_step.get(step)) is None:
            return
        lanes: slice | np.ndarray = slice(len(paths))
        snapshot = column - len(self._saved_times) + self.snapshots
        if self.ends_paths_early:
            lanes = np.flatnonzero(~np.isfinite(simulation.endings[lanes]))
            if snapshot == self.snapshots - 1:
                progress.tables[stopping.TABLE][paths] = np.inf
                self.record_ended(stop, paths, progress)
        for name, measure in self._measurements.items():
            progress.tables[name][paths[lanes], column] = measure()[lanes]
        for name, sample in self._samplers.items():
            assert self.samples
            self.samples.put(Piece(name, paths[lanes], slice(column, column + 1), sample()[lanes]))
        if snapshot < 0:
            return
        self.held = [*self.held, self._snapshot()]
        if self._is_final or snapshot == self.snapshots - 1:
            if not self._is_final:
                self.levels[0].look_ahead()
            is_running = simulation.is_running[: len(paths)]
            counted = slice(len(paths)) if is_running.all() else np.flatnonzero(is_running)
            for index, values in enumerate(self.held, snapshot + 1 - len(self.held)):
                progress.moments.add(index, values[:, counted])
            self.held = ()

    def record_ended(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        self._stopping.warn_if_undecided()
        endings = self._simulation.endings[: len(paths)]
        if not len(ended := np.flatnonzero(endings != np.inf)):
            return
        # A path that stops at a saved time is told the same number as that.
        columns = self._saved_times.searchsorted(endings[ended]).clip(max=len(self._labels) - 1)
        is_saved = self._saved_times[columns] == endings[ended]
        progress.tables[stopping.TABLE][paths[ended], 0] = np.where(is_saved, self._labels[columns], endings[ended])
        # The first column that each path has not yet got.
        firsts, count = np.where(np.isnan(endings), stop, self._saved_times.searchsorted(endings)), len(self.stops)
        for lanes in self._stopping.restored(ended):
            rows, is_due = paths[lanes], np.arange(count) >= firsts[lanes, None]
            for name, measure in self._measurements.items():
                progress.tables[name][rows] = np.where(is_due, measure()[lanes, None], progress.tables[name][rows])
            for name, sample in self._samplers.items():
                assert self.samples
                values = sample()
                for first in np.unique(firsts[lanes]).tolist():
                    some = lanes[firsts[lanes] == first]
                    self.samples.put(Piece(name, paths[some], slice(first, count), values[some]))
            stopped = lanes[np.isfinite(endings[lanes])]
            self._count_stopped(stopped, firsts[stopped] - count + self.snapshots, progress)

    def _count_stopped(self, lanes: np.ndarray, firsts: np.ndarray, progress: Progress) -> None:
        """From these snapshots on, each stands for itself as it is now."""
        values = self._snapshot()[:, lanes]
        for index in range(self.snapshots):
            progress.moments.add(index, values[:, firsts <= index])
        for index, earlier in enumerate(self.held):
            progress.moments.add(index, earlier[:, lanes[firsts > index]])
