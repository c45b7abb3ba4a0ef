"""What the user's functions have returned. A problem is known by this, since a second call may give something else."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

from .._base.agreement import require_equal
from .structure import structure


class Call(NamedTuple):
    # Those after the state.
    arguments: Sequence[Any]
    value: Any


class Returned:
    """For the functions of the state on a mesh that is split over `comm`."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        # By the function's id: a reference to it, and its last call under each title.
        self._calls: dict[int, tuple[Callable[[], Any], dict[str, Call]]] = {}

    def note(self, title: str, function: Any, call: Call) -> None:
        """Collective, since ranks that set up different forms would wait for each other for ever."""
        if self._comm.size > 1:
            require_equal(self._comm, {title: structure(call.value)})
        if not self.calls(function):
            # A Stepper may be given any number of observables.
            self._calls = {key: entry for key, entry in self._calls.items() if entry[0]() is not None}
            self._calls[id(function)] = _reference(function), {}
        calls = self._calls[id(function)][1]
        calls.pop(title, None)
        calls[title] = call

    def calls(self, function: Any) -> list[Call]:
        """The latest comes last."""
        reference, calls = self._calls.get(id(function), (lambda: None, {}))
        return list(calls.values()) if reference() is function else []


def _reference(function: Any) -> Callable[[], Any]:
    try:
        return weakref.ref(function)
    except TypeError:
        return lambda: function
