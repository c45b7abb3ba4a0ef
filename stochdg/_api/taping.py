"""Keep runs off the tape of `firedrake.adjoint`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from pyadjoint import annotate_tape, stop_annotating

from .._base.errors import warn

P = ParamSpec("P")
R = TypeVar("R")


def untaped(function: Callable[P, R]) -> Callable[P, R]:
    """The tape would see only some of a run's operations, and so give a wrong gradient without a word."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if not annotate_tape():
            return function(*args, **kwargs)
        warn(
            "firedrake.adjoint is recording, but this run has no adjoint, so a gradient through it will be zero. "
            "Use an sd.Model, which has one. A run that needs no gradient can stand under "
            "`with firedrake.adjoint.stop_annotating():`.",
            RuntimeWarning,
        )
        with stop_annotating():
            return function(*args, **kwargs)

    return run
