"""Plans for the fast Fourier transform of fft.h."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

FFT = Path(__file__).with_name("fft.h")
_MOST_PASSES = 30


def _radices(length: int) -> list[int]:
    """Of the passes. The last needs no twiddle factors, so it is the largest."""
    twos = (length & -length).bit_length() - 1
    fours = -twos % 3 if twos > 1 else 0
    found = [8] * ((twos - 2 * fours) // 3) + [4] * fours + [2] * (twos == 1)
    length >>= twos
    for prime in range(3, length + 1, 2):
        while length % prime == 0:
            length //= prime
            found.append(prime)
    return sorted(found)


def scrambled(length: int) -> np.ndarray:
    """The frequency at each place of a transformed line."""
    return np.arange(length).reshape(_radices(length)[::-1]).T.ravel()


def places(length: int) -> np.ndarray:
    """The place of each frequency."""
    return scrambled(length).argsort()


@functools.lru_cache(32)
def plan(length: int) -> np.ndarray:
    """As the struct of that name."""
    radices = _radices(length)
    entries = np.zeros(length, dtype=[("root", complex), ("place", np.int64)])
    entries["root"], entries["place"] = np.exp(-2j * np.pi * np.arange(length) / length), places(length)
    head = np.array([length, len(radices), *radices, *[1] * (_MOST_PASSES - len(radices))], dtype=np.int64)
    return np.concatenate([head, entries.view(np.int64)])


def cost(length: int) -> int:
    """The work for each value grows with this."""
    return sum({8: 6}.get(radix, radix) for radix in _radices(length))
