"""Take a simulation through given time levels."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .randomness import BrownianFeed, Randomness
from .simulation import Simulation
from .timeline import Timeline

# Steps without Python come in runs of at most this many values in all, so that the scheduler sees the time.
_VALUES_IN_A_RUN, _FEWEST_IN_A_RUN = 2**21, 4


class Level:
    """A simulation with its time levels and its noise."""

    def __init__(self, simulation: Simulation, timeline: Timeline, randomness: Randomness) -> None:
        self.simulation, self.timeline, self._randomness = simulation, timeline, randomness
        self.feed: BrownianFeed | None = None
        # The most steps for which noise is made at a time.
        self.steps_ahead = 512

    def start(self, paths: np.ndarray, step: int = 0, values: np.ndarray | None = None) -> None:
        symbols, timeline = self.simulation.ldg.symbols, self.timeline
        if symbols.channels:
            uses_areas = self.simulation.problem.method.scheme.uses_areas
            block = self._randomness.block(symbols.modes, paths, timeline.times, timeline.steps if uses_areas else None)
            modes = self.simulation.problem.grid.comm.allreduce(self._randomness.drawn(symbols.modes), op=MPI.MAX)
            self.feed = BrownianFeed(
                block, step, timeline.steps, symbols.channels, modes * len(paths), self.steps_ahead
            )
        moment = self.feed.now if self.feed else None
        self.simulation.start(paths, self._randomness.seed, step, timeline.times[step], moment, values)

    def advance(self) -> None:
        step, timeline = self.simulation.step, self.timeline
        self.simulation.advance(
            timeline.sizes[step], timeline.times[step + 1], self.feed.advance() if self.feed else None
        )

    def repeat(self, target: int) -> bool:
        """Some steps towards this one, without Python. Says whether there were any."""
        simulation, feed, sizes = self.simulation, self.feed, self.timeline.sizes
        values = simulation.problem.dofs * simulation.engine.width
        step, most = simulation.step, _VALUES_IN_A_RUN * simulation.problem.grid.comm.size // values
        count = min(target - step, most)
        if count < _FEWEST_IN_A_RUN or not simulation.can_repeat():
            return False
        data = feed.ahead(count) if feed else {}
        count = len(data["increment"]) if feed else count
        if (others := np.flatnonzero(sizes[step : step + count] != simulation.last_size)).size:
            count = int(others[0])
        if count:
            times = self.timeline.times[step + 1 : step + 1 + count]
            simulation.repeat(times, data, feed.advance if feed else lambda _: None)
        return count > 0
