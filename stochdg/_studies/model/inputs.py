"""The user's objects whose values a model sets for the length of a call."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..._base.types import Symbol
from ..._derivatives.points import Columns
from ..._ldg.parameters import Parameters
from ..._model.parameter import Parameter
from ..._ufl.table import Table

INCREMENTS = "increments"


class Holder(abc.ABC):
    """One of the user's objects, as an array."""

    @abc.abstractmethod
    def symbols(self, parameters: Parameters) -> list[Symbol]:
        """What stands for it in the forms."""

    @abc.abstractmethod
    def read(self) -> np.ndarray:
        """Not a copy."""

    @abc.abstractmethod
    def write(self, values: np.ndarray) -> None: ...

    @abc.abstractmethod
    def as_columns(self, values: np.ndarray) -> Sequence[np.ndarray]:
        """For each symbol, an array (rows, 1) or (1, paths)."""

    @abc.abstractmethod
    def transposed(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """The transpose of `as_columns`."""

    @contextlib.contextmanager
    def holding(self, values: np.ndarray) -> Iterator[None]:
        before = self.read().copy()
        try:
            self.write(values)
            yield
        finally:
            self.write(before)

    def slope(self, totals: Columns, parameters: Parameters) -> np.ndarray:
        zeros = self.as_columns(np.zeros(self.read().shape))
        pairs = zip(self.symbols(parameters), zeros, strict=True)
        return self.transposed([totals.get(symbol, zero) for symbol, zero in pairs])


class SymbolHolder(Holder):
    """A Constant or a Function."""

    def __init__(self, symbol: Symbol, part: Symbol | None = None) -> None:
        self._symbol, self._dat = symbol, (symbol if part is None else part).dat
        self._shape = symbol.ufl_shape if isinstance(symbol, fd.Constant) else self._dat.data_ro.shape

    def symbols(self, parameters: Parameters) -> list[Symbol]:
        return [self._symbol]

    def read(self) -> np.ndarray:
        return self._dat.data_ro.reshape(self._shape)

    def write(self, values: np.ndarray) -> None:
        self._dat.data[...] = values.reshape(self._dat.data_ro.shape)

    def as_columns(self, values: np.ndarray) -> Sequence[np.ndarray]:
        return [values.reshape(-1, 1)]

    def transposed(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        return columns[0].reshape(self._shape)


class TableHolder(Holder):
    def __init__(self, table: Table) -> None:
        self.table = table

    def symbols(self, parameters: Parameters) -> list[Symbol]:
        return list(self.table._entries)

    def read(self) -> np.ndarray:
        return self.table._given

    def write(self, values: np.ndarray) -> None:
        self.table._given[...] = values
        for entries, array in zip(self.table._entries, self.table._arranged(values), strict=True):
            entries.set(array)

    def as_columns(self, values: np.ndarray) -> Sequence[np.ndarray]:
        return [array[:, None] for array in self.table._arranged(values)]

    def transposed(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        shape, size = self.read().shape, self.read().size
        places = np.concatenate(self.table._arranged(np.arange(size).reshape(shape)))
        return np.bincount(places, np.concatenate(columns)[:, 0], size).reshape(shape)

    @contextlib.contextmanager
    def as_input(self) -> Iterator[None]:
        """In the block, its entries count as symbols."""
        before = self.table._entries[0].may_change
        try:
            for entries in self.table._entries:
                entries.may_change = True
            yield
        finally:
            for entries in self.table._entries:
                entries.may_change = before


class ParameterHolder(Holder):
    def __init__(self, parameter: Parameter) -> None:
        self.parameter = parameter

    def symbols(self, parameters: Parameters) -> list[Symbol]:
        return parameters.symbols_of([self.parameter]) if self.parameter in parameters.shapes else []

    def read(self) -> np.ndarray:
        return self.parameter.values

    def write(self, values: np.ndarray) -> None:
        self.parameter.values[...] = values

    def as_columns(self, values: np.ndarray) -> Sequence[np.ndarray]:
        return list(values.reshape(len(values), -1).T[:, None])

    def transposed(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(columns).T.reshape(self.read().shape)


def holders_of(inputs: Any) -> dict[str, Holder | None]:
    """By name; None for the increments."""
    if not isinstance(inputs, Mapping) or not all(isinstance(name, str) and name for name in inputs):
        raise TypeError('inputs must map names to the objects in the equation, such as {"nu": nu}')
    found: dict[str, Holder | None] = {}
    for name, one in inputs.items():
        is_increments = isinstance(one, str) and one == INCREMENTS
        for earlier in found:
            if inputs[earlier] is one or (is_increments and found[earlier] is None):
                raise ValueError(f"the inputs {earlier!r} and {name!r} are the same. Name it once.")
        found[name] = None if is_increments else _holder(name, one)
    return found


def _holder(name: str, one: Any) -> Holder:
    if isinstance(one, Table):
        return TableHolder(one)
    if isinstance(one, Parameter):
        return ParameterHolder(one)
    if not isinstance(one, fd.Constant | fd.Function):
        raise TypeError(
            f"the input {name!r} must be a Firedrake Constant or Function, an sd.Table, an sd.Parameter or "
            f'"increments", not {one if isinstance(one, str) else type(one).__name__!r}. For a number, put '
            "fd.Constant(number) into the equation, and name that."
        )
    if len(one.subfunctions) > 1:
        raise TypeError(f"the input {name!r} is a Function of a mixed space. Use one Function for each of its parts.")
    return SymbolHolder(one)
