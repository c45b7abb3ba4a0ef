"""Keep the ranks of a communicator in agreement about errors and output."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI

R = TypeVar("R")


def raise_together(comm: MPI.Comm, error: BaseException | None) -> None:
    """Raise on every rank if any rank has an error, so that none is left waiting. Collective."""
    if comm.size > 1:
        first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
        if first < comm.size:
            shared = comm.bcast(_sendable(error) if comm.rank == first else None, root=first)
            error = error or shared
    if error is not None:
        raise error


def _sendable(error: BaseException | None) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """An exception in the block is raised on every rank. The block must not use `comm` itself."""
    error = None
    try:
        yield
    except Exception as raised:
        error = raised
    raise_together(comm, error)


def on_root(comm: MPI.Comm, action: Callable[[], R]) -> R:
    """Run `action` on rank 0 and give every rank its value or its exception."""
    value = None
    with shared_errors(comm):
        if comm.rank == 0:
            value = action()
    return comm.bcast(value, root=0) if comm.size > 1 else value  # type: ignore[return-value]


def print_once(*values: Any, **keywords: Any) -> None:
    """`print`, on the first rank alone."""
    if MPI.COMM_WORLD.rank == 0:
        print(*values, **{"flush": True, **keywords})
