"""Choose the number of steps at which all that a run is asked for has its error in time within a tolerance."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NoReturn

import numpy as np

from ..._base import arguments
from ..._base.errors import FallbackWarning, OutputError, PathError, warn
from ..._ldg.parameters import FIRST_STAND_IN
from ..._ldg.pulses import Pulses, pulses_in
from ..._run.communicators import Communicators
from ..._run.problem import Problem
from .trials import FIELDS, REFINEMENT, Asked, Trials

# The share of the tolerance to aim at, since the pilot's paths are few; and how far the likely orders may differ there.
_AIM, _SPREAD = 0.7, 1.4
_FARTHEST, _MOST_STEPS, _PATIENCE = 256, 10**9, 4
# For all else than the fields at T, a path takes up to this factor of their steps, or up to so many.
# Paths that stop early take few of a run's levels, which have a limit of their own.
_FURTHER_FACTOR, _FURTHER_STEPS, _MOST_LEVELS = 64, 2**17, 2**26
# The steps that resolve a pulse, and the most that are taken to see what one does.
_STEPS_IN_A_PULSE, _MOST_FOR_A_PULSE = 2, 2**22


def steps_for(problem: Problem, comms: Communicators, tolerance: float, asked: Asked) -> int:
    """Collective."""
    return _Pilot(problem, comms, tolerance, asked).steps()


def require_enough(problem: Problem, comms: Communicators, tolerance: float, asked: Asked, steps: int) -> None:
    """For a stored run that is extended by paths with Parameters of their own. Collective."""
    trials = Trials(problem, comms, asked)
    for name, error in trials.errors(trials.run(steps), trials.run(REFINEMENT * steps)).items():
        message = (
            f"the stored run has {steps} steps, which were chosen for its first paths. With the new values of the "
            f"Parameters, the error of {name} is {error:.2g}, beyond tolerance={tolerance:g}."
        )
        if error > 1.2 * tolerance and name == FIELDS:
            raise OutputError(f"{message} Choose another output for the whole sweep.")
        if error > 1.2 * tolerance:
            warn(message, FallbackWarning)


class _Pilot:
    def __init__(self, problem: Problem, comms: Communicators, tolerance: float, asked: Asked) -> None:
        self._problem, self._comms, self._tolerance, self._aim = problem, comms, tolerance, _AIM * tolerance
        self._trials, self._asked = Trials(problem, comms, asked), asked
        self._instants = _instants(asked.save_at, problem.end_time)
        # By the steps of a run: its errors, and the share of its steps that its paths took.
        self._errors: dict[int, dict[str, float]] = {}
        self._shares: dict[int, float] = {}
        # What is left of the errors that cannot be brought within the tolerance, and with how many steps.
        self._beyond_reach: dict[str, tuple[float, int]] = {}

    def steps(self) -> int:
        problem, end, stop_when = self._problem, self._problem.end_time, self._asked.quantities.stop_when
        limits = [limit for limit in problem.step_limits().values() if limit > 0]
        fewest = _within_reach(end / min(limits, default=math.inf), self._tolerance)
        # Saved times that are further apart than the tolerance get levels of their own.
        gap = max(np.diff(self._instants, prepend=0).min(), self._tolerance)
        fewest = self._comms.world.bcast(max(fewest, min(_within_reach(end / gap, gap), _FURTHER_STEPS)))
        steps = self._for_all(fewest if stop_when is None else self._to_see_stops(fewest))
        terms = [*problem.terms(), *problem.ldg.behind(*[stop_when] * (stop_when is not None))]
        steps = self._with_pulses(steps, self._comms.world.bcast(pulses_in(problem.ldg.symbols, terms, end)))
        for name, (error, count) in self._beyond_reach.items():
            warn(
                f'steps="auto" does not reach tolerance={self._tolerance:g} for {name}: with {count} steps the error '
                f"is about {error:.2g}, and it needs far more steps than the fields at T. Give a larger tolerance, or "
                "the steps.",
                FallbackWarning,
            )
        return steps

    def _to_see_stops(self, fewest: int) -> int:
        """Long steps all agree that a path never stops, if the condition holds only during an early transient."""
        endings = self._trials.graded(fewest, self._tolerance).endings
        if not len(stops := endings[np.isfinite(endings) & (endings > 0)]):
            return fewest
        step = max(float(np.median(stops)) / REFINEMENT**2, self._tolerance)
        enough = min(math.ceil(self._problem.end_time / step), _MOST_LEVELS // REFINEMENT**2)
        return self._comms.world.bcast(max(fewest, enough))

    def _for_all(self, fewest: int) -> int:
        self._beyond_reach = {}
        steps = self._for(FIELDS, fewest, 0, math.inf)
        most = max(_FURTHER_FACTOR * steps, _FURTHER_STEPS)
        for name in self._trials.names[1:]:
            # The aim leaves this much room.
            steps = needed if (needed := self._for(name, fewest, steps, most)) > 1.2 * steps else steps
        return aligned(steps, self._problem.end_time, self._instants)

    def _error(self, name: str, steps: int, finest: int | None = None) -> float:
        """Against a run of the `finest` steps, if that has the same saved times."""
        trials = self._trials
        if steps not in self._errors:
            finer = finest and trials.run(finest)
            trial = trials.run(steps)
            finer = finer if finer and trials.serves(finer, steps) else trials.run(REFINEMENT * steps)
            self._errors[steps], self._shares[steps] = trials.errors(trial, finer), trials.share_taken(trial)
        return self._errors[steps][name]

    def _for(self, name: str, steps: int, granted: int, most: float) -> int:
        """From so many steps on. Those that are `granted` need no finer search, and a path may take the `most`."""
        errors, promised = dict[int, float](), self._order_of(name)
        while True:
            errors[steps] = error = self._error(name, steps)
            if error <= self._aim:
                return steps if steps <= granted else self._interpolated(name, errors)
            reach = min(most / self._shares[steps], _MOST_LEVELS) if name != FIELDS else _MOST_STEPS
            needed = _extrapolated(errors, self._aim, promised, reach, self._shares[steps])
            history = list(errors.values())
            has_stalled = len(history) > _PATIENCE and not error < history[-1 - _PATIENCE] / 2
            # An early transient shows only once the steps are short enough to see it.
            has_stalled &= name == FIELDS or (steps * self._shares[steps] > 2**12 and error > history[-2] / 2)
            if name != FIELDS and (has_stalled or (needed or REFINEMENT * steps) > reach):
                self._beyond_reach[name] = error, steps
                return steps
            if needed is not None:
                return _within_reach(needed, self._tolerance)
            if has_stalled:
                self._give_up(steps, error)
            steps *= REFINEMENT

    def _order_of(self, name: str) -> float:
        strong, is_noisy = self._problem.orders.strong, self._problem.modes > 0
        if name == FIELDS:
            return strong
        if self._asked.quantities.stop_when is not None:
            # A path stops at a time level, and noise may take it there and back between two.
            return 0.5 if is_noisy else 1
        return strong if is_noisy else max(strong, 1)

    def _give_up(self, steps: int, error: float) -> NoReturn:
        if math.isinf(error):
            failure = (self._trials.run(REFINEMENT * steps).failures or self._trials.run(steps).failures)[0]
            path = self._problem.ldg.symbols.parameters.path_behind(failure.path - FIRST_STAND_IN)
            cause = f'{failure.cause}. This was a trial run for steps="auto", and shorter steps did not help'
            raise PathError(dataclasses.replace(failure, path=path, cause=cause))
        raise ValueError(
            f'steps="auto" cannot reach tolerance={self._tolerance:g}: the error is still {error:.2g} with '
            f"{steps} steps, and has stopped falling. Either that is rounding, or the paths are too sensitive "
            "to be followed up to T. Give a larger tolerance, or the steps."
        )

    def _interpolated(self, name: str, errors: dict[int, float]) -> int:
        """The last run meets the aim and the one before does not. Try counts between them."""
        if len(errors) == 1:
            return next(iter(errors))
        (few, large), (many, small) = list(errors.items())[-2:]
        aim, finest = self._aim, REFINEMENT * many
        while many > max(1.05 * few, few + 1) and small < aim / 1.2:
            share = math.log(large / aim) / math.log(large / small) if small and math.isfinite(large) else 0.5
            steps = int(np.clip(math.ceil(few * (many / few) ** np.clip(share, 0.1, 0.9)), few + 1, many - 1))
            if (error := self._error(name, steps, finest)) <= 1.2 * aim:
                many, small = steps, error
            else:
                few, large = steps, error
        return many

    def _with_pulses(self, steps: int, pulses: Pulses) -> int:
        """Two runs agree if both step over a pulse, or misplace a jump alike. So compare with one that does neither."""
        resolving = math.ceil(_STEPS_IN_A_PULSE * self._problem.end_time / pulses.duration)
        if resolving > max(_MOST_FOR_A_PULSE, REFINEMENT * steps):
            warn(
                f"the equation has a pulse near t = {pulses.time:.6g} that lasts only {pulses.duration:.2g}, and may "
                'fall between the equal steps of steps="auto". Give times that resolve it.',
                FallbackWarning,
            )
            resolving = 0
        if not len(pulses.jumps) and max(self._errors) >= resolving:
            return steps
        if steps < resolving and self._excess(steps, resolving, pulses) > 1.2:
            steps = self._for_all(resolving)
        for _ in range(3 * _PATIENCE):
            if (excess := self._excess(steps, resolving, pulses)) <= 1.2:
                return steps
            more = _within_reach(steps * min(excess / _AIM, REFINEMENT) + 1, self._tolerance)
            steps = aligned(more, self._problem.end_time, self._instants)
        warn(
            f'steps="auto" may miss tolerance={self._tolerance:g}, since the data jump between its {steps} steps. '
            "Give times with a level at each jump.",
            FallbackWarning,
        )
        return steps

    def _excess(self, steps: int, resolving: int, pulses: Pulses) -> float:
        """The largest error, over the tolerance."""
        trials, factor = self._trials, max(REFINEMENT, math.ceil(resolving / steps))
        errors = trials.errors(trials.run(steps), trials.reference(steps, factor, pulses.jumps))
        return max(error for name, error in errors.items() if name not in self._beyond_reach) / self._tolerance


def _extrapolated(errors: dict[int, float], aim: float, promised: float, reach: float, share: float) -> float | None:
    """If the order so far and the scheme's own, to which it tends, agree well enough on the answer."""
    if len(errors) < 2:
        return None
    (_, before), (steps, error) = list(errors.items())[-2:]
    if not error < before / 1.2 < math.inf or steps * share < 16:
        return None
    low, high = sorted([math.log(before / error, REFINEMENT), promised])
    factor = (error / aim) ** (1 / low)
    is_hopeless = steps * (error / aim) ** (1 / high) > reach and steps * share >= 256
    return steps * factor if is_hopeless or (factor <= _FARTHEST and factor ** (high - low) <= _SPREAD) else None


def _within_reach(steps: float, tolerance: float) -> int:
    if steps > _MOST_STEPS:
        raise ValueError(
            f"tolerance={tolerance:g} would take {_MOST_STEPS:.0e} steps or more. Give a larger one, or a scheme of "
            "higher order."
        )
    # Rounding must not decide between two counts.
    return max(math.ceil(steps * (1 - 1e-7)), 1)


def _instants(save_at: Any, end: float) -> np.ndarray:
    """The saved times after the start, T among them."""
    given = arguments.real_array("save_at", [] if save_at is None or isinstance(save_at, str) else save_at).ravel()
    given = np.unique(np.append(given[(given > 1e-9 * end) & (given < end)], end))
    return given[np.diff(given, append=np.inf) > 1e-9 * end]


def aligned(steps: int, end: float, instants: np.ndarray) -> int:
    """Of up to twice as many, the fewest whose time levels come nearest to these times."""
    further = min(max(steps, 2 * len(instants), 20), 2**22 // len(instants) + 1)
    counts = steps + np.arange(further)
    places = counts[:, None] * (instants / end)
    shifts = abs(places - places.round()).max(axis=1) / counts
    return int(counts[shifts.clip(1e-12).argmin()])
