"""Short marks by which two runs, or two ranks, tell whether they hold the same."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.parallel import summed
from ..._ufl.structure import digest

# A digest of what must agree exactly, and the sketches of data that may differ by rounding.
Mark = tuple[str, list[float]]

_TOLERANCE = 1e-10
# A value that is far below its scale may be what rounding has left of a zero, so it is measured against this share.
_FLOOR = 1e-4
_VALUES_AT_A_TIME = 2**18


def agree(first: Mark | None, second: Mark | None) -> bool:
    if first is None or second is None or first[0] != second[0] or len(first[1]) != len(second[1]):
        return False
    return all(abs(a - b) <= _TOLERANCE for a, b in zip(first[1], second[1], strict=True))


def differences(a: Mapping[str, Any], b: Mapping[str, Any]) -> list[str]:
    """The names whose marks differ."""
    return [name for name in {**a, **b} if not agree(a.get(name), b.get(name))]


def combined(marks: Iterable[Mark]) -> Mark:
    digests, numbers = zip(*marks, strict=True)
    return digest(*digests), [number for some in numbers for number in some]


def scrambled(places: np.ndarray, words: np.ndarray | None = None) -> np.ndarray:
    """The numbers of SplitMix64 at these places, with any words mixed in before its finaliser."""
    mixed = places.astype(np.uint64)
    mixed += 1
    mixed *= 0x9E3779B97F4A7C15
    if words is not None:
        mixed ^= words
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)]:
        mixed ^= mixed >> shift
        mixed *= factor
    return mixed


def array_mark(values: np.ndarray) -> Mark:
    """Each entry is measured against its own size."""
    return digest(values.shape), sketch(np.asarray(values, dtype=float).reshape(-1, 1, 1))


def sketch(values: np.ndarray, cells: np.ndarray | None = None, comm: MPI.Comm = MPI.COMM_SELF) -> list[float]:
    """Two numbers for the ranks' arrays (cells, nodes, components). `cells` numbers the rows of all ranks. Collective.

    They are sums with random weights, so they change by about the root mean square of the values' changes.
    Each change is relative to the largest value in its own cell.
    """
    is_finite = np.isfinite(values)
    ends = [values.max(initial=0, where=is_finite), -values.min(initial=0, where=is_finite)]
    # Only data that change sign have such zeros in whole cells.
    swing = summed(comm, np.array(ends), MPI.MAX).min()
    cells = np.arange(len(values)) if cells is None else cells
    size, totals = math.prod(values.shape[1:]), np.array([0.0, 0.0, values.size])
    for first in range(0, len(values), count := _VALUES_AT_A_TIME // size + 1):
        rows = slice(first, first + count)
        finite = np.where(is_finite[rows], values[rows], 0)
        scales = abs(finite).max(axis=1, keepdims=True)
        scales = np.maximum(scales, _FLOOR * scales.max(axis=2, keepdims=True, initial=max(swing, 1e-290)))
        shares = np.where(is_finite[rows], finite / scales, np.nan_to_num(values[rows], nan=2, posinf=3, neginf=-3))
        bits = scrambled(cells[rows, None] * size + np.arange(size)).reshape(shares.shape)
        for place, (sign, half) in enumerate([(1, bits >> 32), (-1, bits & 0xFFFFFFFF)]):
            weights = half / 2**32 - 0.5
            totals[place] += ((weights + np.copysign(0.5, weights)) * (np.log(scales) + sign * shares)).sum()
    totals = summed(comm, totals)
    return (totals[:2] / math.sqrt(max(totals[2], 1))).tolist()
