"""Move the rows of a block's vectors between ranks. MPI is called as plain C, so that runs of steps need no Python."""

from __future__ import annotations

import copy
import ctypes
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from . import native
from .alltoall import AllToAll
from .native import Call
from .parallel import private

# Room for a request or a status, in any MPI.
_HANDLE_BYTES = 64


@functools.cache
def _mpi() -> ctypes.CDLL:
    """Names are also looked up in the libraries that this one needs, so it is the MPI that mpi4py uses."""
    library = ctypes.CDLL(MPI.__file__)
    for name in ("MPI_Allreduce", "MPI_Irecv", "MPI_Isend", "MPI_Wait"):
        getattr(library, name).errcheck = _require_success
    return library


def _require_success(code: int, function: Any, _: Any) -> int:
    """mpi4py tells MPI to return its errors, so one that nobody reads would leave wrong numbers behind."""
    if code != MPI.SUCCESS:
        raise RuntimeError(f"{function.__name__} failed on rank {MPI.COMM_WORLD.rank}: {MPI.Get_error_string(code)}")
    return code


@functools.cache
def _library() -> ctypes.CDLL:
    return native.load(Path(__file__).with_suffix(".c").read_text())


def moving(
    x: np.ndarray, sources: np.ndarray | None, y: np.ndarray, targets: np.ndarray | None, *, adds: bool = False
) -> Call:
    """The call for y[:, targets] = x[:, sources], for arrays (groups, rows, width). None stands for all rows."""
    arguments: list[Any] = []
    for vector, rows in [(x, sources), (y, targets)]:
        arguments += [vector, 0 if rows is None else rows.astype(np.int32), *(step // 8 for step in vector.strides[:2])]
    count = x.shape[1] if sources is None else len(sources)
    return native.bind(_library(), "move", len(x), count, x.shape[2], int(adds), *arguments)


def summing(comm: MPI.Comm, values: np.ndarray, op: MPI.Op = MPI.SUM) -> list[Call]:
    """The calls that replace an array of doubles by its sum over the ranks: none on one rank."""
    if comm.size == 1:
        return []
    arguments = int(MPI.IN_PLACE), values, values.size, MPI.DOUBLE.handle, op.handle, private(comm).handle
    return [native.bind(_mpi(), "MPI_Allreduce", *arguments)]


class Route:
    """This rank's row `targets[i]` of one vector comes from row `sources[i]` of another, on the rank `owners[i]`.

    It is collective to make. Its calls talk only to the ranks that they share rows with.
    """

    def __init__(self, comm: MPI.Comm, owners: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> None:
        is_own = owners == comm.rank
        exchange, self._comm = AllToAll(comm, owners[~is_own]), private(comm)
        self._own = sources[is_own], targets[is_own]
        self._sent = exchange.forth(sources[~is_own]), exchange.received
        self._received = targets[~is_own][exchange.order], exchange.sent

    def reversed(self) -> Route:
        other = copy.copy(self)
        other._own, other._sent, other._received = self._own[::-1], self._received, self._sent
        return other

    def bind(self, x: np.ndarray, y: np.ndarray, *, adds: bool = False) -> Call:
        """For arrays (groups, rows, width), which may be the same."""
        outgoing, pack = _staged(x, self._sent[0], may_alias=True)
        incoming, unpack = _staged(y, self._received[0], may_alias=not adds)
        receipts, sendings = list(_pieces(incoming, self._received[1])), list(_pieces(outgoing, self._sent[1]))
        requests = np.zeros((len(receipts) + len(sendings), _HANDLE_BYTES), dtype=np.uint8)
        places, status = iter(requests), np.zeros(_HANDLE_BYTES, dtype=np.uint8)

        def begun(function: str, pieces: list[tuple[int, np.ndarray]]) -> Iterator[Call]:
            for rank, piece in pieces:
                message = piece, piece.size, MPI.DOUBLE.handle, rank, 0, self._comm.handle
                yield native.bind(_mpi(), function, *message, next(places))

        return native.InTurn(
            *begun("MPI_Irecv", receipts),
            *[moving(x, self._sent[0], outgoing.swapaxes(0, 1), None)] * pack,
            *begun("MPI_Isend", sendings),
            *[moving(x, self._own[0], y, self._own[1], adds=adds)] * bool(len(self._own[0])),
            # Open MPI's MPI_Waitall can hang on a message that has failed already.
            *(native.bind(_mpi(), "MPI_Wait", request, status) for request in requests),
            *[moving(incoming.swapaxes(0, 1), None, y, self._received[0], adds=adds)] * unpack,
        )


def _staged(vector: np.ndarray, rows: np.ndarray, *, may_alias: bool) -> tuple[np.ndarray, bool]:
    """An array (rows, groups, width) for the messages, and whether it lies apart from the vector."""
    if not len(rows) or (may_alias and len(vector) == 1 and (np.diff(rows) == 1).all()):
        return vector.swapaxes(0, 1)[rows[0] if len(rows) else 0 :][: len(rows)], False
    return np.zeros((len(rows), len(vector), vector.shape[2])), True


def _pieces(staged: np.ndarray, counts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    ends = np.cumsum(counts)
    for rank in np.flatnonzero(counts).tolist():
        values = staged[ends[rank] - counts[rank] : ends[rank]].reshape(-1)
        # MPI counts in 32 bits.
        yield from ((rank, values[first : first + 2**27]) for first in range(0, len(values), 2**27))
