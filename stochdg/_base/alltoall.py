"""Arrays whose rows are spread over ranks: sending rows to their owners, and sorting them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

# Each rank offers this many of its values for the choice of the ranks' ranges in a sort.
_SAMPLES = 64


def share_of(count: int, comm: MPI.Comm) -> slice:
    """This rank's part of so many items, in equal and consecutive shares."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def sharers(numbers: np.ndarray, count: int, comm: MPI.Comm) -> np.ndarray:
    """The ranks in whose shares these items lie."""
    return ((numbers.astype(np.int64) + 1) * comm.size - 1) // count


class Share(NamedTuple):
    """This rank's part of `total` items."""

    comm: MPI.Comm
    total: int

    @property
    def own(self) -> slice:
        return share_of(self.total, self.comm)

    @property
    def size(self) -> int:
        return self.own.stop - self.own.start

    def joined(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """From a row for each of its items to a row for every item. Collective."""
        if self.comm.size == 1 and out is None:
            return rows
        out = np.empty((self.total, *rows.shape[1:]), dtype=rows.dtype) if out is None else out
        counts = np.diff(self.total * np.arange(self.comm.size + 1) // self.comm.size)
        with _row_type(rows) as row:
            self.comm.Allgatherv([np.ascontiguousarray(rows), len(rows), row], [out, counts, row])
        return out


@contextlib.contextmanager
def _row_type(rows: np.ndarray) -> Iterator[MPI.Datatype]:
    """MPI counts in 32 bits, so it gets whole rows to count."""
    row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
    try:
        yield row
    finally:
        row.Free()


class AllToAll:
    """Row i of an array is addressed to `ranks[i]`. All that it does is collective, and of any size."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        # The rows in the order in which they leave, and how many go to each rank and come from it.
        self.order = ranks.argsort(kind="stable")
        self.sent = np.bincount(ranks, minlength=comm.size)
        self.received = np.empty_like(self.sent)
        comm.Alltoall(self.sent, self.received)

    def forth(self, rows: np.ndarray) -> np.ndarray:
        """The rows for this rank, sender by sender."""
        return (
            rows if self._comm.size == 1 else self._exchanged(rows.take(self.order, axis=0), self.sent, self.received)
        )

    def back(self, answers: np.ndarray) -> np.ndarray:
        """From a row for each that was received to a row for each that was sent."""
        if self._comm.size == 1:
            return answers
        returned = self._exchanged(answers, self.received, self.sent)
        ordered = np.empty_like(returned)
        ordered[self.order] = returned
        return ordered

    def _exchanged(self, rows: np.ndarray, outgoing: np.ndarray, incoming: np.ndarray) -> np.ndarray:
        result = np.empty((incoming.sum(), *rows.shape[1:]), dtype=rows.dtype)
        with _row_type(rows) as row:
            self._comm.Alltoallv([np.ascontiguousarray(rows), outgoing, row], [result, incoming, row])
        return result


def levels(comm: MPI.Comm, values: np.ndarray, tolerance: float = 0) -> tuple[np.ndarray, int]:
    """Number all ranks' distinct values in their order, and count them. Those within the tolerance are taken as equal;
    with a negative one, none are. Collective."""
    if comm.size == 1:
        return _levels(comm, values, tolerance)
    own, places = np.unique(values, return_inverse=True) if tolerance >= 0 else (values, np.arange(len(values)))
    offered = np.sort(np.concatenate(comm.allgather(np.sort(own)[:: len(own) // _SAMPLES + 1])))
    exchange = AllToAll(comm, offered[len(offered) * np.arange(1, comm.size) // comm.size].searchsorted(own))
    numbers, count = _levels(comm, exchange.forth(own), tolerance)
    return exchange.back(numbers)[places], count


def _levels(comm: MPI.Comm, values: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
    """For values that are all above those of the ranks before."""
    order = values.argsort(kind="stable")
    ordered = values[order]
    before = [last for last in comm.allgather(ordered[-1:])[: comm.rank] if len(last)]
    is_new = np.diff(ordered, prepend=before[-1] if before else ordered[:1]) > tolerance
    is_new[:1] |= not before
    counts, numbers = comm.allgather(int(is_new.sum())), np.empty(len(values), dtype=int)
    numbers[order] = np.cumsum(is_new) + (sum(counts[: comm.rank]) - 1)
    return numbers, sum(counts)
