"""Scalars at the points of a patch, in NumPy, for one path or for a block of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

from .._base.types import Expression, Symbol
from .._mesh.patches import Patch
from .._ufl.expanding import expanded
from .._ufl.inputs import Inputs, is_constant
from .graph import Node
from .lowering import Component, Indices, Lowering
from .numeric import evaluate, evaluate_on_each

_BESSEL = {classes.BesselJ: "jv", classes.BesselY: "yv", classes.BesselI: "iv", classes.BesselK: "kv"}


class WeightedSum(NamedTuple):
    """Each entity adds its `weights` (entities or 1, nodes, points) times a scalar's values to its `rows` (entities,
    nodes) of a result. Without weights, the result is the scalar's largest value."""

    expression: Expression
    patch: Patch
    rows: np.ndarray
    weights: np.ndarray | None


class _WithBessel(Lowering):
    def _translate(self, o: Expression, component: Component, indices: Indices, side: int | None) -> Node:
        if type(o) not in _BESSEL:
            return super()._translate(o, component, indices, side)
        return self.graph.apply(_BESSEL[type(o)], *(self._lower(one, (), indices, side) for one in o.ufl_operands))


class PointValues:
    """Unlike a `Sampler`, it interpolates nothing, and raises `UnsupportedFormError` instead."""

    def __init__(self, scalars: Sequence[Expression], patch: Patch) -> None:
        self._patch, self._inputs = patch, Inputs(patch.grid, scalars)
        lowering = _WithBessel(patch, self._inputs, {}, exact_zeros=False)
        # The lowering knows expressions by their ids, and keeps them alive.
        self._roots = [lowering.components(expanded(scalar))[0] for scalar in scalars]

    def __call__(self, columns: Mapping[Symbol, np.ndarray] | None = None) -> list[np.ndarray]:
        """Arrays (entities x points, paths or 1). Symbols with no `columns` (rows, paths) are read from Firedrake."""
        self._inputs.refresh()
        values: dict[Any, np.ndarray] = dict(self._inputs.values)
        for symbol, own in (columns or {}).items():
            if is_constant(symbol):
                values[symbol] = own[:, :, None, None]
            else:
                values[symbol] = own.T.reshape(own.shape[1], -1, symbol.function_space().block_size)
        shape = self._patch.size, len(self._patch.points)
        found = (evaluate_on_each if columns else evaluate)(self._roots, self._patch, values)
        return [
            np.broadcast_to(one, (*one.shape[:-2], *shape)).reshape(-1, max(shape[0] * shape[1], 1)).T for one in found
        ]
