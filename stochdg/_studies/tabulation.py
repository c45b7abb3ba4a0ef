"""A costly exact solution u(x, t, W), worked out once for all paths.

With P the projection on the solution's space, |u_h - u|^2 = |u_h - P u|^2 + |u - P u|^2. The field P u and the last
number are smooth in (t, W), so on small tiles of that plane they are short Chebyshev series.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base import native
from .._base.kinds import Expression
from .._compiler.algebra import replaced
from .._compiler.block import Block
from .._compiler.inputs import is_constant, symbols_in
from .._ldg.input.calling import run_constant
from .._mesh.patches import Patch
from .simulation import Simulation

_TERMS = 14
# A tile serves only if its last terms are below this share of |u - P u|, which no error can be less than.
_TOLERANCE = 1e-8
# The tiles cover so many standard deviations of W(T) on each side. About half are ever needed.
_REACH = 6
_LEAST_SAVING, _MOST_BYTES, _LEAST_WIDTH = 4, 2**28, 32
_NODES = chebyshev.chebpts2(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))


def tabulated(simulation: Simulation, exact: Expression, rule: int, uses: int) -> Tabulated | None:
    """None unless it saves time on this many evaluations, by the rule of this degree."""
    symbols, grid = simulation.ldg.symbols, simulation.ldg.grid
    own = [symbol for symbol in symbols_in(exact) if symbol in symbols.varying and symbol is not symbols.t]
    is_of_one_number = len(own) == 1 and is_constant(own[0]) and math.prod(own[0].ufl_shape) == 1
    if not is_of_one_number or grid.comm.size > 1 or simulation.engine.width < _LEAST_WIDTH:
        return None
    tile_bytes = 8 * _TERMS**2 * grid.nodes(simulation.ldg.space).size
    most_tiles = min(uses // (_LEAST_SAVING * _TERMS**2), _MOST_BYTES // tile_bytes)
    if most_tiles < 64 or sum(isinstance(node, classes.MathFunction) for node in unique_post_traversal(exact)) < 2:
        return None
    series = _Series(simulation, exact, own[0], rule)
    end, slabs, tiles = simulation.problem.end_time, 1, 2
    reach = _REACH * math.sqrt(end)
    while slabs * tiles <= most_tiles:
        in_time, in_place = _tails(series.on((end - end / slabs, end), (0, 2 * reach / tiles))[1])
        # The other tiles may be a little harder than this one.
        if in_time <= 0.2 and in_place <= 0.2:
            return Tabulated(simulation, series, own[0], (slabs, tiles), reach)
        slabs, tiles = (2 * slabs, tiles) if in_time > in_place else (slabs, 2 * tiles)
    return None


def _padded(rows: int) -> int:
    """With room for |u - P u|^2 at the end, in whole runs of four registers."""
    return rows // 32 * 32 + 32


class _Series:
    def __init__(self, simulation: Simulation, exact: Expression, number: Any, rule: int) -> None:
        ldg, self._engine = simulation.ldg, simulation.engine
        symbols, patch = ldg.symbols, Patch.of_integral(ldg.grid, "cell", "everywhere", rule, disjoint=True)
        self._arguments = [
            symbols.per_path(run_constant(name, *shape)) for name, shape in [("instant", ()), ("W", number.ufl_shape)]
        ]
        moved = replaced(exact, dict(zip([symbols.t, number], self._arguments, strict=True)))
        self._evaluate = self._engine.values_at(moved, patch)
        self._weights, self._nodes = patch.weights(), patch.nodes(ldg.space)
        self._basis = ldg.grid.basis(ldg.space).table(patch.points.coordinates)
        tested = self._basis.T * self._weights[:, None]
        self._projections = (np.linalg.pinv(tested @ self._basis, hermitian=True) @ tested).swapaxes(1, 2)
        self._shares = np.zeros(_padded(self._nodes.size))
        self._shares[self._nodes] = (tested @ self._basis).diagonal(axis1=1, axis2=2)

    def on(self, *intervals: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """The series for these times and values of W, and the size of each term as a share of the tolerance."""
        axes = np.meshgrid(*(low + (high - low) * (_NODES + 1) / 2 for low, high in intervals), indexing="ij")
        parts, width = [], self._engine.width
        for first in range(0, _TERMS**2, width):
            for symbol, axis in zip(self._arguments, axes, strict=True):
                self._engine.write(symbol, axis.take(range(first, first + width), mode="clip")[None])
            parts.append(self._evaluate())
        values = np.concatenate(parts)[: _TERMS**2].reshape(-1, *self._weights.shape).swapaxes(0, 1).copy()
        with np.errstate(all="ignore"):
            projected = values @ self._projections
            rests = ((values - projected @ self._basis.T) ** 2 @ self._weights[..., None]).sum(axis=0).ravel()
            table = np.zeros((_TERMS**2, _padded(self._nodes.size)))
            table[:, self._nodes], table[:, -1] = projected.swapaxes(0, 1), rests
            series = _TO_SERIES @ (_TO_SERIES @ table.reshape(_TERMS, -1)).reshape(_TERMS, _TERMS, -1)
            least = np.sqrt(rests.min())
            sizes = np.sqrt(series**2 @ self._shares) + abs(series[..., -1]) / (2 * least)
            return series, np.nan_to_num(sizes / (_TOLERANCE * least), nan=np.inf, posinf=np.inf)


def _tails(sizes: np.ndarray) -> tuple[float, float]:
    return sizes[-2:].sum(), sizes[:, -2:].sum()


def _packed(series: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Without the terms that are too small to matter, which are most."""
    later = sizes[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
    counts = (later > 1 / _TERMS).sum(axis=0)
    tile = native.aligned_zeros(1 + counts.sum(), series.shape[2])
    tile[0, :_TERMS], tile[1:] = counts, series.swapaxes(0, 1)[np.arange(_TERMS) < counts[:, None]]
    return tile


class Tabulated:
    """The call sets `projection` to P u, and returns each path's |u - P u|^2, or NaN where no tile serves."""

    def __init__(
        self, simulation: Simulation, series: _Series, number: Any, shape: tuple[int, int], reach: float
    ) -> None:
        self._simulation, self._series, self._number, self._reach = simulation, series, number, reach
        self._duration, self._span = simulation.problem.end_time / shape[0], 2 * reach / shape[1]
        self._tiles: dict[tuple[int, int], np.ndarray | None] = {}
        self._addresses = np.zeros(shape, dtype=np.uintp)
        width, ldg = simulation.engine.width, simulation.ldg
        self._instant, self._present = np.zeros(1), np.zeros(shape[1], dtype=np.uintp)
        self._places, self._rests = np.zeros((1, width)), np.zeros(width)
        self.projection = ldg.symbols.field(ldg.space, "projected")
        self._interpolate = simulation.engine.modifier(self.projection, self._bound)

    def _bound(self, block: Block, field: np.ndarray) -> Callable[[], Any]:
        library, rows = block.library(Path(__file__).with_suffix(".c"), TERMS=_TERMS), field.shape[1]
        tiles, scratch = (len(self._present), self._present), native.aligned_zeros(_TERMS + 1, _padded(rows))
        where = block.width, rows, _padded(rows), self._instant, self._places
        return native.bind(library, "interpolate", *where, *tiles, scratch, field, self._rests)

    def __call__(self) -> np.ndarray:
        instant = self._simulation.time / self._duration
        slab = min(int(instant), len(self._addresses) - 1)
        self._instant[0], self._present[:] = 2 * (instant - slab) - 1, self._addresses[slab]
        np.divide(self._simulation.engine.read(self._number) + self._reach, self._span, out=self._places)
        self._interpolate()
        return self() if math.isnan(self._rests.sum()) and self._add_tiles(slab) else self._rests

    def _add_tiles(self, slab: int) -> bool:
        places = self._places[(self._places >= 0) & (self._places < len(self._present))]
        missing = [index for index in np.unique(places.astype(int)).tolist() if (slab, index) not in self._tiles]
        for index in missing:
            start, low = slab * self._duration, index * self._span - self._reach
            series, sizes = self._series.on((start, start + self._duration), (low, low + self._span))
            tile = self._tiles[slab, index] = _packed(series, sizes) if max(_tails(sizes)) <= 1 else None
            self._addresses[slab, index] = 0 if tile is None else tile.ctypes.data
        return bool(missing)
