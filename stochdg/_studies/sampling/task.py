"""The task of `solve` and `ensemble`: take the paths from one saved time to the next, and call the recorders."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._run.level import Level
from ..._run.quantities import Quantities
from ..._run.scheduling.progress import Extent, Progress
from ..._run.scheduling.task import Task
from ..._run.stopping import Stopping
from .recorders import Recorder, SnapshotMoments, StoppingTimes, Visit


class Sampling(Task):
    """Fields are kept at the last `snapshots` of the saved steps. `labels` are their times as the user gets them.

    The `recorders` are those beyond the fields and the stopping times. If the attempt `is_final`, no path is retried.
    """

    def __init__(
        self,
        level: Level,
        saved: np.ndarray,
        labels: np.ndarray,
        snapshots: int,
        wanted: Quantities,
        recorders: Sequence[Recorder],
        *,
        is_final: bool = True,
    ) -> None:
        self.levels, self.snapshots, self._simulation = [level], snapshots, level.simulation
        self._saved_times, self._recorders = level.timeline.times[saved], list(recorders)
        self._components = len(level.simulation.ldg.components) + wanted.field_components
        if wanted.stop_when is not None:
            self._stopping, self.ends_paths_early = Stopping(level.simulation, wanted.stop_when, wanted.measured), True
            self._recorders.append(StoppingTimes(level.simulation, self._saved_times, labels))
        fields, count = list(wanted.fields.values()), len(saved)
        self._snapshots = SnapshotMoments(level, fields, count - snapshots, count - 1, is_final=is_final)
        # Last, since looking ahead spoils the fields.
        self._recorders.append(self._snapshots)
        self.columns = {name: size for recorder in self._recorders for name, size in recorder.tables.items()}
        self._at_every_step = [recorder for recorder in self._recorders if recorder.sees_every_step]
        steps = np.arange(level.timeline.steps + 1) if self._at_every_step else saved
        # For each stop, the saved times before it, and those up to it.
        self.stops, self._before, self._up_to = (
            steps[:, None],
            saved.searchsorted(steps),
            saved.searchsorted(steps, "right"),
        )

    @property
    def extent(self) -> Extent:
        return super().extent._replace(components=self._components)

    @property
    def held(self) -> Sequence[np.ndarray]:
        return self._snapshots.held

    @held.setter
    def held(self, snapshots: Sequence[np.ndarray]) -> None:
        self._snapshots.held = snapshots

    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        first, last = self._before.item(stop), self._up_to.item(stop)
        lanes: slice | np.ndarray = slice(len(paths))
        if self.ends_paths_early:
            lanes = np.flatnonzero(~np.isfinite(self._simulation.endings[lanes]))
            if stop == len(self.stops) - 1:
                self.record_ended(stop, paths, progress)
        visit = Visit(self.stops.item(stop), lanes, paths[lanes], slice(first, last), progress)
        for recorder in self._recorders if last > first else self._at_every_step:
            recorder.record(visit)

    def record_ended(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        self._stopping.warn_if_undecided()
        endings, step = self._simulation.endings[: len(paths)], self.stops.item(stop)
        if not len(ended := np.flatnonzero(endings != np.inf)):
            return
        # The first column that each path has not yet got.
        firsts = np.where(np.isnan(endings), self._before[stop], self._saved_times.searchsorted(endings))
        for lanes in self._stopping.restored(ended):
            groups = {first: lanes[firsts[lanes] == first] for first in np.unique(firsts[lanes]).tolist()}
            visits = [
                Visit(step, some, paths[some], slice(first, len(self._saved_times)), progress)
                for first, some in groups.items()
            ]
            for recorder in self._recorders:
                recorder.record_ended(visits)
