"""The implicit solves of an `Exponential`, as linear maps on arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._base.native import Call, InTurn
from .._engines.base import Engine
from .._mesh import internals
from .._program.ops import Exponential, Op
from .._program.variables import Load


class Resolvent:
    """Values are arrays (local nodes x components, paths). A pair stacks such values with M times them. Collective."""

    def __init__(self, op: Exponential, engine: Engine, bind: Callable[[Sequence[Op]], InTurn]) -> None:
        self.op, self.engine, self._bind, self._weigh = op, engine, bind, bind([op.weigh])
        self._load = Load(op.weigh.target.space)
        self._owned = internals.node_counts(self._load.space)[0] * len(op.fields)
        self.solve = functools.cache(lambda weight: bind([*op.solve(self._load, weight), op.weigh]))

    def set_fields(self, values: np.ndarray) -> None:
        by_node = values.reshape(-1, len(self.op.fields), self.engine.width)
        for place, field in enumerate(self.op.fields):
            self.engine.write(field, by_node[:, place])

    def pair(self, values: np.ndarray) -> np.ndarray:
        self.set_fields(values)
        self._weigh()
        return self._present_pair()

    def start(self) -> np.ndarray:
        """The pair of v_0."""
        self._invert_mass()
        return self._present_pair()

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """In L2, of two pairs."""
        return self.engine.grid.reduce(np.einsum("ip,ip->p", x[0, : self._owned], y[1, : self._owned]))

    def of(self, weight: float, failed: dict[int, str]) -> Callable[[np.ndarray], np.ndarray]:
        """From a load to the pair of (M - weight k L)^-1 times it. The boundary data are taken off."""

        def solution(load: np.ndarray) -> np.ndarray:
            self.engine.write(self._load, load)
            failed.update(self.solve(weight)())
            return self._present_pair()

        data = solution(np.zeros_like(self.engine.read(self._load)))
        size = np.nan_to_num(self.dot(data, data)) ** 0.5

        def resolved(load: np.ndarray) -> np.ndarray:
            # Otherwise the data's rounding could drown a small load.
            own = self.engine.grid.reduce(abs(load[: self._owned]).sum(axis=0))
            scale = np.where(own > 0, np.maximum(size * self._root_volume / own, 1), 1)
            return (solution(scale * load) - data) / scale

        return resolved

    def _present_pair(self) -> np.ndarray:
        values = np.stack(list(map(self.engine.read, self.op.fields)), axis=1).reshape(-1, self.engine.width)
        return np.array([values, self.engine.read(self.op.weigh.target)])

    @functools.cached_property
    def _root_volume(self) -> float:
        ones = self.pair(np.ones_like(self.engine.read(self._load)))
        return float(self.dot(ones, ones)[0] ** 0.5)

    @functools.cached_property
    def _invert_mass(self) -> Call:
        return self._bind([*self.op.invert_mass(self.op.loads.get(0, Load(self._load.space))), self.op.weigh])
