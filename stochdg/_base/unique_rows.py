"""On a uniform mesh, a few rows of a table recur. Storing them once keeps it in the cache."""

from __future__ import annotations

import numpy as np

from . import native

_SAMPLED = 4096


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An aligned table, and each row's place in it. A sample finds the rows that are common."""
    random, bits = np.random.default_rng(0), np.ascontiguousarray(rows).view(np.uint64)
    # Of the bits, since rows that differ by rounding alone are common too.
    keys = (bits ^ (bits >> 32)) @ random.integers(2**63, size=rows.shape[1], dtype=np.uint64)
    sample = np.sort(random.integers(len(rows), size=_SAMPLED)) if len(rows) > _SAMPLED else np.arange(len(rows))
    known, first = np.unique(keys[sample], return_index=True)
    originals = sample[first][np.searchsorted(known, keys).clip(max=len(known) - 1)]
    originals = np.where((bits[originals] == bits).all(axis=1), originals, np.arange(len(rows)))
    # They keep their order, in which they are read.
    is_kept = originals == np.arange(len(rows))
    table = native.aligned_zeros(int(is_kept.sum()), rows.shape[1])
    table[...] = rows[is_kept]
    return table, (np.cumsum(is_kept, dtype=np.int32) - 1)[originals]
