"""An array on the tape of `firedrake.adjoint`, whose own arrays can only be indexed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from pyadjoint import AdjFloat, Block, OverloadedType, annotate_tape, get_working_tape

# By each operand in turn.
_SLOPES: dict[Any, Sequence[Callable[..., Any]]] = {
    np.add: [lambda a, b: 1, lambda a, b: 1],
    np.subtract: [lambda a, b: 1, lambda a, b: -1],
    np.multiply: [lambda a, b: b, lambda a, b: a],
    np.divide: [lambda a, b: 1 / b, lambda a, b: -a / b**2],
    np.power: [lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)],
    np.negative: [lambda a: -1],
    np.absolute: [np.sign],
    np.square: [lambda a: 2 * a],
    np.sqrt: [lambda a: 0.5 / np.sqrt(a)],
    np.exp: [np.exp],
    np.log: [np.reciprocal],
}
_SUPPORTED = (
    "While firedrake.adjoint records, a Model's outputs take indexing, sum, mean, arithmetic, exp, log and sqrt"
)


def _reflected(ufunc: Any) -> Callable[[Any, Any], Any]:
    """NumPy would ask an `AdjFloat` on the left first, which would turn itself into a plain number."""
    return lambda self, other: self.__array_ufunc__(ufunc, "__call__", other, self)


class TapedArray(OverloadedType, NDArrayOperatorsMixin):
    """Whatever has no dimensions left is an `AdjFloat`. `np.asarray` gives the values, off the tape."""

    __radd__, __rsub__, __rmul__ = map(_reflected, (np.add, np.subtract, np.multiply))
    __rtruediv__, __rpow__ = map(_reflected, (np.divide, np.power))

    def __init__(self, values: np.ndarray) -> None:
        super().__init__()
        self._values, self.shape, self.ndim, self.size = values, values.shape, values.ndim, values.size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._values, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"TapedArray({self._values})"

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        def transposed(weights: np.ndarray) -> np.ndarray:
            np.add.at(found := np.zeros(self.shape), index, weights)
            return found

        return _linear(self, lambda values: values[index], transposed)

    def sum(self, axis: Any = None) -> Any:
        def transposed(weights: np.ndarray) -> np.ndarray:
            return np.zeros(self.shape) + (weights if axis is None else np.expand_dims(weights, axis))

        return _linear(self, lambda values: values.sum(axis), transposed)

    def mean(self, axis: Any = None) -> Any:
        total = self.sum(axis)
        return total * (getattr(total, "size", 1) / self.size)

    def __array_function__(self, function: Any, _: Any, operands: Any, keywords: Any) -> Any:
        if function not in (np.sum, np.mean):
            raise TypeError(f"{_SUPPORTED}, but not {function.__name__}")
        return getattr(self, function.__name__)(*operands[1:], **keywords)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **keywords: Any) -> Any:
        # An operator such as += gives a new array.
        if (
            ufunc not in _SLOPES
            or method != "__call__"
            or any(one is not self for one in keywords.pop("out", ()))
            or keywords
        ):
            raise TypeError(f"{_SUPPORTED}, but not {ufunc.__name__} in this form")

        def times_slope(values: list[Any], place: int, factor: Any) -> np.ndarray:
            return np.broadcast_to(_SLOPES[ufunc][place](*values) * factor, np.broadcast_shapes(*map(np.shape, values)))

        def transposed(values: list[Any], place: int, weights: Any) -> np.ndarray:
            found, shape = times_slope(values, place, weights), np.shape(values[place])
            found = found.sum(axis=tuple(range(found.ndim - len(shape))))
            return found.sum(axis=tuple(axis for axis, length in enumerate(shape) if length == 1), keepdims=True)

        return _applied(_Operation(ufunc, times_slope, transposed), operands)

    def _ad_create_checkpoint(self) -> np.ndarray:
        return self._values

    def _ad_restore_at_checkpoint(self, checkpoint: np.ndarray) -> np.ndarray:
        return checkpoint


class _Operation(NamedTuple):
    """The last two take the operands' values, the place of one, and its direction or the result's weights."""

    value: Callable[..., Any]
    tangent: Callable[[list[Any], int, Any], Any]
    transposed: Callable[[list[Any], int, Any], Any]


def _linear(array: TapedArray, apply: Callable[[Any], Any], transposed: Callable[[Any], Any]) -> Any:
    return _applied(_Operation(apply, lambda *given: apply(given[2]), lambda *given: transposed(given[2])), [array])


def _plain(values: Any) -> Any:
    return np.array(values, dtype=float) if np.ndim(values) else float(values)


def _applied(operation: _Operation, operands: Sequence[Any]) -> Any:
    found = operation.value(*(np.asarray(one, dtype=float) for one in operands))
    result = TapedArray(np.asarray(found)) if np.ndim(found) else AdjFloat(found)
    if annotate_tape():
        get_working_tape().add_block(block := _OperationBlock(operation, operands))
        block.add_output(result.create_block_variable())
    return result


class _OperationBlock(Block):
    def __init__(self, operation: _Operation, operands: Sequence[Any]) -> None:
        super().__init__()
        self._operation, self._operands = operation, [np.array(one, dtype=float) for one in operands]
        self._places = [place for place, one in enumerate(operands) if isinstance(one, OverloadedType)]
        for place in self._places:
            self.add_dependency(operands[place])

    def _values(self, inputs: Sequence[Any]) -> list[Any]:
        present = dict(zip(self._places, inputs, strict=True))
        return [np.asarray(present.get(place, one), dtype=float) for place, one in enumerate(self._operands)]

    def recompute_component(self, inputs: Any, block_variable: Any, index: int, prepared: Any) -> Any:
        found = self._operation.value(*self._values(inputs))
        return found if np.ndim(found) else AdjFloat(found)

    def evaluate_adj_component(
        self, inputs: Any, weights: Any, block_variable: Any, index: int, prepared: Any = None
    ) -> Any:
        return _plain(self._operation.transposed(self._values(inputs), self._places[index], _plain(weights[0])))

    def evaluate_tlm_component(
        self, inputs: Any, directions: Any, block_variable: Any, index: int, prepared: Any = None
    ) -> Any:
        pairs = ((place, one) for place, one in zip(self._places, directions, strict=True) if one is not None)
        return _plain(sum(self._operation.tangent(self._values(inputs), place, _plain(one)) for place, one in pairs))
