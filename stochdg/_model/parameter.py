"""A number for each path."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from .._base import arguments
from .._base.errors import warn
from .._base.types import Expression
from .state import State

_LIVING: weakref.WeakSet[Parameter] = weakref.WeakSet()


def living_parameters() -> list[Parameter]:
    return list(_LIVING)


class Parameter:
    """One number for each path: in any coefficient or observable, `nu(s)` is `values[i]` on path i.

    values: a list of numbers, which is copied. A run of several paths must have as many.

    `nu.values` may be assigned or changed between runs and between a Stepper's steps, which compiles nothing.
    `Stepper.resample` gives each path its parent's value, so two Steppers that resample need a Parameter each.
    """

    def __init__(self, values: Any) -> None:
        self.values = values

    @property
    def values(self) -> np.ndarray:
        """An array (paths,)."""
        return self._values

    @values.setter
    def values(self, values: Any) -> None:
        array = arguments.real_array("the values of a Parameter", values)
        if array.ndim != 1 or not array.size:
            raise ValueError(
                f"a Parameter takes a list with one number for each path, not the shape {array.shape}. "
                "For several numbers of a path, make several."
            )
        self._values = array.copy()
        _LIVING.add(self)

    def __setattr__(self, name: str, value: Any) -> None:
        is_unknown = not name.startswith("_") and not hasattr(self, name) and name != "values"
        # A subclass may well have attributes of its own.
        if is_unknown and type(self) is Parameter:
            if hint := arguments.suggestion(name, ["values"]):
                raise AttributeError(f"a Parameter has no attribute {name!r}.{hint}")
            warn(f"no run reads the attribute {name!r} of a Parameter. Its numbers are its `values`.", RuntimeWarning)
        super().__setattr__(name, value)

    def __call__(self, state: State) -> Expression:
        if not isinstance(state, State):
            raise TypeError(f"a Parameter takes the state, as in lambda s: nu(s) * s.u, not {type(state).__name__}")
        return state._maker.parameter(self)

    def __repr__(self) -> str:
        return f"Parameter({len(self._values)} values from {self._values.min():g} to {self._values.max():g})"
