"""The derivatives of an op that takes values at points: a sample, s.at or s.max. They need Python."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.native import Call
from .._compiler.block import Block
from .._compiler.point_values import WeightedSum
from .._program.ops import Native, Op
from .._program.variables import Array, Var
from .._ufl.inputs import symbols_in
from .data import Data
from .points import SumSlopes
from .variables import Variables


@dataclass(frozen=True, eq=False)
class Weigh(Op):
    """Stands for target = the sums, which is worked out elsewhere. Only its derivatives are bound."""

    target: Var
    sums: Sequence[WeightedSum]

    def reads(self) -> Sequence[Var]:
        return symbols_in(*(one.expression for one in self.sums))

    def writes(self) -> Sequence[Var]:
        return [self.target]


class Weighing:
    """`moved` are the active variables that the op reads, but for data."""

    def __init__(self, op: Weigh, active: Collection[Var], variables: Variables, data: Data) -> None:
        self._op, self._variables, self._data = op, variables, data
        self._slopes = SumSlopes(op.sums, op.target.rows if isinstance(op.target, Array) else 1, active.__contains__)
        self._reads = list(filter(variables.is_of_each_path, self._slopes.reads))
        self.moved = list(filter(variables.moves, self._slopes.symbols))

    def tangent(self) -> Op:
        def bind(block: Block, out: np.ndarray, *vectors: np.ndarray) -> Call:
            def call() -> None:
                columns = [_columns(block, vector) for vector in vectors]
                values = dict(zip(self._reads, columns, strict=False))
                directions = self._data.directions | dict(zip(self.moved, columns[len(values) :], strict=True))
                with np.errstate(all="ignore"):
                    block.write(self._slopes.forward(values, directions, block.width), out)

            return call

        tangent = self._variables.tangent
        return Native("values at points", bind, [tangent(self._op.target)], [*self._reads, *map(tangent, self.moved)])

    def adjoint(self) -> Op:
        """It adds to the adjoints of all that are `moved`."""

        def bind(block: Block, *vectors: np.ndarray) -> Call:
            outs, (weights, *read) = dict(zip(self.moved, vectors, strict=False)), vectors[len(self.moved) :]
            scratch = {symbol: np.zeros_like(out) for symbol, out in outs.items()}

            def call() -> None:
                values = {symbol: _columns(block, one) for symbol, one in zip(self._reads, read, strict=True)}
                with np.errstate(all="ignore"):
                    for symbol, found in self._slopes.backward(values, block.as_columns(weights)):
                        if symbol in outs:
                            block.write(found, scratch[symbol])
                            outs[symbol] += scratch[symbol]
                        else:
                            self._data.add([(symbol, found)])

            return call

        adjoint = self._variables.adjoint
        return Native(
            "values at points", bind, list(map(adjoint, self.moved)), [adjoint(self._op.target), *self._reads]
        )


def _columns(block: Block, vector: np.ndarray) -> np.ndarray:
    return vector[:, None] if vector.ndim == 1 else block.as_columns(vector)
