"""The sum of very many Fourier modes for one path, by a non-uniform FFT."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from ..._base import native
from ..._compiler.block import Block
from ..._compiler.fft import FFT, plan
from ..._random.brownian import Modes

# Each axis is transformed with this many neighbouring lines at a time, at most.
SHORTEST_SIDE = 16


class Window(NamedTuple):
    """Kaiser and Bessel's, over so many points of a lattice that is this much finer than the modes.

    Interpolation with those that the package uses errs by about 1e-11 of the field.
    """

    width: int
    oversampling: float

    @property
    def _beta(self) -> float:
        return np.pi * self.width * (1 - 0.5 / self.oversampling)

    def around(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For places on the lattice: the first point of each one's window, and the weights in a further axis."""
        starts = np.ceil(places - self.width / 2).astype(int)
        offsets = (places - starts)[..., None] - np.arange(self.width)
        return starts, special.i0(self._beta * np.sqrt((1 - (2 * offsets / self.width) ** 2).clip(0)))

    def transform(self, frequencies: np.ndarray) -> np.ndarray:
        """In periods for each spacing of the lattice."""
        root = np.sqrt(self._beta**2 - (np.pi * self.width * frequencies) ** 2)
        return self.width * np.sinh(root) / root


# A window for one axis at a time can afford to be wide, and so lets the transforms be short.
_ALONG_LINES, _AT_POINTS = Window(18, 1.25), Window(12, 2)


class _Axis(NamedTuple):
    """A transform to `size` points, of which each row of the result sums some from its start on."""

    size: int
    window: Window
    starts: np.ndarray
    weights: np.ndarray


class Synthesis:
    """From normal numbers, for the `modes` in the order of their lattice, to the values at the nodes.

    Positions are shares of the period. The `amplitudes` have the lattice's shape.
    """

    def __init__(
        self, modes: Modes, amplitudes: np.ndarray, axes: Sequence[_Axis], finish: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.modes, self._finish, self._stages = modes, finish, []
        lanes, shape = Block.holding(SHORTEST_SIDE // 2).lanes, list(amplitudes.shape)
        for number, axis in enumerate(axes):
            side, *others = shape
            periods = (np.arange(side) + 1) // 2
            # Half of each wave goes to either sign of its frequency.
            scales = np.where(periods, 0.5**0.5, 1) / axis.window.transform(periods / axis.size)
            amplitudes = amplitudes * scales.reshape(-1, *[1] * (len(axes) - 1 - number))
            shape, work = [*others, len(axis.starts)], native.aligned_zeros(2 * (axis.size + SHORTEST_SIDE * 2), lanes)
            sizes = side, math.prod(others), axis.size, *axis.weights.shape
            self._stages.append(
                ((*sizes, axis.starts % axis.size, axis.weights, plan(axis.size), work), np.empty(shape))
            )
        self._amplitudes = amplitudes.ravel()

    @classmethod
    def on_lines(
        cls, modes: Modes, amplitudes: np.ndarray, lines: Sequence[np.ndarray], nodes: np.ndarray
    ) -> Synthesis:
        """The `nodes` are places in the product of the positions along each axis."""
        axes = []
        for side, positions in zip(amplitudes.shape, lines, strict=True):
            size = _size(side, _ALONG_LINES)
            window = _ALONG_LINES._replace(oversampling=size / side)
            axes.append(_Axis(size, window, *window.around(positions * size)))
        return cls(modes, amplitudes, axes, lambda values: values.take(nodes))

    @classmethod
    def at_points(cls, modes: Modes, amplitudes: np.ndarray, positions: np.ndarray) -> Synthesis:
        sizes = [_size(side, _AT_POINTS) for side in amplitudes.shape]
        starts, weights = _AT_POINTS.around(positions * sizes)
        first = starts.min(axis=0)
        shape = np.maximum(starts.max(axis=0) + _AT_POINTS.width - first, SHORTEST_SIDE).tolist()
        axes = [
            _Axis(size, _AT_POINTS, start + np.arange(count), np.ones((count, 1)))
            for size, start, count in zip(sizes, first, shape, strict=True)
        ]
        corners = np.ravel_multi_index(tuple((starts - first).T), shape)
        given = len(corners), len(shape), shape[-1], math.prod(shape[-2:]), corners, weights

        def interpolated(lattice: np.ndarray) -> np.ndarray:
            native.bind(_library(), "interpolate", *given, lattice, values := np.empty(len(corners)))()
            return values

        return cls(modes, amplitudes, axes, interpolated)

    def __call__(self, normals: np.ndarray) -> np.ndarray:
        """They are overwritten."""
        values = np.multiply(normals, self._amplitudes, out=normals)
        for given, out in self._stages:
            native.bind(_library(), "along_first_axis", *given, values, out)()
            values = out
        return self._finish(values)


def _size(side: int, window: Window) -> int:
    """A multiple of 16, whose passes are the fastest."""
    return 16 * fft.next_fast_len(math.ceil(side * window.oversampling / 16), real=True)


@functools.cache
def _library() -> Any:
    return Block.holding(SHORTEST_SIDE // 2).library(FFT, Path(__file__).with_suffix(".c"), WIDTH=_AT_POINTS.width)
