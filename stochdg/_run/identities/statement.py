"""Marks of what the user has stated: the UFL that the functions returned, the data in it, and the mesh.

Nothing that the set-up decides goes into them, and no rank's share of the mesh shows in them. All is collective over
the mesh. Stored files hold these marks, so a change to any of them needs a new format version.
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from ufl import classes

from ..._base.types import Field
from ..._compiler.numeric import Sampler
from ..._mesh import internals
from ..._mesh.domains.building import FIRST_COMBINATION_MARKER
from ..._mesh.domains.domain import tag_names
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._random.wiener import FourierWiener, QWiener
from ..._ufl.algebra import replaced
from ..._ufl.inputs import current_values, is_constant
from ..._ufl.lookup import Entries
from ..._ufl.structure import Meaning, digest, element_label, same_as, structure
from ..problem import Problem
from .marks import Mark, agree, array_mark, scrambled, sketch

# Their functions have values at the nodes alone.
_POINTWISE_FAMILIES = ("Quadrature", "Boundary Quadrature", "HDiv Trace")


def stated_equation(problem: Problem) -> list[Any]:
    """The fields' order is that of their values."""
    return [problem.system, list(problem.shapes.items()), problem.method.space.numerical_flux]


def mark_of(problem: Problem, stated: Any, *, with_inputs: bool = True) -> Mark:
    """Of any of the user's arguments, once the problem has read it. Inputs are the user's Functions and Constants."""
    return Statement(problem, stated).mark(with_inputs=with_inputs)


class Statement:
    """One argument of the user's, as the problem has read it. `inputs` are the user's Functions and Constants in it."""

    def __init__(self, problem: Problem, stated: Any) -> None:
        self._stated, self._grid, self._returned = stated, problem.grid, problem.ldg.symbols.returned
        self._names = tag_names(problem.grid.mesh)
        self._of_symbols, self._of_objects = _symbols(problem), self._objects(problem)
        # By their ids: the Functions, Constants and arrays that it holds, and each one's place among the distinct ones.
        self._data: dict[int, Any] = {}
        self._places: dict[int, int] = {}
        self._outline = structure(stated, self._meaning)
        mesh_data = vars(problem.grid.mesh).get("_stochdg_data", {})
        fixed = set(map(id, [*problem.ldg.symbols._indicators.values(), *mesh_data.values()]))
        self.inputs = [one for key, one in self._data.items() if key not in fixed and not isinstance(one, np.ndarray)]

    def mark(self, *, with_inputs: bool = True) -> Mark:
        """For the present values."""
        skipped = set() if with_inputs else set(map(id, self.inputs))
        data = [one for key, one in self._data.items() if key not in skipped]
        if not data:
            return self._outline, []
        # Reading a Function is collective, so the ranks need one order.
        data.sort(key=lambda one: one.count() if isinstance(one, fd.Function) else -1)
        marks = {id(one): _data_mark(self._grid, one) for one in data}
        distinct: list[Mark] = []
        self._places = {}
        for key in sorted(marks, key=marks.__getitem__):
            if not (distinct and agree(distinct[-1], marks[key])):
                distinct.append(marks[key])
            self._places[key] = len(distinct)
        outline = digest(structure(self._stated, self._meaning), *(kind for kind, _ in distinct))
        return outline, [number for _, numbers in distinct for number in numbers]

    def _objects(self, problem: Problem) -> dict[int, Meaning]:
        """By their ids, those whose own attributes do not say what they are."""
        symbols, found = problem.ldg.symbols, {}
        for field in problem.system.fields.values():
            by_number = {self._names.facets.get(str(tag), tag): one for tag, one in field.boundary.items()}
            found[id(field.boundary)] = same_as(by_number)
        processes = zip((process._in_space for process in symbols.processes), symbols.expansions, strict=True)
        for wiener, expansion in [
            *processes,
            *((draw.field.distribution, draw.expansion) for draw in symbols.all_draws),
        ]:
            if isinstance(wiener, QWiener):
                found[id(wiener)] = Meaning("QWiener", [expansion.stated])
            elif isinstance(wiener, FourierWiener):
                found[id(wiener)] = Meaning("FourierWiener", [expansion.stated.view(_Rounded)])
        return found

    def _meaning(self, node: Any) -> Meaning | None:
        if isinstance(node, classes.Expr) and node in self._of_symbols:
            return self._of_symbols[node]
        if isinstance(node, fd.Function | fd.Constant | _Rounded) and not isinstance(node, Entries):
            self._data[id(node)] = node
            return Meaning(f"data {self._places[id(node)]}") if id(node) in self._places else None
        if isinstance(node, classes.Integral):
            names, tag = (
                self._names.cells if node.integral_type() == "cell" else self._names.facets,
                node.subdomain_id(),
            )
            return Meaning(node.integral_type(), [names.get(tag, tag), node.metadata(), node.integrand()])
        if callable(node) and (calls := self._returned.calls(node)):
            values = [call.value for call in calls]
            if len(values) > 1:
                # One function may serve several terms.
                values = list({structure(value, self._meaning): value for value in values}.values())
            return same_as(values[0]) if len(values) == 1 else Meaning("in turn", values)
        return self._of_objects.get(id(node))


class _Rounded(np.ndarray):
    """An array that may differ by rounding."""


def _symbols(problem: Problem) -> dict[Any, Meaning]:
    """What each of the run's own symbols stands for."""
    symbols = problem.ldg.symbols
    found = {symbols.t: Meaning("t"), symbols.k: Meaning("k"), symbols.behind: Meaning("behind")}
    for one in symbols.unknowns:
        found |= {one.u: Meaning("value", [one.label]), one.v: Meaning("gradient", [one.label])}
    found |= {flux: Meaning("flux", [one.label]) for one, flux in symbols.fluxes.items()}
    for quantity, channels in symbols.channels.items():
        found |= {channel.symbol: Meaning(f"modes of the {quantity}", [channel.term]) for channel in channels}
        found |= {one: Meaning(f"{quantity} of W", [term]) for term, one in enumerate(symbols.process(quantity))}
    for place, draw in enumerate(symbols.all_draws):
        field = draw.field
        meaning = Meaning("RandomField", [place, field.distribution, field.per_path, field.seed, *(field.given or ())])
        found |= {draw.symbol: Meaning("modes", [meaning.parts]), draw.expression: meaning}
    found |= {one: Meaning("Parameter", [place]) for place, one in enumerate(symbols.parameters.symbols.values())}
    found |= {one: Meaning("reduction", [of, symbols.points.get(one)]) for one, of in symbols.reductions.items()}
    found |= {one: Meaning("time integral", [of.rate]) for one, of in symbols.time_integrals.items()}
    found |= {one: Meaning("delta", np.frombuffer(point).tolist()) for point, one in symbols._delta_at.items()}
    if (flux := problem.method.space.numerical_flux) is not None:
        outside = symbols.returned.calls(flux)[-1].arguments[0]
        for one in symbols.unknowns:
            value = getattr(outside, one.name)
            found[value if one.index is None else value[one.index]] = Meaning("outside", [one.label])
    lagged = dict(symbols.old)
    for quantity in symbols.channels if symbols.old else ():
        lagged |= {one: replaced(one, symbols.old) for one in symbols.process(quantity)}
    return found | {old: Meaning("explicit", [one]) for one, old in lagged.items() if old not in found}


def _data_mark(grid: Grid, data: Any) -> Mark:
    if isinstance(data, np.ndarray):
        return array_mark(np.asarray(data))
    if len(parts := getattr(data, "subfunctions", ())) > 1:
        marks = [_data_mark(grid, part) for part in parts]
        return digest(*(kind for kind, _ in marks)), [number for _, numbers in marks for number in numbers]
    if is_constant(data):
        return array_mark(current_values(data).reshape(data.ufl_shape))
    return element_label(data.ufl_element()), sketch(_by_cell(grid, data), grid.position[: grid.owned], grid.comm)


def _by_cell(grid: Grid, function: Field) -> np.ndarray:
    """An array (owned cells, nodes, components) that is the same however the mesh is numbered."""
    space, cells = function.function_space(), np.arange(grid.owned)
    if internals.basis_of(space) is not None:
        return internals.node_values(function)[grid.nodes(space, cells)]
    if internals.scalar_element(space).family() in _POINTWISE_FAMILIES:
        return np.sort(internals.node_values(function)[internals.cell_nodes(space)[cells]], axis=1)
    points = grid.basis(
        grid.space(internals.highest_degree(space.ufl_element()) + internals.is_macro(space))
    ).node_points
    return Sampler(grid, function, points, cells).values().reshape(grid.owned, len(points), space.value_size)


def mesh_mark(grid: Grid) -> Mark:
    """Of the cells' places, of which cells meet at which facets, and of the tags."""
    cells, degree = np.arange(grid.owned), grid.basis(grid.coordinate_space).degree
    positions = grid.framed(grid.corners)[cells]
    if degree > 1:
        positions = Patch.on_cells(grid, grid.basis(grid.space(degree)).node_points, cells).positions()
    numbers = sketch(positions - grid.lower, grid.position[cells], grid.comm)
    numbers += np.arcsinh(grid.lower / (grid.upper - grid.lower)).tolist()
    sums: dict[tuple[str, int], int] = {}
    for kind in ("cell", "exterior_facet", "interior_facet"):
        words = _words(grid, kind)
        sums[kind, -1] = int(words.sum())
        for marker in internals.markers(grid.mesh, kind):
            if marker < FIRST_COMBINATION_MARKER:
                sums[kind, marker] = int(words[internals.marked(grid.mesh, kind, marker)].sum())
    of_ranks = grid.comm.allgather(sums)
    totals = {key: sum(some.get(key, 0) for some in of_ranks) % 2**64 for key in set().union(*of_ranks)}
    kinds, coordinates = (
        sorted(pair for pair in totals.items() if pair[1]),
        [grid.radial_power] * bool(grid.radial_power),
    )
    return digest(grid.cell.name, grid.total, degree, kinds, *coordinates), numbers


def _words(grid: Grid, kind: str) -> np.ndarray:
    """A random number for each local cell or facet. Each rank has the part of it that belongs to its own cells."""
    if kind == "cell":
        return scrambled(grid.position) * (np.arange(len(grid.position)) < grid.owned)
    cells, facets, _ = internals.facets(grid.mesh, kind)
    # A facet is known by its cell, and by which of its corners it has in the canonical frame.
    corners = (1 << grid.cell.frames.argsort(axis=1))[:, grid.cell.facets].sum(axis=2)
    sides = grid.position[cells].astype(np.int64) * 256 + corners[grid.frames[cells], facets % len(grid.cell.facets)]
    return (scrambled(sides, scrambled(sides[:, ::-1] + 2**60)) * ((cells >= 0) & (cells < grid.owned))).sum(axis=1)
