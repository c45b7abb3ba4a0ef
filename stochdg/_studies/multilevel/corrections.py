"""The task of one level of `multilevel`: the same paths on its own resolution and on the one below."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._mesh.prolongation import Prolongation
from ..._run.level import Level
from ..._run.problem import Problem
from ..._run.quantities import Quantities
from ..._run.randomness import Projected, Randomness
from ..._run.scheduling.progress import Extent, Progress
from ..._run.scheduling.task import Task
from ..._run.simulation import Simulation
from ..._run.timeline import Timeline
from .. import coupling

TABLE = "values"


@dataclass(frozen=True, eq=False)
class LevelProblem:
    problem: Problem
    timeline: Timeline
    wanted: Quantities
    below: LevelProblem | None

    @property
    def pair(self) -> list[LevelProblem]:
        return [self] if self.below is None else [self.below, self]

    @property
    def cost(self) -> int:
        return sum(one.problem.dofs * max(one.timeline.steps, 1) for one in self.pair)

    @property
    def extent(self) -> Extent:
        """The fields' corrections, the fields here, and those below, all on this mesh."""
        return self.problem.extent._replace(components=3 * self.wanted.field_components)

    @functools.cached_property
    def noises(self) -> list[Projected | None]:
        return [coupling.projected_noise(one.problem, self.problem) for one in self.pair]

    @functools.cached_property
    def prolongation(self) -> Prolongation:
        return Prolongation(self.pair[0].problem.grid, self.problem.grid, self.problem.method.space.degree)


class LevelCorrection(Task):
    """The table has the observables' corrections at T, and then their values on the finer level.

    Each level's steps have been doubled as often as `attempts` says; unless that is `most`, it looks for blow-up.
    """

    def __init__(
        self,
        level_problem: LevelProblem,
        simulations: list[Simulation],
        randomness: Randomness,
        attempts: Sequence[int],
        most: int,
    ) -> None:
        self._level_problem, pair = level_problem, level_problem.pair
        timelines = [one.timeline.refined(2**n) if n else one.timeline for one, n in zip(pair, attempts, strict=True)]
        finest = None
        if randomness.is_stepped and (bisections := max(attempts)):
            randomness, finest = replace(randomness, bisections=bisections), pair[-1].timeline.refined(2**bisections)
        noises = coupling.coupled(randomness, timelines, level_problem.noises, finest)
        self.levels = list(map(Level, simulations, timelines, noises))
        self._may_retry = [level for level, n in zip(self.levels, attempts, strict=True) if n < most]
        runs = list(zip(simulations, (one.wanted for one in pair), strict=True))
        self._observables = [list(map(run.measurement, wanted.observables.values())) for run, wanted in runs]
        self._fields = [list(map(run.interpolation, wanted.fields.values())) for run, wanted in runs]
        self.stops, self.snapshots = np.array([[timeline.steps for timeline in timelines]]), 1
        self.columns = {TABLE: 2 * len(self._observables[0])} if self._observables[0] else {}

    @property
    def extent(self) -> Extent:
        return self._level_problem.extent

    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        if self._observables[0]:
            *below, fine = (np.array([measure() for measure in some]) for some in self._observables)
            progress.tables[TABLE][paths] = np.vstack([fine - sum(below), fine]).T[: len(paths)]
        fields = self._fields_and_corrections() if self._fields[0] else None
        for level in self._may_retry:
            level.look_ahead()
        if fields is not None:
            is_sound = np.all([level.simulation.alive[: len(paths)] for level in self.levels], axis=0)
            progress.moments.add(0, fields[:, np.flatnonzero(is_sound)], paths[is_sound])

    def _fields_and_corrections(self) -> np.ndarray:
        *below, fine = (np.concatenate([field() for field in some]) for some in self._fields)
        coarse, problem = np.zeros_like(fine), self._level_problem.problem
        for values in below:
            parts = map(self._level_problem.prolongation, np.split(values, self._level_problem.wanted.field_components))
            coarse = np.concatenate([problem.grid.nodes_to_share(problem.ldg.space, part) for part in parts])
        return np.concatenate([fine - coarse, fine, coarse])
