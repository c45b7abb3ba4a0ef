"""What a model is asked for, and its set-up."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._mesh.scattered import Located
from ..._run.communicators import Communicators
from ..._run.engine_choice import on_best_engine
from ..._run.problem import Problem
from ..._run.quantities import Quantities
from ..._run.samples import Places
from ..._run.simulation import Simulation
from ..._run.timeline import Timeline
from ..preparation import Preparation

# By name, arrays whose first axis is the path.
Arrays = dict[str, np.ndarray]


class Paths(NamedTuple):
    """Those of a block: the path of each lane, and the `own` ones. Spare lanes repeat the last."""

    lanes: np.ndarray
    own: slice

    @property
    def size(self) -> int:
        return int(self.own.stop - self.own.start)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """From an array (all paths, ...) to one (entries, lanes), with zeros in the spare lanes."""
        found = np.zeros((values[0].size, len(self.lanes)))
        found[:, : self.size] = values[self.own].reshape(self.size, -1).T
        return found


class Plan(NamedTuple):
    """`saved` are the steps at which the quantities are taken."""

    problem: Problem
    comms: Communicators
    timeline: Timeline
    saved: np.ndarray
    paths: int
    quantities: Quantities
    places: Places | None
    points: Located | None

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the outputs."""
        first, points = (self.paths, len(self.saved)), self.places.is_inside.shape if self.places else ()
        samples = {name: (*first, *points, *one.ufl_shape) for name, one in self.quantities.samples.items()}
        return dict.fromkeys(self.quantities.observables, first) | samples

    def zeros(self) -> Arrays:
        return {name: np.zeros(shape) for name, shape in self.shapes.items()}

    def blocks(self, width: int) -> Iterator[Paths]:
        """This rank's."""
        across = self.comms.across
        start, stop = (self.paths * rank // across.size for rank in (across.rank, across.rank + 1))
        for first in range(start, stop, width):
            yield Paths(np.arange(first, first + width).clip(max=stop - 1), slice(first, min(first + width, stop)))


class ModelPreparation(Preparation):
    """Each of the `measures` gives an output of the block, as an array (lanes, ...)."""

    _starts_again = True

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        super().__init__(plan.problem)

    def _build(self) -> None:
        plan = self._plan

        def sampling(simulation: Simulation, name: str) -> Callable[[], np.ndarray]:
            points = plan.points
            assert points is not None
            evaluate = simulation.evaluation(simulation.ldg.within_cells(plan.quantities.samples[name]), points.patch)
            return lambda: points.at_all(evaluate()).reshape(-1, *plan.shapes[name][2:])

        def build(simulations: list[Simulation]) -> tuple[Simulation, dict[str, Callable[[], np.ndarray]]]:
            (simulation,) = simulations
            measures = {name: simulation.measurement(one) for name, one in plan.quantities.observables.items()}
            return simulation, measures | {name: sampling(simulation, name) for name in plan.quantities.samples}

        each = math.ceil(plan.paths / plan.comms.across.size)
        self.simulation, self.measures = on_best_engine([plan.problem], each, build)
