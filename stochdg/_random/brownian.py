"""Streams of random numbers for each mode and path, and the Brownian tree on them."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base import native

KINDS = ("tree", "steps")
_STEPS_AT_A_TIME = 2**18


@functools.cache
def library(name: str = "brownian.c") -> ctypes.CDLL:
    source = "".join(Path(__file__).with_name(one).read_text() for one in ("normal.h", name))
    # Fused multiply-adds would make the last bit of a path depend on the processor.
    return native.load(source, ("-ffp-contract=off",))


class Modes(NamedTuple):
    """How many a process has, and those that this rank draws if they are not all."""

    total: int
    own: np.ndarray | None = None

    @property
    def drawn(self) -> int:
        return self.total if self.own is None else len(self.own)

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.total) if self.own is None else self.own


def own_numbers(modes: Sequence[Modes]) -> np.ndarray:
    """Those that this rank draws, among the modes of all terms."""
    firsts = itertools.accumulate((some.total for some in modes), initial=0)
    return np.concatenate([first + some.numbers for some, first in zip(modes, firsts, strict=False)])


def key_of(label: str) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(label.encode()).digest(), dtype="<u8").astype(np.uint64)


class FirstNormals:
    """B(1) of the streams that `make_streams` gives, without the streams."""

    def __init__(self, label: str, modes: Modes) -> None:
        self._key = key_of(label)
        self._of_modes = mixed(self._key[0] + mixed(modes.numbers.astype(np.uint64) + np.uint64(1)))

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        """An array (modes, paths)."""
        of_paths = mixed(self._key[1] + mixed(paths.astype(np.uint64) + np.uint64(1)))
        values = np.empty((len(paths), len(self._of_modes)))
        native.bind(library(), "first_normals", len(self._of_modes), self._of_modes, len(paths), of_paths, values)()
        return values.T


def make_streams(label: str, modes: Modes, paths: np.ndarray) -> np.ndarray:
    """One independent stream for each (mode, path) of the random object called `label`."""
    key = key_of(label)
    streams, numbers = np.empty((modes.drawn, len(paths)), dtype=np.uint64), modes.numbers.astype(np.uint64)
    native.bind(library(), "make_streams", key, modes.drawn, numbers, len(paths), paths.astype(np.uint64), streams)()
    return streams


def sample(streams: np.ndarray, times: np.ndarray, short_steps: np.ndarray | None = None) -> np.ndarray:
    """B(times) for each stream, with shape (times, *streams.shape). Within `short_steps` the tree is deeper."""
    values = np.empty((len(times), *streams.shape))
    times = np.ascontiguousarray(times, dtype=float)
    native.bind(library(), "sample", streams.size, streams, len(times), times, is_within(short_steps, times), values)()
    return values


def is_within(intervals: np.ndarray | None, times: np.ndarray) -> np.ndarray:
    if intervals is None or not len(intervals):
        return np.zeros(len(times), dtype=bool)
    return np.searchsorted(intervals[:, 0], times, "right") > np.searchsorted(intervals[:, 1], times)


def normals(streams: np.ndarray, count: int, first: int = 0, kind: int = 2) -> np.ndarray:
    """An array (count, *streams.shape), away from the tree. The kinds 0 and 1 are those of brownian="steps"."""
    values, streams = np.empty((count, *streams.shape)), np.ascontiguousarray(streams)
    given = streams.size, streams, kind, count, first + np.arange(count + 1), np.ones(count)
    native.bind(library(), "sum_steps", *given, values)()
    return values


def mixed(keys: np.ndarray) -> np.ndarray:
    """New keys, by the hash of normal.h."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def short_steps(times: np.ndarray) -> np.ndarray:
    """The ends of each run of steps that span so few of the tree's leaves as to lose 1 % of their variance."""
    if len(times) > _STEPS_AT_A_TIME + 1:
        firsts = range(0, len(times) - 1, _STEPS_AT_A_TIME)
        return np.concatenate([short_steps(times[first : first + _STEPS_AT_A_TIME + 1]) for first in firsts])
    if (sizes := times[1:] - times[:-1]).min(initial=np.inf) >= 2.0**-23 * times.max(initial=0):
        return np.empty((0, 2))
    octaves = np.ldexp(1.0, np.frexp(times[1:])[1] - 1)
    # Times that differ by rounding alone are one instant.
    is_short = (sizes < 2.0**-23 * octaves) & (sizes > 2.0**-50 * octaves)
    return times[np.diff(is_short, prepend=False, append=False)].reshape(-1, 2)


def term_streams(seed: int, term: int, modes: Modes, paths: np.ndarray) -> np.ndarray:
    label = f"seed {seed}, term {term}"
    if modes.own is None and modes.total * len(paths) <= 2**12:
        return _few_streams(label, modes.total, paths.astype(int).tobytes())
    return make_streams(label, modes, paths)


@functools.lru_cache(64)
def _few_streams(label: str, modes: int, paths: bytes) -> np.ndarray:
    """A Stepper asks for the same again at each call."""
    return make_streams(label, Modes(modes), np.frombuffer(paths, dtype=int))
