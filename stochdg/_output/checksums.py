"""The checksum of a stored run, to which any ranks can each add any part of a dataset."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np

from .._run.identities.marks import scrambled

_CHECKED_ATTRIBUTES = ("kind", "finished", "settings", "identity", "tables", "cell_type", "degree", "samples_key")
_WORDS_IN_CACHE, _WORDS_IN_MEMORY = 2**15, 2**22


def word_sum(values: np.ndarray, first: int = 0) -> int:
    """For the entries of a dataset from this one on. Each is mixed with its place by the finaliser of SplitMix64."""
    words, total = np.ascontiguousarray(values, values.dtype.newbyteorder("=")).reshape(-1).view(np.uint64), 0
    for start in range(0, len(words), _WORDS_IN_CACHE):
        some = words[start : start + _WORDS_IN_CACHE]
        total += int(scrambled(np.arange(first + start, first + start + len(some)), some).sum())
    return total


def row_sums(rows: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """The word sum of each row of floats, which begins at its own entry of the dataset."""
    words = np.ascontiguousarray(rows).reshape(len(rows), -1).view(np.uint64)
    step, places = max(_WORDS_IN_CACHE // words.shape[1], 1), np.arange(words.shape[1])
    parts = (slice(row, row + step) for row in range(0, len(rows), step))
    return np.concatenate([scrambled(firsts[some, None] + places, words[some]).sum(axis=1) for some in parts])


class Ranges(NamedTuple):
    """Of the entries of a dataset that begins at this byte of its file."""

    start: int
    lows: np.ndarray
    highs: np.ndarray


def stored_sums(descriptor: int, ranges: Ranges, turn: int = 0, turns: int = 1) -> np.ndarray:
    """The word sum of each range, read without HDF5. With several turns, each reads a part, and their sums add up."""
    start, lows, highs = ranges
    # Long ranges are cut into parts, and short ones are taken together.
    counts = -((lows - highs) // _WORDS_IN_CACHE)
    owners = np.arange(len(counts)).repeat(counts)
    firsts = lows[owners] + _WORDS_IN_CACHE * (np.arange(len(owners)) - (counts.cumsum() - counts)[owners])
    sizes = np.minimum(highs[owners] - firsts, _WORDS_IN_CACHE)
    groups = np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(sizes.cumsum() // _WORDS_IN_CACHE)) + 1)
    sums = np.zeros(len(lows), dtype=np.uint64)
    for some in filter(len, groups[len(groups) * turn // turns : len(groups) * (turn + 1) // turns]):
        parts = zip((8 * sizes[some]).tolist(), (start + 8 * firsts[some]).tolist(), strict=True)
        data = b"".join(os.pread(descriptor, size, place).ljust(size, b"\0") for size, place in parts)
        words, offsets = np.frombuffer(data, dtype=np.uint64), sizes[some].cumsum() - sizes[some]
        places = np.arange(len(words)) + (firsts[some] - offsets).repeat(sizes[some])
        np.add.at(sums, owners[some], np.add.reduceat(scrambled(places, words), offsets))
    return sums


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    names: list[str] = []
    file.visit(names.append)
    return {name: one for name in sorted(names) if isinstance(one := file[name], h5py.Dataset)}


def _runs(shape: tuple[int, ...]) -> Iterator[tuple[int, Any]]:
    """Consecutive parts of a dataset that fit in memory: each one's first entry, and its index."""
    if math.prod(shape) <= _WORDS_IN_MEMORY:
        yield 0, ()
        return
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _WORDS_IN_MEMORY)
    row = math.prod(shape[axis + 1 :])
    for number, outer in enumerate(np.ndindex(shape[:axis])):
        for start in range(0, shape[axis], count := _WORDS_IN_MEMORY // row):
            yield (number * shape[axis] + start) * row, (*outer, slice(start, start + count))


def word_sums(file: h5py.File, turn: int = 0, turns: int = 1) -> dict[str, int]:
    """Of each dataset of numbers. With several turns, each reads a part of the file, and their sums add up."""
    numeric = {name: dataset for name, dataset in datasets(file).items() if dataset.dtype != object}
    sums, runs = dict.fromkeys(numeric, 0), [(name, *run) for name, one in numeric.items() for run in _runs(one.shape)]
    for name, first, index in runs[turn::turns]:
        sums[name] += word_sum(np.asarray(numeric[name][index]), first)
    return sums


def checksum(file: h5py.File, sums: Mapping[str, int] | None) -> str:
    """From the word sums, as far as they are given. Up to format version 3 there were none."""
    attributes = sorted((name, str(value)) for name, value in file.attrs.items() if name in _CHECKED_ATTRIBUTES)
    hasher = hashlib.sha256(repr(attributes).encode())
    for name, dataset in datasets(file).items():
        hasher.update(f"{name} {dataset.shape}".encode())
        if dataset.dtype == object:
            hasher.update(b"\0".join(dataset[()].ravel()))
        elif sums is None:
            for _, index in _runs(dataset.shape):
                hasher.update(np.asarray(dataset[index]).ravel().data)
        else:
            total = sums[name] if name in sums else word_sum(np.asarray(dataset[()]))
            hasher.update(f" {total % 2**64};".encode())
    return hasher.hexdigest()
