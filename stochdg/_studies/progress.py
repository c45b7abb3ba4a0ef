"""All that a run has found so far, and all that it needs to go on, free of any layout of ranks."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from .._base.errors import Failure


@dataclass
class Moments:
    """For each snapshot: the paths counted, their mean, and their sum of squared deviations from it."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, snapshots: int, dofs: int) -> Moments:
        return cls(np.zeros(snapshots, dtype=int), np.zeros((snapshots, dofs)), np.zeros((snapshots, dofs)))

    def add(self, snapshot: int, values: np.ndarray) -> None:
        """Merge an array (dofs, paths) by Chan's formula, which does not cancel as sums of squares do."""
        old, new = self.count[snapshot], values.shape[1]
        if new == 0:
            return
        mean = values[:, 0] + (values - values[:, :1]).mean(axis=1)
        shift = mean - self.mean[snapshot]
        self.count[snapshot] += new
        self.mean[snapshot] += shift * (new / (old + new))
        if old + new > 1:
            self.squares[snapshot] += ((values - mean[:, None]) ** 2).sum(axis=1) + shift**2 * (old * new / (old + new))

    def merged(self, comm: MPI.Comm) -> Moments:
        if comm.size == 1:
            return self
        count = summed(comm, self.count)
        share = (self.count / np.maximum(count, 1))[:, None]
        mean = summed(comm, share * self.mean)
        return Moments(count, mean, summed(comm, self.squares + self.count[:, None] * (self.mean - mean) ** 2))

    @property
    def variance(self) -> np.ndarray:
        """The unbiased estimate."""
        return self.squares / np.maximum(self.count - 1, 1)[:, None]


def summed(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    total = np.array(values, order="C")
    # In pieces, since MPI counts in 32 bits.
    for first in range(0, total.size, 2**26):
        comm.Allreduce(MPI.IN_PLACE, total.reshape(-1)[first : first + 2**26])
    return total


@dataclass
class Batch:
    """Paths under way: the next stop to record and, for each level, the step and the values (dofs, paths)."""

    paths: np.ndarray
    stop: int
    steps: tuple[int, ...]
    values: list[np.ndarray]

    def part(self, chosen: slice) -> Batch:
        return Batch(self.paths[chosen], self.stop, self.steps, [values[:, chosen] for values in self.values])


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
    def fresh(cls, paths: int, columns: dict[str, int], snapshots: int, dofs: int) -> Progress:
        tables = {name: np.zeros((paths, count)) for name, count in columns.items()}
        return cls(paths, tables, Moments.empty(snapshots, dofs), np.arange(paths))

    @property
    def is_finished(self) -> bool:
        return not len(self.waiting) and not self.under_way

    def extended(self, paths: int) -> Progress:
        tables = {name: np.pad(table, [(0, paths - self.paths), (0, 0)]) for name, table in self.tables.items()}
        waiting = np.append(self.waiting, np.arange(self.paths, paths))
        return Progress(paths, tables, self.moments, waiting, self.under_way, self.failures)
