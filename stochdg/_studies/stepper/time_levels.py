"""A Stepper's time levels and increments: which of them the user's next call means."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import arguments
from ..._random.given import warn_unless_brownian
from ..._run.problem import Problem
from ..._run.randomness import Randomness, require_any_time_levels
from ..._run.sizes import require_room_for_steps
from ..._run.timeline import Timeline

# How finely the Brownian path is resolved within a step depends on the steps of the run.
_USUAL_STEPS = 256


class TimeLevels:
    """Without a timeline, each call names its step. `paths` is None for a lone path."""

    def __init__(self, timeline: Timeline | None, randomness: Randomness, paths: int | None, problem: Problem) -> None:
        self._timeline, self._paths, self._modes = timeline, paths, problem.modes
        self._problem, self._is_brownian = problem, problem.is_brownian
        randomness = randomness.shaped(paths, timeline, self._is_brownian)
        self.randomness = replace(randomness, planned=timeline or Timeline.read(1, 1, None), kept={})
        if timeline:
            self._require_room(timeline)
        self.run_steps = timeline.steps if timeline else _USUAL_STEPS
        # A time this close to a level has reached it.
        shortest = timeline.sizes.min() if timeline else 0
        self._slack = min(1e-12 * timeline.end + 1e-9 * shortest, shortest / 4) if timeline else 0

    def move_to(self, problem: Problem) -> None:
        """The same on another layout of ranks, each of which may draw other modes."""
        self._problem, self.randomness = problem, replace(self.randomness, kept={})

    def _require_room(self, timeline: Timeline) -> None:
        symbols, comm = self._problem.ldg.symbols, self._problem.grid.comm
        self.randomness.require_room(symbols.processes, symbols.modes, self._paths or 1, timeline, comm)

    def is_over(self, time: float) -> bool:
        return self._timeline is not None and time >= self._timeline.end - self._slack

    def leg(self, time: float, dt: Any, steps: Any) -> Timeline:
        """So many steps from this time on."""
        timeline, count = self._timeline, arguments.whole("steps", steps)
        if dt is not None:
            require_room_for_steps(count, "the time levels of so many steps", "Advance by fewer at a time.")
            parts = np.full(count + 1, arguments.positive("dt", dt))
            parts[0] = time
            return Timeline(parts.cumsum(), parts[1:])
        if timeline is None:
            raise TypeError("this Stepper has no time levels, so give each step: advance(dt)")
        if self.is_over(time):
            raise RuntimeError(f"the Stepper has reached T = {timeline.end:g}; advance(dt) goes further")
        level = int(np.searchsorted(timeline.times, time + self._slack, "right"))
        if (left := timeline.steps + 1 - level) < count:
            raise RuntimeError(f"steps={count}, but T = {timeline.end:g} is only {left} away; advance(dt) goes further")
        sizes = timeline.sizes[level - 1 : level - 1 + count].copy()
        if time != timeline.times[level - 1]:
            sizes[0] = timeline.times[level] - time
        return Timeline(np.append(time, timeline.times[level : level + count]), sizes)

    def noise(self, leg: Timeline, step: int, seed: int, increment: Any) -> Randomness:
        """For a leg that follows so many steps."""
        randomness, paths = (
            self.randomness if seed == self.randomness.seed else replace(self.randomness, seed=seed),
            self._paths,
        )
        if self._modes and increment is not None:
            values = arguments.real_array("increment", increment)
            shape = paths or 1, leg.steps, self._modes
            # Axes of length 1 may be left out. A lone step of a lone path takes its numbers in any shape.
            is_lone = shape[:2] == (1, 1)
            if values.size != np.prod(shape) or not (
                is_lone or values.squeeze().shape == tuple(n for n in shape if n > 1)
            ):
                if is_lone:
                    raise ValueError(
                        f"increment must have one number for each of the {shape[2]} modes, not {values.size}"
                    )
                raise ValueError(f"increment must have the shape (paths, steps, modes) = {shape}, not {values.shape}")
            warn_unless_brownian(values.reshape(shape), leg.sizes, self._is_brownian)
            return replace(randomness, increments=values.reshape(shape))
        if self._modes and randomness.increments is not None and self._timeline is not None:
            if not np.array_equal(leg.times, self._timeline.times[step : step + leg.steps + 1]):
                raise ValueError("the increments belong to the given time levels; pass this step's own as increment")
            return replace(randomness, increments=randomness.increments[:, step : step + leg.steps])
        processes = self._problem.ldg.symbols.processes
        if any(one._is_tied_to_time_levels for one in processes):
            if not (self._timeline and self._timeline.holds(leg.times).all()):
                require_any_time_levels(processes, "a step that is not among them", "Give the Stepper T and steps.")
        elif any(one._has_jumps for one in processes):
            self._require_room(leg)
        return randomness
