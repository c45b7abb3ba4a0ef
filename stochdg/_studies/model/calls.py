"""The arguments of a model's calls, checked. All methods are collective."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from ..._base import arguments
from ..._base.memory import require_room
from ..._run.randomness import Randomness
from .function import ModelFunction, Point
from .plan import Arrays

Values = Mapping[str, Any] | None
Shapes = Mapping[str, tuple[int, ...]]


def named(title: str, given: Values) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{title} must be a dictionary of arrays by name, not {type(given).__name__}")
    return dict(given or {})


class Calls:
    """`objects` are the inputs as the user gave them, and `increments` the shape of any that the user gave."""

    def __init__(
        self, function: ModelFunction, objects: Mapping[str, Any], randomness: Randomness, increments: tuple[int, ...]
    ) -> None:
        self.function, self.objects, self._randomness = function, dict(objects), randomness
        plan, self._comms = function.plan, function.plan.comms
        self._of_all_paths = plan.paths, plan.timeline.steps, plan.problem.modes
        self.outputs, self.seed = plan.shapes, randomness.seed if randomness.increments is None else None
        self.inputs = {
            name: holder.read().shape if holder else increments or self._of_all_paths
            for name, holder in function.inputs.items()
        }
        self._increments_of = functools.lru_cache(1)(self._drawn)

    def own(self, name: str) -> np.ndarray:
        holder = self.function.inputs[name]
        return (holder.read() if holder else self._increments(self._randomness).reshape(self.inputs[name])).copy()

    def _increments(self, randomness: Randomness) -> np.ndarray:
        return self._increments_of(randomness.seed) if randomness.increments is None else randomness.increments

    def _drawn(self, seed: int) -> np.ndarray:
        plan, (paths, steps, _) = self.function.plan, self._of_all_paths
        size, symbols = 32 * math.prod(self._of_all_paths), plan.problem.ldg.symbols
        require_room(size, "the increments of all paths", "Use fewer paths, steps or modes.")
        randomness = replace(self._randomness, seed=seed)
        block = randomness.block(symbols.processes, symbols.modes, np.arange(paths), plan.timeline.times, None, 0)
        found = block.increments(0, steps)
        return (np.diff(block.values(0, steps), axis=0) if found is None else found).transpose(2, 0, 1)

    def _arrays(self, title: str, given: Values, shapes: Shapes, *, broadcasts: bool = False) -> Arrays:
        found = {}
        with self._comms.shared_errors():
            for name, one in named(title, given).items():
                shape = shapes[arguments.choice(f"a name in {title}", name, shapes)]
                found[name] = fitted(f"{title}[{name!r}]", _numbers(f"{title}[{name!r}]", one), shape, broadcasts)
        if self._comms.world.size > 1:
            self._comms.require_agreement(**{f"{title}[{name!r}]": found.get(name) for name in shapes})
        return found

    def point(self, values: Values, seed: int | None, rest: Point | None = None) -> Point:
        """All that the values leave out is as at the `rest`, or else as it is now."""
        given, randomness = self._arrays("values", values, self.inputs), rest.randomness if rest else self._randomness
        self._comms.require_agreement(seed=seed)
        if seed is not None:
            if self.seed is None:
                raise ValueError("this Model was given increments, so it takes no seed")
            randomness = replace(randomness, seed=arguments.whole("seed", seed, 0))
        with self._comms.shared_errors():
            found = dict(rest.values) if rest else self.function.present_values()
            for name, holder in self.function.inputs.items():
                if holder is None:
                    own = given[name].copy() if name in given else self._increments(randomness)
                    randomness = replace(randomness, increments=own.reshape(self._of_all_paths))
                elif name in given:
                    found[holder] = given[name].copy()
        if self._comms.world.size > 1:
            # The ranks may number a Function in different ways.
            sizes = np.array([np.linalg.norm(np.nan_to_num(one)) for one in found.values()])
            self._comms.require_agreement(**{"a Constant, Function or Parameter of the Model": sizes})
        shapes = {name: np.shape(one) for name, one in named("values", values).items() if not hasattr(one, "dat")}
        return Point(found, randomness, self.inputs | shapes)

    def _weights(self, weights: Values) -> Arrays:
        """Those that are not zero. Points outside the mesh count for nothing, whatever their weights."""
        given = named("weights", weights)
        for name in (name for name in given if np.shape(given[name]) == self.outputs.get(name)):
            given[name] = self.function.masked(name, given[name]).filled(0)
        found = self._arrays("weights", given, self.outputs, broadcasts=True)
        return {name: one for name, one in found.items() if one.any()}

    @no_annotations
    def values(self, point: Point) -> Arrays:
        return self.function.values(point)

    @no_annotations
    def weighted(self, point: Point, weights: Values) -> tuple[Arrays, Arrays]:
        """The outputs that have weights, and the derivative of their weighted sum."""
        return self.function.weighted(point, self._weights(weights))

    @no_annotations
    def vjp(self, point: Point) -> tuple[Arrays, Callable[[Values], Arrays]]:
        outputs, pull_back = self.function.recorded(point)

        @no_annotations
        def transposed(weights: Values) -> Arrays:
            """From `{output: weights}` to the derivative of their weighted sum by each input."""
            return pull_back(self._weights(weights))

        return outputs, transposed

    @no_annotations
    def jvp(self, point: Point, directions: Values) -> tuple[Arrays, Arrays]:
        given = self._arrays("directions", directions, self.inputs)
        return self.function.tangents(point, {name: np.zeros(shape) for name, shape in self.inputs.items()} | given)


def _numbers(title: str, given: Any) -> np.ndarray:
    """A Function or a Constant stands for its values."""
    return arguments.real_array(title, given.dat.data_ro if hasattr(given, "dat") else given)


def fitted(title: str, array: np.ndarray, shape: tuple[int, ...], broadcasts: bool = False) -> np.ndarray:
    """Axes of length one may be left out."""
    if [length for length in array.shape if length != 1] == [length for length in shape if length != 1]:
        return array.reshape(shape)
    fits = array.ndim in (0, len(shape)) and all(a in (1, b) for a, b in zip(array.shape, shape, strict=False))
    if not (broadcasts and fits):
        raise ValueError(f"{title} must have the shape {shape}, not {array.shape}")
    return np.broadcast_to(array, shape)
