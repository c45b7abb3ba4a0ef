"""Derivatives of values at points, in NumPy. Arrays have a column for each path, or one for all."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from .._base.types import Expression, Symbol
from .._compiler.lowering import Lowering
from .._compiler.numeric import evaluate
from .._compiler.point_values import PointValues, WeightedSum
from .._mesh.patches import Patch
from .._mesh.scattered import Scattered
from .._ufl import chain_rule
from .._ufl.inputs import Inputs, is_constant, symbols_in
from .._ufl.lookup import looked_up
from .._ufl.scalars import Leaf, written_out

# By symbol, arrays (rows, paths or 1).
Columns = Mapping[Symbol, np.ndarray]
Contributions = Iterator[tuple[Symbol, np.ndarray]]


def row_count(symbol: Any) -> int:
    return len(symbol.array) if hasattr(symbol, "array") else symbol.dat.data_ro.size


class PointSlopes:
    """Of a scalar on a patch, by the symbols that are wanted. `reads` are those on which the slopes depend."""

    def __init__(self, expression: Expression, patch: Patch, is_wanted: Callable[[Any], bool]) -> None:
        slopes = chain_rule.slopes_of(written_out(expression), is_wanted) if patch.size else {}
        self._leaves, self._patch = list(slopes), patch
        self.symbols = [Leaf.of(leaf).symbol for leaf in slopes]
        scalars = [*slopes.values(), *(lookup[1] for leaf in slopes if (lookup := looked_up(leaf)))]
        self._values, self.reads = PointValues(scalars, patch), symbols_in(*scalars)
        self._matrix = functools.cache(functools.partial(_matrix_of, patch))

    def _parts(self, values: Columns) -> Iterator[tuple[Symbol, Any, np.ndarray]]:
        """Each leaf's symbol; its rows at the points, as a matrix, a number or an array of numbers; and its slope."""
        found = self._values({symbol: values[symbol] for symbol in self.reads if symbol in values})
        indices = iter(found[len(self._leaves) :])
        for leaf, symbol, slope in zip(self._leaves, self.symbols, found, strict=False):
            if looked_up(leaf):
                yield symbol, next(indices).astype(int), slope
            elif is_constant(symbol):
                yield (
                    symbol,
                    int(np.ravel_multi_index(Leaf.of(leaf).component or (0,), symbol.ufl_shape or (1,))),
                    slope,
                )
            else:
                yield symbol, self._matrix(leaf), slope

    def forward(self, values: Columns, directions: Columns) -> np.ndarray:
        total = np.zeros((self._patch.size * len(self._patch.points), 1))
        for symbol, rows, slope in self._parts(values):
            own = directions[symbol]
            total = total + slope * (own[rows, 0] if isinstance(rows, np.ndarray) else _picked(rows, own))
        return total

    def backward(self, values: Columns, weights: np.ndarray) -> Contributions:
        for symbol, rows, slope in self._parts(values):
            # Points that count for nothing may hold anything.
            weighted = np.where(weights == 0, 0, weights * slope)
            if isinstance(rows, np.ndarray):
                rows, weighted = np.broadcast_arrays(rows, weighted)
                yield symbol, np.bincount(rows.ravel(), weighted.ravel(), row_count(symbol))[:, None]
            elif isinstance(rows, int):
                (found := np.zeros((row_count(symbol), weighted.shape[1])))[rows] = weighted.sum(axis=0)
                yield symbol, found
            else:
                yield symbol, rows.T @ weighted


def _picked(rows: int | sparse.csr_array, values: np.ndarray) -> np.ndarray:
    return values[rows] if isinstance(rows, int) else rows @ values


def _matrix_of(patch: Patch, leaf: Expression) -> sparse.csr_array:
    """From a Function's rows to a leaf's values."""
    function, grid = Leaf.of(leaf).symbol, patch.grid
    inputs = Inputs(grid, [leaf])
    lowering, space = Lowering(patch, inputs, {}, exact_zeros=False), inputs.nodal(function).function_space()
    traces = lowering.graph.coefficients(lowering.components(leaf)[0], lambda node: node.op == "field")
    basis, count = grid.basis(space), patch.size * len(patch.points)
    shape = patch.size, len(patch.points), basis.size
    matrix = sparse.csr_array((count, row_count(inputs.nodal(function))))
    for node, factor in zip(traces, evaluate(list(traces.values()), patch, inputs.values), strict=True):
        assert node is not None
        _, component, derivative, side = node.data
        if isinstance(patch, Scattered):
            table = patch.table(space, derivative)[:, None]
        else:
            table = basis.table(patch.points.coordinates, derivative)
        columns = patch.nodes(space, side)[:, None] * space.block_size + component
        entries = (np.broadcast_to(one, shape).flatten() for one in (factor[:, :, None] * table, columns))
        matrix += sparse.csr_array((*entries, np.arange(count + 1) * basis.size), matrix.shape)
    if inputs.nodal(function) is function:
        return matrix
    interpolation = fd.assemble(fd.interpolate(fd.TrialFunction(function.function_space()), space), mat_type="aij")
    return matrix @ sparse.csr_array(interpolation.petscmat.getValuesCSR()[::-1], interpolation.petscmat.size)


class SumSlopes:
    """Of a result with so many rows, to which the sums add."""

    def __init__(self, sums: Sequence[WeightedSum], rows: int, is_wanted: Callable[[Any], bool]) -> None:
        parts = [(one, PointSlopes(one.expression, one.patch, is_wanted)) for one in sums]
        self._rows, self._parts = rows, [(one, slopes) for one, slopes in parts if slopes.symbols]
        maxima = [one for one, _ in self._parts if one.weights is None]
        self._maxima = {one.expression: PointValues([one.expression], one.patch) for one in maxima}
        self.symbols = list(dict.fromkeys(symbol for _, slopes in self._parts for symbol in slopes.symbols))
        self.reads = symbols_in(*self._maxima, *(symbol for _, slopes in self._parts for symbol in slopes.reads))

    def _shares(self, one: WeightedSum, values: Columns) -> np.ndarray:
        """Points that are equal to rounding share a maximum."""
        (found,) = self._maxima[one.expression](values)
        is_largest = found >= found.max(axis=0) - 1e-14 * abs(found).max(axis=0)
        return is_largest / is_largest.sum(axis=0)

    def forward(self, values: Columns, directions: Columns, width: int) -> np.ndarray:
        total = np.zeros((self._rows, width))
        for one, slopes in self._parts:
            at_points = slopes.forward(values, directions)
            if one.weights is None:
                total += (self._shares(one, values) * at_points).sum(axis=0)
            else:
                np.add.at(total, one.rows, one.weights @ at_points.reshape(one.patch.size, -1, at_points.shape[1]))
        return total

    def backward(self, values: Columns, weights: np.ndarray) -> Contributions:
        for one, slopes in self._parts:
            if one.weights is None:
                at_points = self._shares(one, values) * weights
            else:
                at_points = (one.weights.swapaxes(1, 2) @ weights[one.rows]).reshape(-1, weights.shape[1])
            yield from slopes.backward(values, at_points)
