"""Translate UFL expressions into graphs of scalar operations."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from ufl import H1, classes

from .._base.errors import UnsupportedFormError
from .._base.types import Expression
from .._mesh.patches import Patch
from .._ufl.inputs import Inputs
from .._ufl.lookup import Axis, Entries, InverseLengths, looked_up, searched
from .graph import Graph, Node, Trace, Varies

_OPERATIONS = {
    classes.Sqrt: "sqrt", classes.Exp: "exp", classes.Ln: "log", classes.Erf: "erf",
    classes.Sin: "sin", classes.Cos: "cos", classes.Tan: "tan", classes.Atan2: "atan2",
    classes.Asin: "asin", classes.Acos: "acos", classes.Atan: "atan",
    classes.Sinh: "sinh", classes.Cosh: "cosh", classes.Tanh: "tanh",
    classes.MinValue: "min",
    classes.LT: "<", classes.LE: "<=", classes.GT: ">", classes.GE: ">=", classes.EQ: "==", classes.NE: "!=",
    classes.AndCondition: "and", classes.OrCondition: "or", classes.NotCondition: "not",
}  # fmt: skip
_CELL_SIZES = (
    classes.CellVolume, classes.FacetArea, classes.CellDiameter, classes.Circumradius,
    classes.MinCellEdgeLength, classes.MaxCellEdgeLength,
)  # fmt: skip
_SINGLE_VALUED = (classes.SpatialCoordinate, classes.FacetArea)

Component = tuple[int, ...]
Indices = Mapping[int, int]


class Lowering:
    """Lowers expanded expressions on one patch. `varying` says which symbols change during a run."""

    def __init__(self, patch: Patch, inputs: Inputs, varying: Mapping[Any, Varies], *, exact_zeros: bool) -> None:
        self.graph = Graph()
        self._patch, self._inputs, self._varying = patch, inputs, varying
        # Only a patch that is evaluated whole may drop the geometry that is zero on it.
        self._exact_zeros = exact_zeros
        self._dim = patch.grid.dim
        self._done: dict[tuple[Any, ...], tuple[Node, Any]] = {}

    def components(self, expression: Expression) -> list[Node]:
        try:
            return [self._lower(expression, component, {}, None) for component in np.ndindex(expression.ufl_shape)]
        except RecursionError:
            raise UnsupportedFormError("an expression is nested too deeply") from None

    def _lower(self, o: Expression, component: Component, indices: Indices, side: int | None) -> Node:
        free = () if isinstance(o, classes.Condition) else o.ufl_free_indices
        key = (id(o), component, side, *(indices[index] for index in free))
        if key not in self._done:
            # The expression is stored too, so that its id stays taken.
            self._done[key] = self._translate(o, component, indices, side), o
        return self._done[key][0]

    def _translate(self, o: Expression, component: Component, indices: Indices, side: int | None) -> Node:
        graph = self.graph
        if o._ufl_is_terminal_ or isinstance(o, classes.Grad):
            return self._terminal(o, component, side)
        first, last = o.ufl_operands[0], o.ufl_operands[-1]
        if isinstance(o, classes.Indexed):
            fixed = tuple(int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in last)
            return self._lower(first, fixed, indices, side)
        if isinstance(o, classes.ComponentTensor):
            bound = {index.count(): value for index, value in zip(last, component, strict=True)}
            return self._lower(first, (), {**indices, **bound}, side)
        if isinstance(o, classes.IndexSum):
            choices = ({**indices, o.index().count(): value} for value in range(o.dimension()))
            return graph.sum(self._lower(first, component, choice, side) for choice in choices)
        if isinstance(o, classes.ListTensor):
            return self._lower(o.ufl_operands[component[0]], component[1:], indices, side)
        if isinstance(o, classes.Restricted):
            if self._patch.sides == 1:
                raise ValueError("('+') and ('-') belong in integrals over interior facets, dS")
            return self._lower(first, component, indices, "+-".index(o.side()))
        if isinstance(o, classes.Variable | classes.Conj | classes.Real):
            return self._lower(first, component, indices, side)
        if lookup := looked_up(o):
            return self._entry(lookup[0], self._lower(lookup[1], (), indices, side))
        if (search := searched(o)) and (x := self._lower(search[1], (), indices, side)).varies == Varies.WITH_PATH:
            return self._searched(search[0], x)
        if isinstance(o, classes.Conditional):
            branches = (self._lower(branch, component, indices, side) for branch in o.ufl_operands[1:])
            return graph.where(self._lower(first, (), indices, side), *branches)
        combine: Any = {
            classes.Sum: graph.add,
            classes.Product: graph.multiply,
            classes.Division: graph.divide,
            classes.Power: graph.power,
            classes.Abs: graph.absolute,
            classes.MaxValue: graph.maximum,
        }.get(type(o))
        if type(o) in _OPERATIONS:
            combine = functools.partial(graph.apply, _OPERATIONS[type(o)])
        if combine is None:
            raise UnsupportedFormError(f"it has no kernel for UFL's {type(o).__name__}")
        return combine(*(self._lower(operand, component, indices, side) for operand in o.ufl_operands))

    def _entry(self, array: Entries, index: Node) -> Node:
        """Each path's own entry costs a gather, so those of an evenly spaced axis are worked out."""
        graph, number, is_own = self.graph, self.graph.number, index.varies == Varies.WITH_PATH
        if is_own and isinstance(array, Axis) and array.even:
            steps = self._clipped(graph.add(index, number(-1)), array.even[0] - 1)
            return graph.add(number(array.array[0]), graph.multiply(number(array.even[1]), steps))
        if is_own and isinstance(array, InverseLengths) and array.is_even:
            ends = graph.apply(">", index, graph.zero), graph.apply("<", index, number(len(array.array) - 1))
            return graph.where(graph.apply("and", *ends), number(array.array[1:-1].mean()), graph.zero)
        return graph.apply("entry", graph.leaf("array", array), index)

    def _clipped(self, node: Node, last: int) -> Node:
        return self.graph.apply("min", self.graph.apply("max", node, self.graph.zero), self.graph.number(last))

    def _searched(self, axis: Axis, x: Node) -> Node:
        """The same result in fewer steps, since each costs a gather and waits for the one before."""
        graph, number, entry = self.graph, self.graph.number, self._entry
        if axis.even:
            # A point of the axis must not fall into the interval before it by rounding.
            (count, spacing), slack = axis.even, 8 * np.spacing(abs(axis.array).max())
            place = graph.multiply(number(1 / spacing), graph.add(x, number(spacing + slack - axis.array[0])))
            return graph.apply("floor", self._clipped(place, count))
        buckets = axis.buckets
        place = graph.multiply(number(buckets.scale), graph.add(x, number(-buckets.first)))
        found = entry(buckets.least, self._clipped(place, len(buckets.least.array) - 1))
        for bit in reversed(range(buckets.bisections)):
            further = graph.add(found, number(2**bit))
            found = graph.where(graph.apply(">=", x, entry(buckets.starts, further)), further, found)
        # At the last point and beyond, the plain search runs through all its repeats.
        return graph.where(graph.apply(">=", x, number(axis.array[-1])), number(len(axis.array) - 1), found)

    def _terminal(self, o: Expression, component: Component, side: int | None) -> Node:
        graph = self.graph
        while not o._ufl_is_terminal_:
            if isinstance(o, classes.Restricted):
                side = "+-".index(o.side())
            elif not isinstance(o, classes.Grad):
                raise UnsupportedFormError(f"it cannot differentiate UFL's {type(o).__name__}")
            o = o.ufl_operands[0]
        rank = len(o.ufl_shape)
        directions = component[rank:]
        flat = int(np.ravel_multi_index(component[:rank], o.ufl_shape)) if rank else 0
        if isinstance(o, classes.Zero):
            return graph.zero
        if isinstance(o, classes.RealValue):
            return graph.number(o.value())
        if isinstance(o, classes.Identity):
            return graph.number(component[0] == component[1])
        if isinstance(o, fd.Constant) or (isinstance(o, fd.Function) and o.ufl_element().family() == "Real"):
            return graph.zero if directions else graph.leaf("constant", (o, flat), self._varying.get(o, Varies.NEVER))
        if side is None and self._patch.sides == 2 and (directions or not self._is_single_valued(o)):
            kind = "gradient" if directions else "Function" if isinstance(o, fd.Function) else type(o).__name__
            raise ValueError(f"a discontinuous {kind} must be restricted in dS: use ('+'), ('-'), avg or jump")
        if isinstance(o, classes.FormArgument):
            return self._function(o, flat, directions, side or 0)
        return self._geometry(o, flat, directions, side or 0)

    @staticmethod
    def _is_single_valued(o: Expression) -> bool:
        is_continuous = isinstance(o, classes.Coefficient) and o.ufl_element() in H1
        return is_continuous or isinstance(o, _SINGLE_VALUED)

    def _geometry(self, o: Expression, component: int, directions: Component, side: int) -> Node:
        graph = self.graph
        if isinstance(o, classes.FacetNormal | classes.FacetArea) and not self._patch.on_facets:
            raise ValueError(f"{type(o).__name__} exists only in integrals over facets")
        if isinstance(o, classes.SpatialCoordinate) and not directions:
            return graph.leaf("geometry", ("position", component, side))
        if isinstance(o, classes.FacetNormal) and not directions:
            if self._exact_zeros and not self._patch.normal[..., component].any():
                return graph.zero
            return graph.multiply(graph.number(1 - 2 * side), graph.leaf("geometry", ("normal", component, 0)))
        if isinstance(o, _CELL_SIZES) and not directions:
            return graph.leaf("geometry", (type(o).__name__, 0, side))
        raise UnsupportedFormError(f"it has no kernel for UFL's {type(o).__name__}")

    def _function(self, o: Expression, component: int, directions: Component, side: int) -> Node:
        """A physical derivative, by the chain rule from reference derivatives."""
        graph = self.graph
        is_test = isinstance(o, classes.Argument)
        symbol = o if is_test else self._inputs.nodal(o)
        if len(directions) > 1 and not self._patch.grid.is_affine:
            raise UnsupportedFormError("it takes second derivatives on affine cells only")
        degree = self._patch.grid.basis(symbol.function_space()).degree
        terms = []
        for axes in itertools.product(range(self._dim), repeat=len(directions)):
            derivative = tuple(axes.count(axis) for axis in range(self._dim))
            if (max if self._patch.grid.cell.is_tensor else sum)(derivative) > degree:
                continue
            varies = Varies.WITH_PATH if is_test else self._varying.get(o, Varies.NEVER)
            term = graph.leaf("test" if is_test else "field", Trace(symbol, component, derivative, side), varies)
            for axis, direction in zip(axes, directions, strict=True):
                is_zero = self._exact_zeros and not self._patch.inverse_jacobian(side)[..., axis, direction].any()
                slope = graph.zero if is_zero else graph.leaf("geometry", ("inverse", (axis, direction), side))
                term = graph.multiply(slope, term)
            terms.append(term)
        return graph.sum(terms)
