"""All that a run has found so far, and all that it needs to go on.

Fields are in the canonical order, so they do not depend on how a worker has split its mesh.
"""

from __future__ import annotations

import ctypes
import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base import native
from ..._base.alltoall import Share
from ..._base.errors import Failure
from ..._base.parallel import summed

# In cells with fewer nodes, a call to BLAS costs more than its product.
_NODES_FOR_BLAS = 6


class Extent(NamedTuple):
    """Of canonical values: one component after another, each on this rank's share of the cells."""

    components: int
    cells: Share
    nodes: int

    @property
    def dofs(self) -> int:
        """On all ranks."""
        return self.components * self.cells.total * self.nodes

    @property
    def own_dofs(self) -> int:
        return self.components * self.cells.size * self.nodes


@dataclass
class Moments:
    """For each snapshot: the paths counted, their mean, and their sum of squared deviations from it.

    That sum is a polynomial of twice the degree, so `squares` at the nodes do not fix it. `fine_squares`
    do: they are at the nodes of that degree, to which `to_fine` takes one cell's values.
    """

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    fine_squares: np.ndarray
    to_fine: np.ndarray | None

    @classmethod
    def empty(cls, snapshots: int, dofs: int, to_fine: np.ndarray | None = None) -> Moments:
        fine = 0 if to_fine is None else dofs // to_fine.shape[1] * len(to_fine)
        mean, squares, fine_squares = (np.zeros((snapshots, size)) for size in (dofs, dofs, fine))
        return cls(np.zeros(snapshots, dtype=int), mean, squares, fine_squares, to_fine)

    def _finer(self, columns: np.ndarray) -> np.ndarray:
        if self.to_fine is None:
            return columns[:0]
        finer = self.to_fine @ columns.reshape(-1, self.to_fine.shape[1], columns.shape[1])
        return finer.reshape(-1, columns.shape[1])

    def add(self, snapshot: int, values: np.ndarray) -> None:
        """Merge an array (dofs, paths) by Chan's formula, which does not cancel as sums of squares do."""
        old, new = self.count[snapshot], values.shape[1]
        if new == 0:
            return
        values, sums = np.ascontiguousarray(values, dtype=float), (self.mean[snapshot], self.squares[snapshot])
        assert all(one.flags.c_contiguous and one.shape == (len(values),) for one in sums)
        deviations = np.empty((len(values), new + 1))
        native.bind(_library(), "merge", len(values), int(old), new, values, *sums, deviations)()
        self.count[snapshot] += new
        if old + new > 1 and self.to_fine is not None:
            self._add_fine_squares(deviations, np.ascontiguousarray(self.to_fine), self.fine_squares[snapshot])

    def _add_fine_squares(self, deviations: np.ndarray, to_fine: np.ndarray, squares: np.ndarray) -> None:
        (fine, nodes), (dofs, width) = to_fine.shape, deviations.shape
        if nodes < _NODES_FOR_BLAS:
            native.bind(
                _library(), "add_fine_squares", dofs // nodes, nodes, fine, width, deviations, to_fine, squares
            )()
        else:
            columns = self._finer(deviations)
            squares += np.einsum("ij,ij->i", columns, columns)

    def merged(self, comm: MPI.Comm) -> Moments:
        if comm.size == 1 or not len(self.count):
            return self
        count = summed(comm, self.count)
        share = (self.count / np.maximum(count, 1))[:, None]
        mean = summed(comm, share * self.mean)
        shift = (self.mean - mean).T
        squares, fine_squares = (
            summed(comm, own + (self.count * columns**2).T)
            for own, columns in [(self.squares, shift), (self.fine_squares, self._finer(shift))]
        )
        return Moments(count, mean, squares, fine_squares, self.to_fine)

    def joined(self, extent: Extent) -> Moments:
        """On all cells. Collective."""
        whole, cells = Moments.empty(len(self.count), extent.dofs, self.to_fine), extent.cells
        # One path has no spread, and zeros that are never written take no memory.
        pairs = [(self.mean, whole.mean), (self.squares, whole.squares), (self.fine_squares, whole.fine_squares)]
        for own, out in pairs[: 3 if (self.count > 1).any() else 1]:
            shape = len(self.count) * extent.components, cells.total, out.shape[1] // extent.components // cells.total
            for rows, all_rows in zip(own.reshape(shape[0], cells.size, shape[2]), out.reshape(shape), strict=True):
                cells.joined(rows, all_rows)
        whole.count = self.count
        return whole

    def own_share(self, extent: Extent) -> Moments:
        """The other way."""
        cells, arrays = extent.cells, []
        for whole in (self.mean, self.squares, self.fine_squares):
            by_cell = whole.reshape(len(whole), extent.components, cells.total, -1)
            arrays.append(by_cell[:, :, cells.own].reshape(len(whole), -1).copy())
        return Moments(self.count, arrays[0], arrays[1], arrays[2], self.to_fine)

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        """What the squares are divided by for an unbiased variance, as a column."""
        return np.maximum(self.count - 1, 1)[:, None]

    @property
    def variance(self) -> np.ndarray:
        return self.squares / self.degrees_of_freedom


@functools.cache
def _library() -> ctypes.CDLL:
    return native.load(Path(__file__).with_name("moments.c").read_text())


@dataclass(eq=False)
class Batch:
    """Paths under way: the next stop to record and, for each level, the step and the values (dofs, paths).

    Any further values are snapshots that the task holds back. Only one worker has the values; the others' are empty.
    """

    paths: np.ndarray
    stop: int
    steps: tuple[int, ...]
    values: list[np.ndarray]
    is_here: bool = True

    def part(self, chosen: slice | np.ndarray) -> Batch:
        values = [values[:, chosen] for values in self.values]
        return Batch(self.paths[chosen], self.stop, self.steps, values, self.is_here)

    def joined(self, other: Batch) -> Batch:
        values = list(map(np.hstack, zip(self.values, other.values, strict=True)))
        return Batch(np.append(self.paths, other.paths), self.stop, self.steps, values)

    def elsewhere(self) -> Batch:
        return Batch(self.paths, self.stop, self.steps, [np.zeros((0, len(self.paths)))] * len(self.values), False)


@dataclass
class Progress:
    """`tables` have a row for each path. `failures` holds (level, failure)."""

    paths: int
    tables: dict[str, np.ndarray]
    moments: Moments
    waiting: np.ndarray
    under_way: list[Batch] = field(default_factory=list)
    failures: list[tuple[int, Failure]] = field(default_factory=list)

    @classmethod
    def fresh(cls, paths: int, columns: dict[str, int], moments: Moments) -> Progress:
        tables = {name: np.zeros((paths, count)) for name, count in columns.items()}
        return cls(paths, tables, moments, np.arange(paths))

    @property
    def is_finished(self) -> bool:
        return not len(self.waiting) and not self.under_way

    def extended(self, paths: int) -> Progress:
        tables = {name: np.pad(table, [(0, paths - self.paths), (0, 0)]) for name, table in self.tables.items()}
        waiting = np.append(self.waiting, np.arange(self.paths, paths))
        return Progress(paths, tables, self.moments, waiting, self.under_way, self.failures)
