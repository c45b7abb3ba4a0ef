"""Choose the number of steps for an error in time, from a few paths that runs of different steps share."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .._base import arguments
from .._base.errors import Failure, PathError
from .._ldg.parameters import FIRST_STAND_IN
from . import driver
from .driving import Driving
from .engine_choice import on_best_engine
from .layout import Layout
from .level import Level
from .problem import Problem
from .progress import Progress
from .simulation import Simulation
from .task import Task
from .timeline import Timeline

# The pilot's paths are the same for every seed.
_PATHS, _LEAST_PATHS, _MOST_VALUES = 64, 8, 2**24
# Each run is compared with one of four times the steps, whose own error hides about this factor of the difference.
_REFINEMENT, _HIDDEN = 4, 1.15
# The share of the tolerance to aim at, since the pilot's paths are few; and how far the likely orders may differ there.
_AIM, _SPREAD = 0.7, 1.4
_FARTHEST, _MOST_STEPS, _PATIENCE = 256, 10**9, 4


class _Run(NamedTuple):
    steps: int
    # At T, (paths, dofs). NaN for a path that failed.
    values: np.ndarray
    failures: list[Failure]


class _Ends(Task):
    def __init__(self, simulation: Simulation, timeline: Timeline) -> None:
        self.levels, self.stops = [Level(simulation, timeline, Driving(0))], np.array([[timeline.steps]])
        self.columns, self.first_path = {"values": simulation.problem.extent.own_dofs}, FIRST_STAND_IN

    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        progress.tables["values"][paths] = self.levels[0].simulation.values()[:, : len(paths)].T


class _Pilot:
    """Collective."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._problem, self._layout, ldg = problem, layout, problem.ldg
        is_random = problem.modes or ldg.symbols.draws or ldg.symbols.parameters
        self._paths = int(np.clip(_MOST_VALUES // problem.dofs, _LEAST_PATHS, _PATHS)) if is_random else 1
        square = ldg.integration.finished(sum(one.u**2 for one in ldg.evolving) / ldg.integration.volume * ldg.dx)
        with layout.shared_errors():
            self._simulation, self._mean_square = on_best_engine(
                [problem],
                math.ceil(self._paths / layout.across.size),
                lambda simulations: (simulations[0], simulations[0].engine.functional(square)),
            )

    def run(self, steps: int) -> _Run:
        task = _Ends(self._simulation, Timeline.read(self._problem.end_time, steps, None))
        found = driver.run(task, task.fresh(self._paths), self._layout)
        return _Run(steps, found.tables["values"], [failure for _, failure in found.failures])

    def error(self, run: _Run, finer: _Run) -> float:
        """A path that fails in both is left out. It is infinite if others fail, or most do."""
        grid, width = self._problem.grid, self._simulation.engine.width
        is_sound = grid.reduce(np.isfinite(finer.values).all(axis=1), MPI.LAND)
        differences = (run.values - finer.values)[is_sound]
        if is_sound.mean() <= 0.5 or grid.comm.allreduce(not np.isfinite(differences).all()):
            return math.inf
        total = 0.0
        for first in range(0, len(differences), width):
            some = differences[first : first + width]
            self._simulation.assign(np.pad(some, [(0, width - len(some)), (0, 0)]).T)
            total += self._mean_square().sum()
        return self._layout.world.bcast(_HIDDEN * math.sqrt(total / len(differences)))


def steps_for(problem: Problem, layout: Layout, tolerance: float) -> int:
    """For the root mean square of the volume-normalised L2 error at the problem's end time. Collective."""
    pilot, aim = _Pilot(problem, layout), _AIM * tolerance
    limits = [limit for limit in problem.step_limits().values() if limit > 0]
    fewest = _within_reach(problem.end_time / min(limits, default=math.inf), tolerance)
    finer, errors = pilot.run(layout.world.bcast(fewest)), dict[int, float]()
    while True:
        run, finer = finer, pilot.run(_REFINEMENT * finer.steps)
        errors[run.steps] = pilot.error(run, finer)
        if errors[run.steps] <= aim:
            return _interpolated(pilot, errors, finer, aim)
        if (steps := _extrapolated(errors, aim, problem.orders.strong)) is not None:
            return _within_reach(steps, tolerance)
        if len(history := list(errors.values())) > _PATIENCE and not history[-1] < history[-1 - _PATIENCE] / 2:
            if math.isinf(history[-1]):
                raise PathError((finer.failures or run.failures)[0])
            raise ValueError(
                f'steps="auto" cannot reach tolerance={tolerance:g}: the error is still {history[-1]:.2g} with '
                f"{run.steps} steps, and has stopped falling. Either that is rounding, or the paths are too sensitive "
                "to be followed up to T. Give a larger tolerance, or the steps."
            )


def _extrapolated(errors: dict[int, float], aim: float, promised: float) -> float | None:
    """If the order so far and the scheme's own, to which it tends, agree well enough on the answer."""
    if len(errors) < 2:
        return None
    (_, before), (steps, error) = list(errors.items())[-2:]
    if not error < before / 1.2 < math.inf or steps < 16:
        return None
    low, high = sorted([math.log(before / error, _REFINEMENT), promised])
    factor = (error / aim) ** (1 / low)
    is_hopeless = steps * (error / aim) ** (1 / high) > _MOST_STEPS and steps >= 256
    return steps * factor if is_hopeless or (factor <= _FARTHEST and factor ** (high - low) <= _SPREAD) else None


def _interpolated(pilot: _Pilot, errors: dict[int, float], finest: _Run, aim: float) -> int:
    """The last run meets the aim and the one before does not. Try counts between them."""
    if len(errors) == 1:
        return next(iter(errors))
    (few, large), (many, small) = list(errors.items())[-2:]
    while many > max(1.05 * few, few + 1) and small < aim / 1.2:
        share = math.log(large / aim) / math.log(large / small) if small and math.isfinite(large) else 0.5
        steps = int(np.clip(math.ceil(few * (many / few) ** np.clip(share, 0.1, 0.9)), few + 1, many - 1))
        if (error := pilot.error(pilot.run(steps), finest)) <= 1.2 * aim:
            many, small = steps, error
        else:
            few, large = steps, error
    return many


def _within_reach(steps: float, tolerance: float) -> int:
    if steps > _MOST_STEPS:
        raise ValueError(
            f"tolerance={tolerance:g} would take {_MOST_STEPS:.0e} steps or more. Give a larger one, or a scheme of "
            "higher order."
        )
    # Rounding must not decide between two counts.
    return max(math.ceil(steps * (1 - 1e-7)), 1)


def aligned(steps: int, end: float, save_at: Any) -> int:
    """A few more, if that makes time levels of the saved times."""
    instants = arguments.real_array("save_at", [] if save_at is None or isinstance(save_at, str) else save_at).ravel()
    most, multiple = max(steps // 4, 2 * len(instants), 20), 1
    for instant in instants:
        share = Fraction(instant / end).limit_denominator(most)
        multiple = math.lcm(multiple, share.denominator)
        if abs(share - instant / end) > 1e-9 or multiple > most:
            return steps
    return -(-steps // multiple) * multiple
