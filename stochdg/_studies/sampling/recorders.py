"""What `solve` and `ensemble` keep of their paths. Each kind of record is one `Recorder`."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import warn
from ..._base.types import Expression, Form, Symbol
from ..._mesh.scattered import Located
from ..._run import stopping
from ..._run.level import Level
from ..._run.samples import Piece, SampleStore
from ..._run.scheduling.progress import Progress
from ..._run.simulation import Simulation


class Visit(NamedTuple):
    """Some lanes of the block at this step, with their rows in the tables.

    `columns` are the saved times that their values stand for: one; none, at a step that is not saved; or all that are
    left, for paths that have ended.
    """

    step: int
    lanes: np.ndarray | slice
    paths: np.ndarray
    columns: slice
    progress: Progress


class Recorder(abc.ABC):
    """It keeps all that it knows in the run's progress, which the run merges over the ranks, stores and resumes."""

    # The tables that it fills, with their numbers of columns. They have a row for each path, and start as zero.
    # Those whose names start alike, up to a slash, have as many columns.
    tables: Mapping[str, int] = {}
    # Otherwise it is visited at the saved times alone.
    sees_every_step = False

    @abc.abstractmethod
    def measure(self) -> np.ndarray:
        """An array with a row for each lane."""

    @abc.abstractmethod
    def store(self, values: np.ndarray, visit: Visit) -> None:
        """The visit's rows of that."""

    def record(self, visit: Visit) -> None:
        self.store(self.measure()[visit.lanes], visit)

    def record_ended(self, visits: Sequence[Visit]) -> None:
        """The lanes are as they were when their paths stopped or failed."""
        values = self.measure()
        for visit in visits:
            self.store(values[visit.lanes], visit)


class Observable(Recorder):
    """A number of the path, at each saved time."""

    def __init__(self, simulation: Simulation, name: str, observable: Form | Expression, saved: int) -> None:
        self.table, self._measure = f"observables/{name}", simulation.measurement(observable)
        self.tables = {self.table: saved}

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Recorded:
        """For `observables`: the function, recorded by this class."""
        return Recorded(function, cls, cls.__qualname__)

    def measure(self) -> np.ndarray:
        return self._measure()

    def store(self, values: np.ndarray, visit: Visit) -> None:
        visit.progress.tables[self.table][visit.paths, visit.columns] = values[:, None]


@dataclass(frozen=True)
class Recorded:
    function: Callable[..., Any]
    recorder: type[Observable]
    # A stored run knows the recorder by this.
    name: str


class Sample(Recorder):
    """An expression at some points. The values go to a store of their own, since they may not fit in memory."""

    def __init__(
        self,
        simulation: Simulation,
        name: str,
        expression: Expression,
        points: Located,
        store: Callable[[], SampleStore | None],
    ) -> None:
        self._simulation, self._name, self._points, self._store = simulation, name, points, store
        self._evaluate = simulation.evaluation(simulation.ldg.within_cells(expression), points.patch)
        self._has_warned = False

    def measure(self) -> np.ndarray:
        simulation, values = self._simulation, self._evaluate()
        if not self._has_warned and not np.isfinite(values).all():
            is_sound = simulation.alive & (simulation.endings > -np.inf)
            if not np.isfinite(values[is_sound]).all():
                warn(f"samples[{self._name!r}] is NaN or infinite on paths that did not fail", RuntimeWarning)
                self._has_warned = True
        return self._points.at_all(values).reshape(len(values), -1)

    def store(self, values: np.ndarray, visit: Visit) -> None:
        store = self._store()
        assert store is not None
        store.put(Piece(self._name, visit.paths, visit.columns, values))


class StoppingTimes(Recorder):
    """`labels` are the saved `times` as the user gets them."""

    def __init__(self, simulation: Simulation, times: np.ndarray, labels: np.ndarray) -> None:
        self._simulation, self._times, self._labels = simulation, times, labels
        self.tables = {stopping.TABLE: 1}

    def record(self, visit: Visit) -> None:
        if visit.columns.stop == len(self._times):
            super().record(visit)

    def measure(self) -> np.ndarray:
        # A path that stops at a saved time is told the same number as that.
        endings = self._simulation.endings
        columns = self._times.searchsorted(endings).clip(max=len(self._times) - 1)
        return np.where(self._times[columns] == endings, self._labels[columns], endings)

    def store(self, values: np.ndarray, visit: Visit) -> None:
        visit.progress.tables[stopping.TABLE][visit.paths, 0] = values


class SnapshotMoments(Recorder):
    """The moments of the solution and of further `fields`, at the saved times from the `first` to the `last`.

    Unless the attempt `is_final`, a path may yet be run again. So its snapshots are `held` until the end.
    """

    def __init__(self, level: Level, fields: Sequence[Symbol], first: int, last: int, *, is_final: bool) -> None:
        self._level, self._simulation = level, level.simulation
        self._first, self._last, self._is_final = first, last, is_final
        self._fields = list(map(self._simulation.interpolation, fields))
        self.held: Sequence[np.ndarray] = ()

    def measure(self) -> np.ndarray:
        values = self._simulation.values()
        return (np.concatenate([values, *(field() for field in self._fields)]) if self._fields else values).T

    def record(self, visit: Visit) -> None:
        if visit.columns.start >= self._first:
            self.store(self.measure(), visit)

    def store(self, values: np.ndarray, visit: Visit) -> None:
        """`values` are those of all lanes."""
        self.held, column = [*self.held, values.T], visit.columns.start
        if self._is_final or column == self._last:
            if not self._is_final:
                self._level.look_ahead()
            is_running = self._simulation.is_running[visit.lanes]
            counted = visit.lanes if is_running.all() else np.arange(len(values))[visit.lanes][is_running]
            for index, snapshot in enumerate(self.held, column - self._first + 1 - len(self.held)):
                visit.progress.moments.add(index, snapshot[:, counted], visit.paths[is_running])
            self.held = ()

    def record_ended(self, visits: Sequence[Visit]) -> None:
        """From its first column on, a stopped path stands for itself as it is now."""
        firsts, moments = np.full(len(self._simulation.alive), np.nan), visits[0].progress.moments
        paths = np.zeros(len(firsts), dtype=int)
        for visit in visits:
            firsts[visit.lanes], paths[visit.lanes] = visit.columns.start - self._first, visit.paths
        firsts[~np.isfinite(self._simulation.endings)] = np.nan
        values = self.measure().T
        for index in range(self._last + 1 - self._first):
            moments.add(index, values[:, firsts <= index], paths[firsts <= index])
        for index, earlier in enumerate(self.held):
            moments.add(index, earlier[:, firsts > index], paths[firsts > index])
