"""The modes' processes B_m on a block of paths: generated from a seed, or supplied by the user."""

from __future__ import annotations

import abc
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .._base import native
from .brownian import Modes, library, normals, own_numbers, sample, short_steps

# The kinds of numbers before it are taken by the steps themselves, and by other processes.
_FIRST_KIND_OF_HALVES = 4
_VALUES_AT_A_TIME = 2**17


class Moment(NamedTuple):
    """The Brownian motions at one time level, and their integrals in time, as arrays (modes, paths)."""

    value: np.ndarray
    integral: np.ndarray


class NoiseBlock(Protocol):
    """The processes of some modes and paths, at given time levels. Arrays have the shape (steps, modes, paths)."""

    def values(self, first: int, last: int) -> np.ndarray:
        """B at the time levels first, ..., last."""

    def increments(self, first: int, last: int) -> np.ndarray | None:
        """Over each step from level `first` to level `last`, if they are known without the values."""
        return None

    def integrals(self, first: int, last: int) -> np.ndarray:
        """The integral of B over each of those steps."""

    def areas(self, first: int, last: int) -> np.ndarray | None:
        """The mean height of B above its chord in each of those steps, if it is known and wanted."""
        return None


class SampledBlock(NoiseBlock):
    """Processes that are functions of the time. `at` takes some instants to an array (instants, modes, paths)."""

    # The trapezoidal rule on substeps keeps the error of the integral well below that of any scheme.
    SUBSTEPS = 8

    def __init__(self, at: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> None:
        self._at, self._times = at, times

    def values(self, first: int, last: int) -> np.ndarray:
        return self._at(self._times[first : last + 1])

    def integrals(self, first: int, last: int) -> np.ndarray:
        times, steps = self._times[first : last + 1], last - first
        fine = np.interp(np.arange(steps * self.SUBSTEPS + 1) / self.SUBSTEPS, np.arange(steps + 1), times)
        pieces = trapezoids(self._at(fine), fine)
        return pieces.reshape(steps, self.SUBSTEPS, *pieces.shape[1:]).sum(axis=1)


class SeededBlock(SampledBlock):
    """Brownian motions that are a function of their streams and the time alone.

    `finest` gives the time levels of a finer run that must see the same paths. Areas need `pieces`: into how many each
    step is cut for them, and for the integrals.
    """

    def __init__(
        self,
        streams: np.ndarray,
        times: np.ndarray,
        finest: np.ndarray | None = None,
        pieces: tuple[int, int] | None = None,
    ) -> None:
        short = short_steps(times if finest is None else finest)
        super().__init__(lambda instants: sample(streams, instants, short), times)
        self._shape, self._pieces = streams.shape, pieces
        # The last heights gave the values from this level on.
        self._at_levels = 0, np.empty((0, *self._shape))

    def integrals(self, first: int, last: int) -> np.ndarray:
        if self._pieces is None:
            return super().integrals(first, last)
        times = self._times[first : last + 1]
        heights = self._heights(first, last, self._pieces[1])[0]
        return trapezoids(self.values(first, last), times) + np.diff(times)[:, None, None] * heights

    def areas(self, first: int, last: int) -> np.ndarray | None:
        """Scaled to their true variance, k / 12."""
        if self._pieces is None:
            return None
        heights, seen = self._heights(first, last, self._pieces[0])
        return heights / np.sqrt(seen)[:, None, None]

    def values(self, first: int, last: int) -> np.ndarray:
        start, known = self._at_levels
        is_known = start <= first and last < start + len(known)
        return known[first - start : last + 1 - start] if is_known else super().values(first, last)

    def _heights(self, first: int, last: int, pieces: int) -> tuple[np.ndarray, np.ndarray]:
        """By the trapezoidal rule on at least this many pieces of each step; and the share of the variance it sees."""
        heights, at_levels = (np.empty((last - first + more, *self._shape)) for more in (0, 1))
        seen, count = np.empty(len(heights)), max(1, _VALUES_AT_A_TIME // max(pieces * math.prod(self._shape), 1))
        for start in range(0, len(heights), count):
            end = min(start + count, len(heights))
            rule = _rule_of_heights(self._times[first + start : first + end + 1].tobytes(), pieces)
            values = self._at(rule.instants)
            heights[start:end] = (rule.weights @ values.reshape(len(values), -1)).reshape(end - start, *self._shape)
            at_levels[start : end + 1], seen[start:end] = values[rule.levels], rule.seen
            self._at_levels = first, at_levels[: end + 1]
        return heights, seen


class _RuleOfHeights(NamedTuple):
    instants: np.ndarray
    # The places of the time levels among them.
    levels: np.ndarray
    weights: sparse.csr_array
    seen: np.ndarray


@functools.lru_cache(256)
def _rule_of_heights(times: bytes, pieces: int) -> _RuleOfHeights:
    """The pieces end at nodes of the tree, which cost one normal number each."""
    instants, weights, seen = [np.frombuffer(times)[:1]], [], []
    for start, end in itertools.pairwise(np.frombuffer(times).tolist()):
        spacing = 2.0 ** math.floor(math.log2((end - start) / pieces) + 1e-6)
        inside = np.arange(math.floor(start / spacing + 1e-6) + 1, math.ceil(end / spacing - 1e-6)) * spacing
        instants.append(np.append(inside, end))
        widths = np.diff(instants[-1], prepend=start) / (end - start)
        weights.append(np.concatenate([widths[:1] - 1, widths[1:] + widths[:-1], widths[-1:] - 1]) / 2)
        seen.append(max(1 - (widths**3).sum(), 0.5))
    levels = np.cumsum([len(some) for some in instants]) - 1
    columns = np.concatenate([np.arange(start, end + 1) for start, end in itertools.pairwise(levels)])
    matrix = sparse.csr_array((np.concatenate(weights), columns, levels + np.arange(len(levels))))
    return _RuleOfHeights(np.concatenate(instants), levels, matrix, np.array(seen))


def pieces_of_a_step(steps: int, modes: int) -> int:
    """The areas' error must stay below the scheme's. A process of many modes gets fewer, or they would cost more."""
    return int(np.clip(min(max(2 * steps, 16), 32 * steps**0.5, 1024) * min(1, 16 / modes), 2, None))


class SummedBlock(NoiseBlock):
    """Processes whose increments come first. Their values are zero at level 0."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        # The values at the levels from which the next request may go on.
        self._known = {0: np.zeros(shape)}

    @abc.abstractmethod
    def increments(self, first: int, last: int) -> np.ndarray: ...

    def values(self, first: int, last: int) -> np.ndarray:
        start = max(level for level in self._known if level <= first)
        value = self._known[start]
        while start < first - 1:
            end = min(start + max(2, 2**16 // max(value.size, 1)), first - 1)
            start, value = end, self._summed(value, start, end)[-1]
        values = self._summed(value, start, last)
        self._known = {0: self._known[0], start: value, last: values[-1]}
        return values[first - start :]

    def _summed(self, value: np.ndarray, first: int, last: int) -> np.ndarray:
        # One after another, so that the rounding does not depend on where a request began.
        return np.concatenate([value[None], self.increments(first, last)]).cumsum(axis=0)


class SteppedBlock(SummedBlock):
    """One normal number for each step of `times`, and another for its area. `times[0]` is level `origin` of the run.

    A coarser run sums them: `levels` says which of the times are its own.
    """

    def __init__(
        self,
        streams: np.ndarray,
        times: np.ndarray,
        levels: np.ndarray | None = None,
        *,
        origin: int = 0,
        has_areas: bool = False,
    ) -> None:
        super().__init__(streams.shape)
        self._streams, self._times, self._origin, self._has_areas = streams, times, origin, has_areas
        self._levels = np.arange(len(times)) if levels is None else levels

    def _sums(self, kind: int, first: int, last: int, weights: np.ndarray) -> np.ndarray:
        sums, starts = np.empty((last - first, *self._streams.shape)), self._levels[first : last + 1] + self._origin
        native.bind(library(), "sum_steps", self._streams.size, self._streams, kind, len(sums), starts, weights, sums)()
        return sums

    def _fine_times(self, first: int, last: int) -> np.ndarray:
        return self._times[self._levels[first] : self._levels[last] + 1]

    def increments(self, first: int, last: int) -> np.ndarray:
        return self._sums(0, first, last, np.sqrt(np.diff(self._fine_times(first, last))))

    def integrals(self, first: int, last: int) -> np.ndarray:
        times = self._times[self._levels[first : last + 1]]
        return trapezoids(self.values(first, last), times) + np.diff(times)[:, None, None] * self._heights(first, last)

    def areas(self, first: int, last: int) -> np.ndarray | None:
        return self._heights(first, last) if self._has_areas else None

    def _heights(self, first: int, last: int) -> np.ndarray:
        fine, levels = self._fine_times(first, last), self._levels[first : last + 1]
        starts, ends = (np.repeat(self._times[some], np.diff(levels)) for some in (levels[:-1], levels[1:]))
        sizes = np.diff(fine)
        heights = self._sums(1, first, last, sizes / (ends - starts) * np.sqrt(sizes / 12))
        if len(sizes) > last - first:
            # An increment early in the step lifts B above the chord, and a late one lowers it.
            lift = ((ends - fine[1:]) - (fine[:-1] - starts)) / (2 * (ends - starts))
            heights += self._sums(0, first, last, lift * np.sqrt(sizes))
        return heights


class BisectedBlock(SteppedBlock):
    """The same paths, on `times` whose steps are those of the numbers halved so often."""

    def __init__(
        self, streams: np.ndarray, times: np.ndarray, levels: np.ndarray | None, bisections: int, *, has_areas: bool
    ) -> None:
        super().__init__(streams, times, levels, has_areas=has_areas)
        self._bisections = bisections

    def _sums(self, kind: int, first: int, last: int, weights: np.ndarray) -> np.ndarray:
        starts = self._levels[first : last + 1]
        if first == last:
            return np.empty((0, *self._shape))
        terms = self._halves(self._bisections, int(starts[0]), int(starts[-1]))[kind] * weights[:, None, None]
        return np.add.reduceat(terms, starts[:-1] - starts[0], axis=0)

    def _halves(self, depth: int, first: int, last: int) -> np.ndarray:
        """The increments and the areas of these steps, each over its deviation.

        Those of two halves are a rotation of the whole's and two new numbers, so they are independent and normal too.
        """
        if not depth:
            return np.array([normals(self._streams, last - first, first, kind) for kind in (0, 1)])
        start, end = first // 2, (last + 1) // 2
        increment, area = self._halves(depth - 1, start, end)
        z, n = (normals(self._streams, end - start, start, _FIRST_KIND_OF_HALVES + 2 * depth + i) for i in (0, 1))
        tilt, bulge = 3**0.5 / 2 * area + z / 2, area / 2 - 3**0.5 / 2 * z
        halves = np.array([[increment + tilt, increment - tilt], [bulge + n, bulge - n]]) / 2**0.5
        return halves.swapaxes(1, 2).reshape(2, -1, *self._shape)[:, first - 2 * start : last - 2 * start]


class GivenBlock(NoiseBlock):
    """Brownian motions summed from the user's increments, an array (paths, steps, modes)."""

    def __init__(self, increments: np.ndarray, modes: Sequence[Modes], paths: np.ndarray, times: np.ndarray) -> None:
        own = own_numbers(modes)
        self._times, self._values = times, np.zeros((len(times), len(own), len(paths)))
        np.cumsum(increments[paths[:, None], :, own].T, axis=0, out=self._values[1:])

    def values(self, first: int, last: int) -> np.ndarray:
        return self._values[first : last + 1]

    def integrals(self, first: int, last: int) -> np.ndarray:
        return trapezoids(self.values(first, last), self._times[first : last + 1])


class DerivedBlock(NoiseBlock):
    """`derive` takes each kind of array of some other blocks to this one's. What one of them lacks, this lacks."""

    def __init__(self, sources: Sequence[NoiseBlock], derive: Callable[[list[np.ndarray]], np.ndarray]) -> None:
        self._sources, self._derive = sources, derive

    def _if_known(self, arrays: Iterable[np.ndarray | None]) -> np.ndarray | None:
        known = []
        for array in arrays:
            if array is None:
                return None
            known.append(array)
        return self._derive(known)

    def values(self, first: int, last: int) -> np.ndarray:
        return self._derive([source.values(first, last) for source in self._sources])

    def increments(self, first: int, last: int) -> np.ndarray | None:
        return self._if_known(source.increments(first, last) for source in self._sources)

    def integrals(self, first: int, last: int) -> np.ndarray:
        return self._derive([source.integrals(first, last) for source in self._sources])

    def areas(self, first: int, last: int) -> np.ndarray | None:
        return self._if_known(source.areas(first, last) for source in self._sources)


class ContinuedBlock(NoiseBlock):
    """Another block's increments, added to a given start. `values` are those of the last `increments`."""

    def __init__(self, source: NoiseBlock, start: np.ndarray, times: np.ndarray) -> None:
        self._source, self._start, self._times = source, start, times
        self._first, self._values = 0, start[None]

    def values(self, first: int, last: int) -> np.ndarray:
        return self._values[first - self._first : last + 1 - self._first]

    def increments(self, first: int, last: int) -> np.ndarray:
        if first == last:
            return self._values[:0]
        if (increments := self._source.increments(first, last)) is None:
            values = self._source.values(first, last)
            increments = values[1:] - values[:-1]
        self._first, self._values = first, np.concatenate([self.values(first, first), increments]).cumsum(axis=0)
        return increments

    def integrals(self, first: int, last: int) -> np.ndarray:
        offset, sizes = self._start - self._source.values(0, 0)[0], np.diff(self._times[first : last + 1])
        return self._source.integrals(first, last) + offset * sizes[:, None, None]

    def areas(self, first: int, last: int) -> np.ndarray | None:
        return self._source.areas(first, last)


def trapezoids(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) * (np.diff(times) / 2)[:, None, None]
