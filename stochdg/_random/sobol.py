"""Scrambled Sobol points for the random numbers that matter most.

Those are the leading modes of the random fields, and the values of the processes' leading modes at some *knots* in
time, in the order of a Brownian bridge: the end, the middle, the quarters, and so on. All else stays random. A path
is drawn as ever, and then conditioned on its new values at the knots, so its law is exact.
"""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from .blocks import NoiseBlock, SampledBlock, trapezoids
from .brownian import Modes, key_of
from .process import Draws, Process
from .sampling import PATHS_PER_LEVEL, Sampling, Source

_DIMENSIONS, _KNOTS, _BITS = 512, 32, 30
_POINTS_AT_A_TIME = 256


class _Places(NamedTuple):
    """Some modes of a source, and the Sobol dimension of each (knot, mode), or -1 where it has none."""

    modes: np.ndarray
    dimensions: np.ndarray


class Sobol(Sampling):
    """Path i is point i // 16 of replicate i % 16, each of which has a scramble of its own."""

    name = "sobol"

    def __init__(self, sources: Sequence[Source] = (), times: np.ndarray | None = None) -> None:
        self._times = np.zeros(1) if times is None else times
        self._knots, importance = _knots(len(self._times) - 1)
        self._factors = {one.name: _factor(one.process, self._times[self._knots]) for one in sources if one.process}
        leading, weights = {}, []
        for name, of_modes, process in sources:
            # Rounded, so that modes of equal weight have the same order on every machine.
            shares = (of_modes / max(of_modes.sum(), 1e-300)).astype(np.float32)
            leading[name] = np.argsort(-shares, kind="stable")[:_DIMENSIONS]
            weights.append(np.outer(importance[: len(self._factors[name])] if process else 1, shares[leading[name]]))
        ranks = np.argsort(-np.concatenate([[], *(one.ravel() for one in weights)]), kind="stable").argsort()
        self._count, self._places = min(len(ranks), _DIMENSIONS), dict[int | str, _Places]()
        for (name, modes), own in zip(leading.items(), weights, strict=True):
            dimensions, ranks = ranks[: own.size].reshape(own.shape), ranks[own.size :]
            is_used = dimensions[0] < _DIMENSIONS
            self._places[name] = _Places(modes[is_used], np.where(dimensions < _DIMENSIONS, dimensions, -1)[:, is_used])
        self._generators = functools.lru_cache(1)(self._new_generators)
        self._chunk = functools.lru_cache(2)(self._new_chunk)

    def best_count(self, paths: int) -> int:
        return max(16, 1 << (paths - 1).bit_length())

    def planned(self, sources: Callable[[], Sequence[Source]], times: np.ndarray) -> Sobol:
        return Sobol([one for one in sources() if not one.process or one.process._is_gaussian], times)

    def _new_generators(self, seed: int, level: int) -> list[Any]:
        from scipy.stats import qmc  # which is slow to import

        assert self.replication
        keys = (key_of(f"sobol {seed}, level {level}, replicate {one}") for one in range(self.replication.replicates))
        return [qmc.Sobol(self._count, bits=_BITS, seed=np.random.default_rng(key)) for key in keys]

    def _new_chunk(self, seed: int, level: int, chunk: int) -> np.ndarray:
        """An array (consecutive paths, dimensions)."""
        first, points = chunk * _POINTS_AT_A_TIME, []
        for generator in self._generators(seed, level):
            if generator.num_generated > first:
                generator.reset()
            if generator.num_generated < first:
                generator.fast_forward(first - generator.num_generated)
            points.append(generator.random(_POINTS_AT_A_TIME))
        # The middle of the smallest interval, so that none is zero.
        return np.stack(points, axis=1).reshape(-1, self._count) + 0.5**_BITS / 2

    def _normals(self, seed: int, paths: np.ndarray, dimensions: np.ndarray) -> np.ndarray:
        """An array (*dimensions.shape, paths)."""
        assert self.replication
        size, points = self.replication.replicates * _POINTS_AT_A_TIME, np.empty((len(paths), self._count))
        for chunk in np.unique(paths // size).tolist():
            is_here = paths // size == chunk
            points[is_here] = self._chunk(seed, *divmod(chunk, PATHS_PER_LEVEL // size))[paths[is_here] % size]
        return special.ndtri(points.T[dimensions])

    def _on_this_rank(self, name: int | str, modes: Modes) -> tuple[np.ndarray, _Places]:
        """The rows of the source's leading modes among those that this rank draws."""
        places = self._places.get(name, _Places(np.zeros(0, dtype=int), np.zeros((1, 0), dtype=int)))
        if modes.own is None:
            return places.modes, places
        rows = np.flatnonzero(np.isin(modes.own, places.modes))
        order = places.modes.argsort()
        chosen = order[places.modes[order].searchsorted(modes.own[rows])]
        return rows, _Places(places.modes[chosen], places.dimensions[:, chosen])

    def normals(
        self, draw: Callable[[np.ndarray], np.ndarray], name: str, modes: Modes, seed: int, paths: np.ndarray
    ) -> np.ndarray:
        (rows, places), values = self._on_this_rank(name, modes), draw(paths)
        if len(rows):
            values[rows] = self._normals(seed, paths, places.dimensions[0])
        return values

    def block(self, process: Process, draws: Draws) -> NoiseBlock:
        (rows, places), block = self._on_this_rank(draws.term, draws.modes[draws.term]), process._block(draws)
        if not len(rows):
            return block
        count = int(np.count_nonzero((places.dimensions >= 0).any(axis=1)))
        knots, factor = self._times[self._knots[:count]], self._factors[draws.term][:count, :count]
        drawn = _at_knots(process, draws, places.modes, knots).reshape(count, -1)
        wanted = self._normals(draws.seed, draws.paths, dimensions := places.dimensions[:count])
        changes = wanted - linalg.solve_triangular(factor, drawn, lower=True).reshape(wanted.shape)
        changes[dimensions < 0] = 0
        weights = linalg.solve_triangular(factor, changes.reshape(count, -1), trans="T", lower=True)

        def correction(instants: np.ndarray) -> np.ndarray:
            return (_covariance(process, instants, knots) @ weights).reshape(len(instants), *wanted.shape[1:])

        return _Corrected(block, rows, SampledBlock(correction, draws.times), draws.times)


def _knots(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Time levels by bisection, and the share of a path's mean square that each one decides."""
    knots, shares, intervals = [steps] * bool(steps), [1.0] * bool(steps), deque([(0, steps, 0.25)])
    while intervals and len(knots) < _KNOTS:
        start, end, share = intervals.popleft()
        if (middle := (start + end) // 2) > start:
            knots.append(middle)
            shares.append(share)
            intervals += [(start, middle, share / 4), (middle, end, share / 4)]
    return np.array(knots, dtype=int), np.array(shares)


def _covariance(process: Process, instants: np.ndarray, knots: np.ndarray) -> np.ndarray:
    gaps = abs(instants[:, None] - knots)
    # Times that differ by rounding alone are one instant, which matters to a rough path.
    gaps[gaps < 1e-14 * knots] = 0
    own, theirs, between = (np.asarray(process._variance(spans)) for spans in (instants[:, None], knots, gaps))
    return (own + theirs - between) / 2


def _factor(process: Process, knots: np.ndarray) -> np.ndarray:
    """Cholesky's, of the covariance at the first knots: as many as those before them do not fix to rounding."""
    factor, failed = linalg.lapack.dpotrf(_covariance(process, knots, knots), lower=True)
    pivots = np.diag(factor)[: failed - 1 if failed else None]
    count = int(np.cumprod(pivots > 1e-5 * pivots[0]).sum())
    return factor[:count, :count]


def _at_knots(process: Process, draws: Draws, modes: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Of the paths as they are drawn at random, an array (knots, modes, paths)."""
    times, finer = np.append(0, np.sort(knots)), draws.times if draws.finer is None else draws.finer
    own = [one._replace(own=modes) if term == draws.term else one for term, one in enumerate(draws.modes)]
    levels = finer.searchsorted(times * (1 - 1e-14))
    block = process._block(draws._replace(modes=own, times=times, finer=finer, levels=levels, run_steps=None))
    return block.values(0, len(knots))[times.searchsorted(knots)]


class _Corrected(NoiseBlock):
    """A block with a correction added to some of its modes."""

    def __init__(self, block: NoiseBlock, rows: np.ndarray, correction: NoiseBlock, times: np.ndarray) -> None:
        self._block, self._rows, self._correction, self._times = block, rows, correction, times

    def _sum(self, own: np.ndarray, correction: np.ndarray) -> np.ndarray:
        total = own.copy()
        total[:, self._rows] += correction
        return total

    def values(self, first: int, last: int) -> np.ndarray:
        return self._sum(self._block.values(first, last), self._correction.values(first, last))

    def increments(self, first: int, last: int) -> np.ndarray | None:
        own = self._block.increments(first, last)
        return None if own is None else self._sum(own, np.diff(self._correction.values(first, last), axis=0))

    def integrals(self, first: int, last: int) -> np.ndarray:
        return self._sum(self._block.integrals(first, last), self._correction.integrals(first, last))

    def areas(self, first: int, last: int) -> np.ndarray | None:
        if (own := self._block.areas(first, last)) is None or first == last:
            return own
        times, correction = self._times[first : last + 1], self._correction
        above = correction.integrals(first, last) - trapezoids(correction.values(first, last), times)
        return self._sum(own, above / np.diff(times)[:, None, None])
