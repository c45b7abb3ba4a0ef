"""All that a run has found so far, and all that it needs to go on.

Fields are in the canonical order, so they do not depend on how a worker has split its mesh.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base import native
from ..._base.alltoall import Share
from ..._base.errors import Failure
from ..._base.parallel import summed
from ..._random.sampling import Replication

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


class Replicates(NamedTuple):
    """For each snapshot and replicate: the paths counted, and the sum of their values."""

    rule: Replication
    counts: np.ndarray
    sums: np.ndarray

    @classmethod
    def empty(cls, rule: Replication, snapshots: int, dofs: int) -> Replicates:
        return cls(
            rule, np.zeros((snapshots, rule.replicates), dtype=int), np.zeros((snapshots, rule.replicates, dofs))
        )

    def add(self, snapshot: int, values: np.ndarray, paths: np.ndarray) -> None:
        is_member = self.rule.of(paths) == np.arange(self.rule.replicates)[:, None]
        self.counts[snapshot] += is_member.sum(axis=1)
        self.sums[snapshot] += is_member.astype(float) @ values.T

    def with_sums(self, change: Callable[[np.ndarray], np.ndarray]) -> Replicates:
        """`change` takes an array (rows, dofs)."""
        changed = change(self.sums.reshape(self.counts.size, self.sums.shape[2]))
        return self._replace(sums=changed.reshape(*self.counts.shape, changed.shape[1]))

    def deviations(self, snapshot: int) -> np.ndarray:
        """An array (dofs, replicates) whose squares add up to the estimated variance of the mean."""
        count, sums = self.counts[snapshot], self.sums[snapshot]
        shares = count / max(count.sum(), 1)
        # Unbiased for independent paths, also where the replicates differ in size.
        scales = np.divide(
            1, count.sum() * np.sqrt(1 - shares), out=np.zeros(len(count)), where=shares * (1 - shares) > 0
        )
        return (sums.T - sums.sum(axis=0)[:, None] * shares) * scales


@dataclass
class Moments:
    """For each snapshot: the paths counted, their mean, and their sum of squared deviations from it.

    That sum is a polynomial of twice the degree, so `squares` at the nodes do not fix it. `fine_squares`
    do: they are at the nodes of that degree, to which `to_fine` takes one cell's values.
    If the paths are not independent, the error of their mean comes from their `replicates`.
    """

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    fine_squares: np.ndarray
    to_fine: np.ndarray | None
    replicates: Replicates | None = None

    @classmethod
    def empty(
        cls, snapshots: int, dofs: int, to_fine: np.ndarray | None = None, rule: Replication | None = None
    ) -> Moments:
        fine = 0 if to_fine is None else dofs // to_fine.shape[1] * len(to_fine)
        mean, squares, fine_squares = (np.zeros((snapshots, size)) for size in (dofs, dofs, fine))
        replicates = rule and Replicates.empty(rule, snapshots, dofs)
        return cls(np.zeros(snapshots, dtype=int), mean, squares, fine_squares, to_fine, replicates)

    @property
    def rule(self) -> Replication | None:
        return self.replicates.rule if self.replicates else None

    def variance_of_mean(self, snapshot: int, *, is_fine: bool = False) -> np.ndarray:
        if self.replicates is None:
            count = self.count[snapshot]
            return (self.fine_squares if is_fine else self.squares)[snapshot] / max(count * (count - 1), 1)
        deviations = self.replicates.deviations(snapshot)
        return ((self._finer(deviations) if is_fine else deviations) ** 2).sum(axis=1)

    def _finer(self, columns: np.ndarray) -> np.ndarray:
        if self.to_fine is None:
            return columns[:0]
        finer = self.to_fine @ columns.reshape(-1, self.to_fine.shape[1], columns.shape[1])
        return finer.reshape(-1, columns.shape[1])

    def add(self, snapshot: int, values: np.ndarray, paths: np.ndarray | None = None) -> None:
        """Merge an array (dofs, paths) by Chan's formula, which does not cancel as sums of squares do."""
        old, new = self.count[snapshot], values.shape[1]
        if new == 0:
            return
        if self.replicates:
            assert paths is not None
            self.replicates.add(snapshot, values, paths)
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
        own = self.replicates
        replicates = own and own._replace(counts=summed(comm, own.counts), sums=summed(comm, own.sums))
        return Moments(count, mean, squares, fine_squares, self.to_fine, replicates)

    def joined(self, extent: Extent) -> Moments:
        """On all cells. Collective."""
        whole, cells = Moments.empty(len(self.count), extent.dofs, self.to_fine), extent.cells

        def join(own: np.ndarray, out: np.ndarray) -> np.ndarray:
            shape = len(own) * extent.components, cells.total, out.shape[1] // extent.components // cells.total
            for rows, all_rows in zip(own.reshape(shape[0], cells.size, shape[2]), out.reshape(shape), strict=True):
                cells.joined(rows, all_rows)
            return out

        # One path has no spread, and zeros that are never written take no memory.
        pairs = [(self.mean, whole.mean), (self.squares, whole.squares), (self.fine_squares, whole.fine_squares)]
        for own, out in pairs[: 3 if (self.count > 1).any() else 1]:
            join(own, out)
        whole.count = self.count
        if self.replicates:
            whole.replicates = self.replicates.with_sums(lambda own: join(own, np.empty((len(own), extent.dofs))))
        return whole

    def own_share(self, extent: Extent) -> Moments:
        """The other way."""

        def share(whole: np.ndarray) -> np.ndarray:
            by_cell = whole.reshape(len(whole), extent.components, extent.cells.total, -1)
            return by_cell[:, :, extent.cells.own].reshape(len(whole), -1).copy()

        mean, squares, fine_squares = map(share, (self.mean, self.squares, self.fine_squares))
        replicates = self.replicates and self.replicates.with_sums(share)
        return Moments(self.count, mean, squares, fine_squares, self.to_fine, replicates)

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
