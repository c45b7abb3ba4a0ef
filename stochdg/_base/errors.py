"""The package's exceptions and warnings."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


# Why some paths have failed, by their places in the block.
Failed = Mapping[int, str]


@dataclass(frozen=True)
class Failure:
    """Where and why one sample path stopped. Steps count from 1; step 0 is the initial value."""

    path: int
    step: int
    time: float
    cause: str

    def __str__(self) -> str:
        return f"path {self.path} failed at step {self.step}, time t = {self.time:.6g}: {self.cause}"


class PathError(RuntimeError):
    """A sample path blew up, or its implicit solve did not converge. `failure` says where and why."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure


class UnsupportedFormError(ValueError, NotImplementedError):
    """The batched engine cannot compile a form."""


class OutputError(RuntimeError):
    """An output folder cannot be used, read or written."""


class FailedPathWarning(RuntimeWarning):
    """Some paths failed, and are NaN or missing from the statistics."""


class StabilityWarning(RuntimeWarning):
    """The equation or the time step is outside the range in which the scheme is stable."""


class FallbackWarning(UserWarning):
    """The run goes on in a slower or weaker way than the one that was asked for."""


class SpeedWarning(UserWarning):
    """The run is right, but another setting would make it much faster. It depends on the clock."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's program that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(
        (_PACKAGE, contextlib.__file__, functools.__file__)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
