"""The derivative by the increments, from the adjoints of all that a step is fed."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._compiler.maps import applied_transposed
from ..._derivatives.adjoint import Adjoint
from ..._run.timeline import Timeline


class IncrementSlopes:
    """Of one block."""

    def __init__(self, timeline: Timeline, modes: int, width: int) -> None:
        self._timeline = timeline
        # By the name of a step's data.
        self._slopes = defaultdict[str, np.ndarray](lambda: np.zeros((timeline.steps, modes, width)))

    def take(self, adjoint: Adjoint, first: int) -> None:
        """What it has saved on its way back to this step."""
        count = adjoint.noise.count
        for place, feed in adjoint.feeds:
            assert feed.through is not None
            saved = adjoint.noise.saved(place)[::-1]
            columns = saved.transpose(2, 0, 1, 3).reshape(saved.shape[2], -1)
            by_mode = applied_transposed(feed.through.maps, columns)
            by_step = by_mode.reshape(len(by_mode), count, -1).swapaxes(0, 1)
            for name, factor, power in feed.signal.terms:
                self._slopes[name][first : first + count, feed.rows] += (
                    factor * self._timeline.sizes[first] ** power * by_step
                )
        adjoint.noise.count = 0

    def total(self) -> np.ndarray:
        """An array (lanes, steps, modes). W sums the increments, and its integral the trapezoids."""
        slopes = self._slopes
        if slopes.keys() <= {"increment"}:
            return slopes["increment"].transpose(2, 0, 1)
        by_trapezoid = _from_each_on(_at_ends(slopes["integral"], slopes["old integral"]))
        halves = by_trapezoid * self._timeline.sizes[:, None, None] / 2
        by_value = _at_ends(slopes["value"] + halves, slopes["old value"] + halves)
        return (slopes["increment"] + _from_each_on(by_value)).transpose(2, 0, 1)


def _at_ends(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """What is new in one step is old in the next."""
    return new + np.concatenate([old[1:], np.zeros_like(old[:1])])


def _from_each_on(values: np.ndarray) -> np.ndarray:
    return values[::-1].cumsum(axis=0)[::-1]
