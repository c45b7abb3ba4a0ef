"""Evaluate graphs and UFL expressions with NumPy. Nothing is compiled, so set-up stays quick."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.errors import UnsupportedFormError
from .._base.types import Expression, Form
from .._mesh.cells import Points
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._mesh.scattered import Scattered
from .._ufl.expanding import expanded
from .._ufl.inputs import Inputs, has_macro_element
from .._ufl.nans import keeping_nan
from .graph import Node, ordered
from .lowering import Lowering

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "entry": lambda array, index: array[0, index.astype(int)],
    "min": np.fmin, "max": np.fmax, "pow": np.power, "erf": special.erf,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
    "jv": special.jv, "yv": special.yv, "iv": special.iv, "kv": special.kv,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not,
}  # fmt: skip

# Firedrake interpolates at this degree what has no graph, such as a Bessel function.
_STAND_IN_DEGREE = {1: 10, 2: 6, 3: 4}
_SWEPT_AT_A_TIME = 2**11


def evaluate(roots: Sequence[Node], patch: Patch, values: Mapping[Any, np.ndarray]) -> list[np.ndarray]:
    """Arrays that broadcast to (entities, points)."""
    if patch.alike and depends_on_shape_alone(roots):
        return [patch.of_each(found) for found in evaluate_on_each(roots, patch.alike[0], values)]
    return evaluate_on_each(roots, patch, values)


def evaluate_on_each(roots: Sequence[Node], patch: Patch, values: Mapping[Any, np.ndarray]) -> list[np.ndarray]:
    """The same, entity by entity. The values may have further axes in front, which the results then have too."""
    nodes = list(ordered(roots))
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    results: dict[Node, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.args:
                function = _FUNCTIONS.get(node.op) or getattr(np, node.op)
                results[node] = function(*(results[arg] for arg in node.args))
            else:
                results[node] = np.atleast_2d(_leaf(node, patch, values))
            for arg in node.args:
                uses[arg] -= 1
                if not uses[arg]:
                    del results[arg]
    return [results[root].astype(float, copy=False) for root in roots]


def depends_on_shape_alone(roots: Iterable[Node]) -> bool:
    """Whether they are the same on cells or facets that differ by a translation."""
    return not any(
        node.op in ("field", "random") or (node.op == "geometry" and node.data[0] == "position")
        for node in ordered(roots)
    )


def _leaf(node: Node, patch: Patch, values: Mapping[Any, np.ndarray]) -> Any:
    if node.op == "number":
        return node.data
    if node.op == "constant":
        return values[node.data[0]][node.data[1]]
    if node.op == "array":
        return node.data.array
    if node.op == "random":
        return np.random.default_rng(node.data[0]).uniform(1, 2, (patch.size, len(patch.points)) if node.data[1] else 1)
    if node.op == "basis" and isinstance(patch, Scattered):
        return patch.table(node.data[0].function_space(), node.data[1])
    if node.op == "field":
        symbol, component, derivative, side = node.data
        return patch.field(symbol.function_space(), values[symbol][..., component], derivative, side)
    return _geometry(patch, *node.data)


def _geometry(patch: Patch, name: str, component: Any, side: int) -> np.ndarray:
    grid = patch.grid
    match name:
        case "weight":
            return patch.points.weights[None, :]
        case "density":
            return patch.density
        case "position":
            return patch.field(grid.coordinate_space, grid.coordinates[:, component], None, side)
        case "normal":
            return patch.normal[..., component]
        case "inverse":
            return patch.inverse_jacobian(side)[:, :, component[0], component[1]]
        case "CellVolume":
            return patch.cell_volume(side)
        case "FacetArea":
            return patch.facet_area()
        case "CellDiameter":
            return grid.diameters[patch.cells[:, side], None]
    corners = grid.corners[patch.cells[:, side]]
    if name == "Circumradius":
        if corners.shape[1] != grid.dim + 1:
            raise ValueError("Circumradius exists on simplices only; use CellDiameter")
        edges = corners[:, 1:] - corners[:, :1]
        return np.linalg.norm(np.linalg.solve(edges, (edges**2).sum(axis=2, keepdims=True) / 2), axis=1)
    lengths = np.linalg.norm(np.diff(corners[:, grid.cell.edges], axis=2), axis=3)
    return lengths.min(axis=1) if name == "MinCellEdgeLength" else lengths.max(axis=1)


def _within_cells(expression: Expression) -> list[Expression]:
    """The largest parts that Firedrake can interpolate, since they need no facet."""
    on_facets: set[Any] = set()
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.GeometricFacetQuantity | classes.Restricted) or on_facets & set(node.ufl_operands):
            on_facets.add(node)
    parts: dict[Any, bool] = {}
    stack = [expression]
    while stack:
        node = stack.pop()
        if isinstance(node, classes.ConstantValue | classes.MultiIndex) or node in parts:
            continue
        parts[node] = not (node in on_facets or isinstance(node, classes.Condition) or node.ufl_free_indices)
        stack += () if parts[node] else node.ufl_operands
    return [node for node, is_whole in parts.items() if is_whole]


def _has_graph(grid: Grid, expression: Expression) -> bool:
    patch = Patch.on_cells(grid, grid.cell.lattice(1), None)
    try:
        Lowering(patch, Inputs(grid, [expression]), {}, exact_zeros=False).components(expression)
    except UnsupportedFormError:
        return False
    return True


class Sampler:
    """An expression at the same reference points in each local cell, or in the chosen ones; or on a patch.

    What has no graph is interpolated by Firedrake. With `keeps_moments`, macro elements are projected
    instead, by a rule of that degree.
    """

    def __init__(
        self,
        grid: Grid,
        expression: Any,
        points: Points | Patch,
        cells: np.ndarray | None = None,
        *,
        keeps_moments: int | None = None,
    ) -> None:
        self._rule = keeps_moments if has_macro_element(ufl.as_ufl(expression)) else None
        self.patch = points if isinstance(points, Patch) else Patch.on_cells(grid, points, cells)
        self.expression = ufl.as_ufl(expression)
        self._stand_ins: dict[Any, Any] = {}
        try:
            self._lower(expanded(self.expression))
        except UnsupportedFormError:
            whole, degree = expanded(self.expression), _STAND_IN_DEGREE[grid.dim]
            parts = [part for part in _within_cells(whole) if not _has_graph(grid, part)]
            self._stand_ins = {part: fd.Function(grid.space(degree, part.ufl_shape)) for part in parts}
            self._lower(ufl.replace(whole, self._stand_ins))

    def _lower(self, expression: Expression) -> None:
        self._inputs = Inputs(self.patch.grid, [expression])
        self.roots = Lowering(self.patch, self._inputs, {}, exact_zeros=False).components(expression)

    def at(self, points: Points, chosen: Any = slice(None)) -> Sampler:
        """The same expression at other points, on all of the same entities or on some."""
        old = self.patch
        return self.on(Patch(old.grid, old.cells[chosen], old.frames[chosen], points, old.on_facets))

    def on(self, patch: Patch) -> Sampler:
        """The same expression on another patch of the same kind."""
        moved = copy.copy(self)
        moved.patch = patch
        return moved

    def chunks(self) -> Iterator[tuple[Patch, np.ndarray]]:
        """Arrays (cells, points, *shape), from the present values of Functions and Constants. Collective."""
        for part, function in self._stand_ins.items():
            if self._rule is None:
                keeping_nan(function.interpolate, part)(part)
            else:
                degree = self._rule + _STAND_IN_DEGREE[self.patch.grid.dim]
                function.project(part, form_compiler_parameters={"quadrature_degree": degree})
        self._inputs.refresh()
        for patch in self.patch.chunks(len(self.patch.points) * len(self.roots)):
            shape = (patch.size, len(patch.points))
            parts = [np.broadcast_to(part, shape) for part in evaluate(self.roots, patch, self._inputs.values)]
            yield patch, np.stack(parts, axis=-1).reshape(*shape, *self.expression.ufl_shape)

    def values(self) -> np.ndarray:
        return np.concatenate([values for _, values in self.chunks()])

    def extremes(self, nodes: Sequence[Node], swept: Mapping[Any, np.ndarray]) -> np.ndarray:
        """An array (2, cases, nodes) with the greatest of -node and of node on a small patch, where NaN counts as 0.

        `swept` gives some scalar Constants a value for each case. Collective.
        """
        self._inputs.refresh()
        count = len(next(iter(swept.values())))
        found, length = np.empty((2, count, len(nodes))), _SWEPT_AT_A_TIME // len(self.patch.points) + 1
        for first in range(0, count, length):
            some = slice(first, first + length)
            values = self._inputs.values | {symbol: own[None, some, None, None] for symbol, own in swept.items()}
            for place, part in enumerate(evaluate(nodes, self.patch, values)):
                part = np.where(np.isnan(part), 0, part)
                found[0, some, place] = -part.min(axis=(-2, -1), initial=np.inf)
                found[1, some, place] = part.max(axis=(-2, -1), initial=-np.inf)
        return found

    def without_cancelling(self) -> Sampler:
        """The same with the absolute value of each term, which is the size against which rounding is small."""
        sizes: dict[Node, Node] = {}
        for node in ordered(self.roots):
            own = {"add": (0, 1), "multiply": (0, 1), "divide": (0,), "where": (1, 2)}.get(node.op, ())
            args = tuple(sizes[arg] if place in own else arg for place, arg in enumerate(node.args))
            sizes[node] = Node("abs", (Node(node.op, args, node.data, node.varies),), None, node.varies)
        other = copy.copy(self)
        other.roots = [sizes[root] for root in self.roots]
        return other


def integrate(grid: Grid, functional: Form) -> float:
    """Each of its integrals names a quadrature degree. Collective."""
    total = 0.0
    for part in functional.integrals():
        rule = part.metadata()["quadrature_degree"]
        whole = Patch.of_integral(grid, part.integral_type(), part.subdomain_id(), rule, disjoint=True)
        total += sum(
            (patch.weights() * values).sum() for patch, values in Sampler(grid, part.integrand(), whole).chunks()
        )
    return float(grid.comm.allreduce(total))
