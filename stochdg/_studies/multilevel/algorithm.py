"""Multilevel Monte Carlo, by the algorithm of Giles (Multilevel Monte Carlo methods, Acta Numerica 2015)."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._base.errors import FallbackWarning, PathError, warn
from ..._base.memory import require_room
from ..._random.sampling import PATHS_PER_LEVEL
from ..._run.communicators import Communicators
from ..._run.engine_choice import on_best_engine
from ..._run.problem import warn_of_instability
from ..._run.randomness import Randomness
from ..._run.scheduling import retries, scheduler
from ..._run.scheduling.progress import Progress
from . import corrections
from .corrections import LevelCorrection, LevelProblem
from .tallies import LevelSummary, Tally

_MOST_PATHS_AT_A_TIME = 2**20
# In degrees of freedom times steps, on each rank. A core takes weeks for this.
_HIGHEST_COST = 1e15
# The share of the squared error that is left to the bias.
_BIAS_SHARE = 0.25


@dataclass(frozen=True)
class Aims:
    """The root mean square error for some observables and fields, by name."""

    errors: Mapping[str, float]
    first_paths: int
    most_levels: int
    retries: int


class Multilevel:
    """`level_problem(below)` makes the next level's. A run goes on from `tallies`, `plan` and `retried`."""

    def __init__(
        self,
        level_problem: Callable[[LevelProblem | None], LevelProblem],
        aims: Aims,
        randomness: Randomness,
        comms: Communicators,
        show: bool | None,
    ) -> None:
        self._level_problem, self._aims, self._randomness, self._comms, self._show = (
            level_problem,
            aims,
            randomness,
            comms,
            show,
        )
        self.tallies: list[Tally] = []
        # The rounds that are decided on: each one's level, and its paths.
        self._first_paths = randomness.sampling.best_count(aims.first_paths)
        self.plan = [(level, self._first_paths) for level in range(3)]
        self.retried: list[int] = []
        self.engine = ""
        self._checked: set[LevelProblem] = set()
        self._sampled = functools.cache(lambda level: randomness.sampled_for(level.problem, level.timeline))

    def tally(self, level: int) -> Tally:
        while len(self.tallies) <= level:
            level_problem = self._level_problem(self.tallies[-1].level_problem if self.tallies else None)
            with self._comms.shared_errors():
                _ = level_problem.noises
            self.tallies.append(Tally(level_problem, self._randomness.sampling.replication))
        return self.tallies[level]

    def estimate(self, checkpoints: scheduler.Checkpoints | None, begun: Progress | None) -> None:
        """The first round may have `begun`."""
        self.plan = self.plan or self._next_rounds()
        while self.plan:
            self._sample(*self.plan[0], checkpoints, begun)
            self.plan, begun = self.plan[1:] or self._next_rounds(), None

    def summaries(self) -> dict[str, list[LevelSummary]]:
        found = [tally.summaries() for tally in self.tallies]
        return self._comms.world.bcast({name: [level[name] for level in found] for name in found[0]})

    def _next_rounds(self) -> list[tuple[int, int]]:
        summaries, errors = self.summaries(), self._aims.errors
        wanted = np.max([self._paths_within_reach(name, summaries[name]) for name in errors], axis=0)
        have = [tally.paths for tally in self.tallies]
        sampling = self._randomness.sampling
        if sampling.name == "sobol":
            if rounds := self._doubling(summaries):
                return rounds
        elif any(math.ceil(paths) - count > 0.01 * count for paths, count in zip(wanted, have, strict=True)):
            missing = [sampling.best_count(math.ceil(paths)) - count for paths, count in zip(wanted, have, strict=True)]
            return [(level, min(count, _MOST_PATHS_AT_A_TIME)) for level, count in enumerate(missing) if count > 0]
        for name, error in errors.items():
            if (bias := remaining_bias(summaries[name])) > math.sqrt(_BIAS_SHARE) * error:
                if len(have) < self._aims.most_levels:
                    return [(len(have), self._first_paths)]
                warn(
                    f"max_levels={self._aims.most_levels} leaves a bias of about {bias:.2g}"
                    f"{f' in {name!r}' if name else ''}, too much for rms_error={error:g}",
                    FallbackWarning,
                )
        return []

    def _doubling(self, summaries: Mapping[str, list[LevelSummary]]) -> list[tuple[int, int]]:
        """The error of Sobol points follows no known law. So the level that gains most for its cost is doubled, until
        the error is small enough: Giles and Waterhouse, Multilevel quasi-Monte Carlo path simulation, 2009."""
        for name, error in self._aims.errors.items():
            levels = summaries[name]
            if sum(level.standard_error**2 for level in levels) > (1 - _BIAS_SHARE) * error**2:
                best = int(np.argmax([level.standard_error**2 / (level.paths * level.cost) for level in levels]))
                paths = min(levels[best].paths, _MOST_PATHS_AT_A_TIME)
                return [(best, paths)] * (levels[best].paths // paths)
        return []

    def _paths_within_reach(self, name: str, levels: list[LevelSummary]) -> np.ndarray:
        error = self._aims.errors[name]
        paths = _paths_for(levels, error)
        cost = sum(count * level.cost for count, level in zip(paths.tolist(), levels, strict=True))
        if cost > _HIGHEST_COST * self._comms.world.size or paths.max() > PATHS_PER_LEVEL:
            raise ValueError(
                f"rms_error={error:g}{f' in {name!r}' if name else ''} would take about {paths.sum():.1e} paths, and "
                f"{cost:.1e} degrees of freedom times steps. The limits are {PATHS_PER_LEVEL:.1e} paths on a level, "
                f"and a cost of {_HIGHEST_COST:.0e} on each rank. Give a larger rms_error."
            )
        return paths

    def _sample(
        self, level: int, paths: int, checkpoints: scheduler.Checkpoints | None, begun: Progress | None
    ) -> None:
        tally, most = self.tally(level), self._aims.retries
        started, first_path, pair = time.monotonic(), level * PATHS_PER_LEVEL + tally.paths, tally.level_problem.pair
        task_for = functools.partial(self._task, tally.level_problem, first_path)
        columns = {corrections.TABLE: len(tally.observables.mean[0]), retries.TABLE: len(pair)}
        size = 8 * paths * (1 + sum(columns.values()))
        require_room(
            size, f"the records of {paths:,} paths", "Use fewer first_paths or observables.", self._comms.world
        )
        progress = begun or Progress.fresh(paths, {name: n for name, n in columns.items() if n}, tally.fields)
        found = retries.Retries(most, first_path, task_for).run(
            dataclasses.replace(progress, moments=tally.fields), self._comms, show=self._show, checkpoints=checkpoints
        )
        # Leaving a failed path out would bias the estimate by an unknown amount.
        if found.failures:
            raise PathError(found.failures[0][1])
        self.retried += (first_path + np.flatnonzero(found.tables[retries.TABLE].any(axis=1))).tolist()
        tally.add(found, self._comms.world.bcast(time.monotonic() - started))

    def _task(
        self, level_problem: LevelProblem, first_path: int, attempts: tuple[int, ...], paths: int
    ) -> LevelCorrection:
        randomness = self._sampled(level_problem)
        with self._comms.shared_errors():
            task = on_best_engine(
                [one.problem for one in level_problem.pair],
                math.ceil(paths / self._comms.across.size),
                lambda simulations: LevelCorrection(
                    level_problem, simulations, randomness, attempts, self._aims.retries
                ),
            )
        if level_problem not in self._checked:
            self._checked.add(level_problem)
            warn_of_instability([level_problem.problem], [level_problem.timeline.sizes.max()])
        task.first_path, self.engine = first_path, task.levels[0].simulation.engine.name
        return task


def _paths_for(levels: list[LevelSummary], error: float) -> np.ndarray:
    own = [one.variance if one.variance_of_mean is None else one.variance_of_mean * one.paths for one in levels]
    variances, costs = _guarded(own), np.array([level.cost for level in levels])
    # The square of a tiny error would be zero.
    allowed = (1 - _BIAS_SHARE) * max(error, 1e-150) ** 2
    return np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / allowed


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


def remaining_bias(levels: list[LevelSummary]) -> float:
    """The geometric tail of the corrections. The last two both have a say, since one can be small by chance."""
    means = np.abs([level.mean for level in levels[1:]])
    factor = min(_decay(means), 4.0)
    return float(max(means[-1], means[-2] / factor) / (factor - 1))
