"""The task of `solve` and `ensemble`: observables and statistics at the saved times."""

from __future__ import annotations

from typing import Any

import numpy as np

from .driver import Task
from .progress import Progress
from .simulation import Level
from .stability import StabilityTerms


class Sampling(Task):
    """Fields are kept at the last `snapshots` of the saved steps.

    Unless the attempt `is_final`, a path enters the statistics only when it has reached the end.
    """

    def __init__(
        self,
        level: Level,
        saved: np.ndarray,
        snapshots: int,
        observables: dict[str, Any],
        stability: StabilityTerms | None,
        *,
        is_final: bool = True,
    ) -> None:
        self.levels, self.snapshots, self._is_final = [level], snapshots, is_final
        self._simulation = simulation = level.simulation
        self._measurements = {name: simulation.measurement(form) for name, form in observables.items()}
        self.columns = {f"observables/{name}": len(saved) for name in observables}
        self._stability = stability
        if stability:
            self.columns["stability"] = len(StabilityTerms.COLUMNS)
        self.stops = (np.arange(level.timeline.steps + 1) if stability else saved)[:, None]
        self._saved = len(saved)
        self._column_of_step = {step: column for column, step in enumerate(saved.tolist())}

    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        simulation, step = self._simulation, int(self.stops[stop, 0])
        if self._stability:
            table = progress.tables["stability"]
            table[paths] = self._stability.updated(table[paths], step)
        if (column := self._column_of_step.get(step)) is None:
            return
        for name, measure in self._measurements.items():
            progress.tables[f"observables/{name}"][paths, column] = measure()[: len(paths)]
        if (snapshot := column - self._saved + self.snapshots) < 0:
            return
        self.held = [*self.held, simulation.values()]
        if self._is_final or snapshot == self.snapshots - 1:
            if not self._is_final:
                simulation.look_ahead()
            alive = simulation.alive[: len(paths)]
            counted = slice(len(paths)) if alive.all() else np.flatnonzero(alive)
            for index, values in enumerate(self.held, snapshot + 1 - len(self.held)):
                progress.moments.add(index, values[:, counted])
            self.held = ()
