"""A Stepper's observables. What the user's function returns is set up once."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_room
from ..._base.native import Call
from ..._base.parallel import anywhere
from ..._base.types import Expression
from ..._run import quantities
from ..._run.samples import SampleAt
from ..._run.simulation import Simulation
from ..._run.sizes import bytes_of_points

_MOST_KEPT, _TITLE = 32, "the observable"


class Measure(NamedTuple):
    """The call gives an array (the block's paths, *shape)."""

    call: Callable[[], np.ndarray]
    shape: tuple[int, ...]
    holds_time: bool
    is_outside: np.ndarray | None = None


class Measures:
    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._state = simulation, simulation.ldg.symbols.state
        # From the one that was used longest ago, each with the call that lets the engine forget it.
        self._kept: dict[Hashable, tuple[Measure, Call]] = {}

    def of(self, function: Any, sample_at: Any) -> tuple[Measure, bool]:
        """And whether it is new. Collective over the mesh."""
        ldg, at = self._simulation.ldg, SampleAt.read(sample_at, self._simulation.ldg.grid.dim)
        where = at.shape, at.points is None or at.points.tobytes()
        # The checks for misuse of Python cost more than the call, and what is kept has passed them.
        key: Hashable = None
        with contextlib.suppress(Exception):
            key = _hashable(function(self._state)), where
        # Ranks that were given different observables must not part here.
        if not anywhere(ldg.grid.comm, key not in self._kept):
            return self._used(key), False
        value = quantities.value_of(ldg, _TITLE, function)
        key = _hashable(value), where
        if is_new := key not in self._kept:
            with self._simulation.engine.watchers.for_a_while() as forget:
                self._kept[key] = self._number(value) if sample_at is None else self._sampled(value, at), forget
            if len(self._kept) > _MOST_KEPT:
                self._kept.pop(next(iter(self._kept)))[1]()
        return self._used(key), is_new

    def _used(self, key: Hashable) -> Measure:
        self._kept[key] = entry = self._kept.pop(key)
        return entry[0]

    def _number(self, value: Any) -> Measure:
        try:
            observable = quantities.observable(self._simulation.ldg, _TITLE, lambda _: value)
        except (TypeError, ValueError) as error:
            error.add_note("For its values at several points, give sample_at.")
            raise
        return Measure(self._simulation.measurement(observable), (), self._simulation.ldg.holds_time(observable))

    def _sampled(self, value: Expression, at: SampleAt) -> Measure:
        grid, expression = self._simulation.ldg.grid, quantities.expression(self._simulation.ldg, _TITLE, value)
        self._require_room(math.prod(at.shape or ()), math.prod(expression.ufl_shape))
        places, points = at.on(grid)
        evaluate = self._simulation.evaluation(self._simulation.ldg.within_cells(expression), points.patch)
        shape = *places.is_inside.shape, *expression.ufl_shape
        is_outside = ~places.is_inside.reshape(places.is_inside.shape + (1,) * len(expression.ufl_shape))
        return Measure(
            lambda: points.at_all(evaluate()).reshape(-1, *shape),
            shape,
            self._simulation.ldg.holds_time(expression),
            is_outside if is_outside.any() else None,
        )

    def _require_room(self, points: int, entries: int) -> None:
        """Each rank gets the values of all paths."""
        problem, width = self._simulation.problem, self._simulation.engine.width
        paths = len(problem.ldg.symbols.parameters.paths or ())
        size = bytes_of_points(points, width * entries) + 8 * paths * points * entries
        what = f"the values of {paths:,} path{'s' * (paths > 1)} at the {points:,} points of sample_at"
        require_room(size, what, "Use fewer points.", problem.grid.comm)


def _hashable(value: Any) -> Hashable:
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return value if isinstance(value, Hashable) else object()
