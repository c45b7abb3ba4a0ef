"""Multilevel Monte Carlo, by the algorithm of Giles (Multilevel Monte Carlo methods, Acta Numerica 2015)."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.errors import Failure, FallbackWarning, PathError, warn
from . import driver
from .comparison import require_same_noise
from .driving import Driving
from .layout import Layout
from .problem import Problem, warn_of_instability
from .progress import Progress
from .simulation import Level, Simulation, on_best_engine
from .timeline import Timeline

# Each level takes its paths from a stretch of the seed's sequence that no other level reaches.
_PATHS_PER_LEVEL = 2**48
_MOST_PATHS_AT_A_TIME = 2**20
# The share of the squared error that is left to the bias.
_BIAS_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Resolution:
    problem: Problem
    timeline: Timeline
    observable: object

    @property
    def work(self) -> int:
        return self.problem.dofs * self.timeline.steps


@dataclass(frozen=True)
class LevelSummary:
    """One level of a multilevel estimate. `mean` and `variance` are those of its correction.

    `cost` is the work for one path, in degrees of freedom times steps, of the coarser partner too.
    """

    cells: int
    steps: int
    paths: int
    mean: float
    variance: float
    observable_variance: float
    cost: int
    seconds: float


class _Correction(driver.Task):
    """The observable at T on one resolution and, except on the coarsest, on the one below."""

    # Whether a path that fails gets no further attempt.
    is_final = True

    def __init__(
        self, resolutions: list[Resolution], simulations: list[Simulation], driving: Driving, first_path: int
    ) -> None:
        pairs = list(zip(resolutions, simulations, strict=True))
        finest = resolutions[-1].timeline
        self.levels = [Level(s, each.timeline, driving.coarsened(finest, each.timeline)) for each, s in pairs]
        self._measurements = [simulation.measurement(resolution.observable) for resolution, simulation in pairs]
        self.stops = np.array([[resolution.timeline.steps for resolution in resolutions]])
        self.columns, self.first_path = {"values": len(pairs)}, first_path

    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        progress.tables["values"][paths] = np.column_stack([measure()[: len(paths)] for measure in self._measurements])
        for level in () if self.is_final else self.levels:
            level.simulation.look_ahead()


class Multilevel:
    def __init__(
        self, resolution: Callable[[int], Resolution], driving: Driving, layout: Layout, show: bool | None, retries: int
    ) -> None:
        self._retries, self.retried = retries, set[int]()
        self._resolution, self._driving, self._layout, self._show = resolution, driving, layout, show
        self._resolutions: list[Resolution] = []
        self._samples: list[np.ndarray] = []
        self._seconds: list[float] = []
        self.engine = ""

    def estimate(self, rms_error: float, first_paths: int, most_levels: int) -> tuple[list[LevelSummary], float]:
        """The levels, and the estimated bias."""
        for _ in range(3):
            self._add_level(first_paths)
        while True:
            levels = self._summaries()
            variances, costs = (
                _guarded([level.variance for level in levels]),
                np.array([level.cost for level in levels]),
            )
            wanted = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / ((1 - _BIAS_SHARE) * rms_error**2)
            missing = [math.ceil(paths) - level.paths for paths, level in zip(wanted, levels, strict=True)]
            if any(count > 0.01 * level.paths for count, level in zip(missing, levels, strict=True)):
                for index, count in enumerate(missing):
                    if count > 0:
                        self._sample(index, min(count, _MOST_PATHS_AT_A_TIME))
                continue
            bias = _remaining_bias(np.abs([level.mean for level in levels[1:]]))
            if bias > math.sqrt(_BIAS_SHARE) * rms_error:
                if len(levels) < most_levels:
                    self._add_level(first_paths)
                    continue
                warn(
                    f"max_levels={most_levels} leaves a bias of about {bias:.2g}, too much for rms_error={rms_error:g}",
                    FallbackWarning,
                )
            return levels, bias

    def _add_level(self, paths: int) -> None:
        self._resolutions.append(self._resolution(len(self._resolutions)))
        require_same_noise([resolution.problem for resolution in self._resolutions])
        self._samples.append(np.empty((0, 2)))
        self._seconds.append(0.0)
        self._sample(len(self._samples) - 1, paths)

    def _sample(self, index: int, paths: int) -> None:
        started, layout = time.monotonic(), self._layout
        resolutions = self._resolutions[max(index - 1, 0) : index + 1]
        first_path = index * _PATHS_PER_LEVEL + len(self._samples[index])
        task = self._task(resolutions, paths, first_path)
        task.is_final = not self._retries
        if not len(self._samples[index]):
            warn_of_instability([resolutions[-1].problem], [resolutions[-1].timeline.sizes.max()])
        self.engine = task.levels[0].simulation.engine.name
        found = driver.run(task, task.fresh(paths), layout, show=self._show)
        values = found.tables["values"]
        for place, resolution in enumerate(resolutions):
            failures = [failure for level, failure in found.failures if level == place]
            self._retry(resolution, failures, first_path, values[:, place])
        if not np.isfinite(values).all():
            raise ValueError("the observable is NaN or infinite on some paths")
        corrections = values[:, -1] - (values[:, 0] if index else 0)
        self._samples[index] = np.concatenate([self._samples[index], np.column_stack([corrections, values[:, -1]])])
        self._seconds[index] += layout.world.bcast(time.monotonic() - started)

    def _task(self, resolutions: list[Resolution], paths: int, first_path: int) -> _Correction:
        with self._layout.shared_errors():
            return on_best_engine(
                [resolution.problem for resolution in resolutions],
                math.ceil(paths / self._layout.across.size),
                lambda simulations: _Correction(resolutions, simulations, self._driving, first_path),
            )

    def _retry(self, resolution: Resolution, failures: list[Failure], first_path: int, values: np.ndarray) -> None:
        """A resolution is treated alike in both corrections that hold it, so their sum still telescopes."""
        for attempt in range(1, self._retries + 1):
            if not failures:
                return
            self.retried |= {failure.path for failure in failures}
            resolution = dataclasses.replace(resolution, timeline=resolution.timeline.refined(2))
            task, rows = (
                self._task([resolution], len(failures), first_path),
                [one.path - first_path for one in failures],
            )
            task.is_final = attempt == self._retries
            found = driver.run(task, dataclasses.replace(task.fresh(len(values)), waiting=np.array(rows)), self._layout)
            values[rows], failures = found.tables["values"][rows, 0], [failure for _, failure in found.failures]
        # Leaving a failed path out would bias the estimate by an unknown amount.
        if failures:
            raise PathError(failures[0])

    def _summaries(self) -> list[LevelSummary]:
        return [
            LevelSummary(
                resolution.problem.grid.total,
                resolution.timeline.steps,
                len(samples),
                float(samples[:, 0].mean()),
                float(samples[:, 0].var(ddof=1)),
                float(samples[:, 1].var(ddof=1)),
                sum(each.work for each in self._resolutions[max(index - 1, 0) : index + 1]),
                self._seconds[index],
            )
            for index, (resolution, samples) in enumerate(zip(self._resolutions, self._samples, strict=True))
        ]


def _decay(values: np.ndarray) -> float:
    """The factor by which values shrink from level to level, by least squares; at least sqrt(2)."""
    slope = np.polyfit(np.arange(len(values)), np.log(np.maximum(values, 1e-300)), 1)[0]
    return float(np.exp(np.clip(-slope, math.log(2) / 2, 30)))


def _guarded(variances: list[float]) -> np.ndarray:
    """A fine level has few paths, so its variance is not trusted far below the trend."""
    guarded = np.array(variances)
    factor = _decay(guarded[1:])
    for level in range(2, len(guarded)):
        guarded[level] = max(guarded[level], guarded[level - 1] / factor / 2)
    return guarded


def _remaining_bias(corrections: np.ndarray) -> float:
    """The geometric tail of the corrections. The last two both have a say, since one can be small by chance."""
    factor = min(_decay(corrections), 4.0)
    return float(max(corrections[-1], corrections[-2] / factor) / (factor - 1))
