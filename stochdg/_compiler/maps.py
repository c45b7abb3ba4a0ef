"""Linear maps that are the same for all paths, such as the one from Brownian motions to a field."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse


class Contraction(NamedTuple):
    """A matrix on the middle axis of values that have the shape (before, columns, after).

    Its rows go through a line of `cells`.
    """

    table: np.ndarray
    before: int = 1
    after: int = 1
    cells: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.before * length * self.after for length in self.table.shape)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return (self.table @ values.reshape(self.before, self.table.shape[1], -1)).reshape(-1, values.shape[1])

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        return self._replace(table=self.table.T) @ values


class Windows(NamedTuple):
    """Each row sums a cube of a lattice. `starts` are the cubes' first points, `weights` is (rows, axes, width)."""

    lattice: tuple[int, ...]
    starts: np.ndarray
    weights: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.starts), math.prod(self.lattice)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        _, dim, width = self.weights.shape
        cube = np.ravel_multi_index(tuple(np.indices((width,) * dim)), self.lattice).ravel()
        result, length = np.empty((len(self.starts), values.shape[1])), max(1, 2**17 // (len(cube) * values.shape[1]))
        for first in range(0, len(result), length):
            rows = slice(first, first + length)
            partial = values[self.starts[rows, None] + cube]
            for axis in range(dim):
                partial = self.weights[rows, axis, None] @ partial.reshape(len(partial), width, -1)
            result[rows] = partial[:, 0]
        return result

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        (_, dim, width), rows = self.weights.shape, np.flatnonzero(values.any(axis=1))
        result, own, values = np.zeros((self.shape[1], values.shape[1])), self.weights[rows], values[rows]
        firsts, places = np.unique(self.starts[rows], return_inverse=True)
        for corner in np.ndindex((width,) * dim):
            weights = own[:, range(dim), corner].prod(axis=1)
            result[firsts + np.ravel_multi_index(corner, self.lattice)] += (
                selection(places, len(firsts), weights).T @ values
            )
        return result


LinearMap: TypeAlias = sparse.csr_array | Contraction | Windows


def selection(places: np.ndarray, count: int, factors: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Row i is factors[i] times the value at places[i], of `count` values."""
    entries = np.ones(len(places)) * factors
    return sparse.csr_array((entries, places, np.arange(len(places) + 1)), shape=(len(places), count))


def along_axes(tables: Sequence[np.ndarray], line: int | None = None) -> list[Contraction]:
    """Their Kronecker product. Each cell has `line` rows of a table."""
    rows, columns = zip(*(table.shape for table in tables), strict=True)
    return [
        Contraction(table, math.prod(rows[:i]), math.prod(columns[i + 1 :]), rows[i] // (line or rows[i]))
        for i, table in enumerate(tables)
    ]


def applied(maps: Sequence[LinearMap], values: np.ndarray) -> np.ndarray:
    """One after another, on an array (rows, paths)."""
    for one in maps:
        values = one @ values
    return values


def applied_transposed(maps: Sequence[LinearMap], values: np.ndarray) -> np.ndarray:
    for one in reversed(maps):
        values = one.transposed_times(values) if isinstance(one, Contraction | Windows) else one.T @ values
    return values
