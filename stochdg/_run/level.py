"""Take a simulation through given time levels. Every kind of run takes its steps here."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np
from mpi4py import MPI

from .._random.blocks import ContinuedBlock, Moment, NoiseBlock
from .._schemes.base import EQUAL_STEPS
from .randomness import NoiseFeed, Randomness
from .simulation import Simulation
from .timeline import Timeline

# Steps without Python come in runs of at most this many values in all, so that the scheduler sees the time.
_VALUES_IN_A_RUN = 2**21


class Level:
    """A simulation with its time levels and its noise."""

    def __init__(self, simulation: Simulation, timeline: Timeline, randomness: Randomness) -> None:
        self.simulation, self.timeline, self._randomness = simulation, timeline, randomness
        self._problem = problem = simulation.problem
        self._feed: NoiseFeed | None = None
        # The most steps for which noise is made at a time.
        self.steps_ahead = 512
        self.may_go_back = False
        self._most = max(_VALUES_IN_A_RUN * problem.grid.comm.size // (problem.dofs * simulation.engine.width), 1)
        # How many steps the paths remember at the first time level.
        self._first_age = 0
        self._earlier_seconds = 0.0

    @property
    def seconds_in_the_tree(self) -> float:
        """Those that the noise has taken, if brownian="steps" would save most of them."""
        randomness, processes = self._randomness, self._problem.ldg.symbols.processes
        is_tree = not randomness.is_stepped and randomness.increments is None
        is_tree &= all(one._uses_the_tree for one in processes)
        return self._earlier_seconds + self._feed.seconds if self._feed and is_tree else 0.0

    @property
    def moment(self) -> Moment | None:
        return self._feed.now if self._feed else None

    @property
    def has_areas(self) -> bool:
        return bool(self._feed and self._feed.has_areas)

    def moment_at(self, time: float) -> Moment | None:
        """At a time level that the last `advance` has passed."""
        return self._feed.at(int(self.timeline.times.searchsorted(time))) if self._feed else None

    def start(self, paths: np.ndarray, step: int = 0, values: np.ndarray | None = None) -> None:
        """Load paths of a seed's, at the initial value or with the values that they had at this step."""
        if self._problem.modes:
            symbols, comm = self._problem.ldg.symbols, self._problem.grid.comm
            self._randomness.require_room(symbols.processes, symbols.modes, len(paths), self.timeline, comm)
            self._open(self._block(paths, self.timeline.steps, 0), step, self._problem.ldg.symbols.channels)
        self.simulation.start(paths, self._randomness.of_fields, step, self.timeline.times[step], self.moment, values)

    def go_on(self, paths: np.ndarray, start: Moment | None, origin: int, run_steps: int, age: int) -> None:
        """With paths that are loaded, and whose noise has reached `start` in `origin` steps of a run of `run_steps`."""
        self.simulation.step, self._first_age = 0, age
        if start is not None:
            block = ContinuedBlock(self._block(paths, run_steps, origin), start.value, self.timeline.times)
            self._open(block, 0, ["value", *self._problem.ldg.symbols.channels], start.integral)

    def _block(self, paths: np.ndarray, run_steps: int, origin: int) -> NoiseBlock:
        symbols, areas = self._problem.ldg.symbols, run_steps if self._problem.uses_areas else None
        return self._randomness.block(symbols.processes, symbols.modes, paths, self.timeline.times, areas, origin)

    def _open(self, block: NoiseBlock, step: int, needed: Collection[str], integral: np.ndarray | float = 0.0) -> None:
        modes, comm = self._randomness.drawn(self._problem.ldg.symbols.modes), self._problem.grid.comm
        size = (comm.allreduce(modes, op=MPI.MAX) if comm.size > 1 else modes) * self.simulation.engine.width
        self._earlier_seconds += self._feed.seconds if self._feed else 0
        self._feed = NoiseFeed(block, step, self.timeline.steps, needed, size, self.steps_ahead, integral)
        self._feed.may_go_back = self.may_go_back

    def age(self, step: int) -> int:
        """Of the steps that the scheme looks back on, how many lie before this one and have its size."""
        age, depth, sizes = 0, self._problem.scheme.depth, self.timeline.sizes
        while age < min(step, depth) and math.isclose(
            sizes[step - age - 1], sizes[min(step, len(sizes) - 1)], rel_tol=EQUAL_STEPS
        ):
            age += 1
        return min(age + self._first_age, depth) if age == step else age

    def advance(self, target: int) -> None:
        """One step towards this one, or as many as need no Python."""
        simulation, sizes = self.simulation, self.timeline.sizes
        step = simulation.step
        count = min(target - step, self._most)
        if count > 1 and not simulation.may_loop:
            count = 1
        if count > 1 and (others := np.flatnonzero(sizes[step : step + count] != sizes[step])).size:
            count = int(others[0])
        self._pass(simulation.advance(self._ahead(step, count), self.age(step)))

    def _ahead(self, step: int, most: int) -> dict[str, np.ndarray]:
        """The data of the steps from this one on, which is the feed's next."""
        data, times = self._feed.ahead(most) if self._feed else {}, self.timeline.times
        end = step + (len(data["increment"]) if self._feed else most)
        data["k"], data["start"], data["end"] = (
            self.timeline.sizes[step:end],
            times[step:end],
            times[step + 1 : end + 1],
        )
        return data

    def _pass(self, steps: int) -> None:
        if self._feed:
            self._feed.advance(steps)

    def go_back(self, step: int) -> None:
        """To a time level that has been passed. The simulation's fields are not set."""
        self.simulation.step, self.simulation.time = step, self.timeline.times[step]
        if self._feed:
            self._feed.go_back(step)

    def behind(self, step: int, first: int) -> dict[str, np.ndarray]:
        """The data of some steps of one size and age before this level, but not before the `first`, latest first."""
        sizes, depth = self.timeline.sizes, self._problem.scheme.depth
        first = max(
            first, step - self._most, min(depth, step - 1), self._feed.first_with(step - 1) if self._feed else 0
        )
        first += int(np.flatnonzero(sizes[first:step] != sizes[step - 1]).max(initial=-1)) + 1
        self.go_back(first)
        return {name: values[::-1] for name, values in self._ahead(first, step - first).items()}

    def look_ahead(self) -> None:
        """At the last time level: fail the paths that are on their way to blowing up. This spoils the fields."""
        times, steps, moment = self.timeline.times, self.timeline.steps, self.moment
        still = {"k": self.timeline.sizes[-1:], "start": times[-2:-1], "end": times[-1:]}
        if moment is not None:
            still |= dict.fromkeys(["increment", *["area"] * self._problem.uses_areas], 0 * moment.value[None])
            still |= dict.fromkeys(["old value", "value"], moment.value[None])
            still |= dict.fromkeys(["old integral", "integral"], moment.integral[None])
        self.simulation.look_ahead(still, moment, self.age(steps))
