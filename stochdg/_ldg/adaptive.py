"""The true moments of data on cells or facets: by rules on ever smaller pieces, or at a point."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .._base.types import Expression, Field, Space
from .._compiler.numeric import Sampler
from .._compiler.point_values import WeightedSum
from .._mesh import internals
from .._mesh.cells import Basis, Points, ReferenceCell, reference_cell
from .._mesh.domains.arrays import MeshArrays
from .._mesh.grid import Grid
from .._mesh.location import Locator
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule, facet_rule, gauss_line
from .._mesh.rim import onto_boundary
from .._mesh.scattered import Scattered, cells_of

# On the whole mesh: the points of the first look, which must not step over a peak, and of any later one.
_FIRST_POINTS, _MOST_POINTS = 2**15, 2**21
# How often a cell may be halved, by dimension.
_MOST_HALVINGS = {1: 12, 2: 6, 3: 4}


@functools.cache
def _composite(cell: ReferenceCell, on_facets: bool, halvings: int, degree: int) -> Points:
    if cell.is_tensor:
        points, weights = gauss_line(degree)
        pieces, others = 2**halvings, cell.dim - on_facets
        line = ((np.arange(pieces)[:, None] + points) / pieces).ravel(), np.tile(weights / pieces, pieces)
        return Points.product(
            [np.zeros(1)] * on_facets + [line[0]] * others, [np.ones(1)] * on_facets + [line[1]] * others
        )
    if on_facets:
        rule = _composite(reference_cell("interval" if cell.dim == 2 else "triangle"), False, halvings, degree)
        return Points(np.pad(rule.coordinates, [(0, 0), (0, 1)]), rule.weights)
    mesh = MeshArrays(cell.vertices, np.arange(cell.dim + 1)[None], np.arange(cell.dim + 1))
    for _ in range(halvings):
        mesh = mesh.refined()
    rule, count = cell_rule(cell, degree), len(mesh.cells)
    coordinates = cell.vertex_weights(rule.coordinates) @ mesh.points[mesh.cells]
    return Points(coordinates.reshape(-1, cell.dim), np.tile(rule.weights / count, count))


def rule_on(patch: Patch, degree: int) -> Points:
    return (facet_rule if patch.on_facets else cell_rule)(patch.grid.cell, degree)


class AdaptiveMoments:
    """The integrals of a scalar against a basis, on each entity of a patch. All methods are collective.

    `size` is the integral of its absolute value. It is zero for data that are NaN or infinite, which the run itself
    reports, and for terms that cancel to rounding.
    """

    def __init__(self, patch: Patch, data: Expression, basis: Basis) -> None:
        self._patch, self._grid, self._basis = patch, patch.grid, basis
        self._sampler = Sampler(patch.grid, data, patch)
        self._everywhere = np.arange(patch.size)

    def _by(self, rule: Points, chosen: np.ndarray, sampler: Sampler | None = None) -> np.ndarray:
        """The moments, and then the integral of the absolute value, as columns."""
        table, found = self._basis.table(rule.coordinates), []
        for patch, values in (sampler or self._sampler).at(rule, chosen).chunks():
            with np.errstate(all="ignore"):
                weighted = values * patch.weights()
                found.append(np.column_stack([weighted @ table, abs(weighted).sum(axis=1)]))
        return np.concatenate(found)

    def _total(self, values: Any) -> float:
        return float(self._grid.comm.allreduce(np.sum(values)))

    def refine(self) -> None:
        """Set `values`, and their `uncertainty` as a share of the whole, from the data's present inputs."""
        cell, on_facets, chosen = self._grid.cell, self._patch.on_facets, self._everywhere
        dim = cell.dim - on_facets
        degree = self._basis.degree + (4 if cell.name == "tetrahedron" else 6)
        rule = functools.partial(_composite, cell, on_facets, degree=degree)

        def affordable(points: int) -> int:
            return int(np.log2(max(points / (len(rule(0)) * max(self._total(len(chosen)), 1)), 1)) / dim)

        halvings = min(affordable(_FIRST_POINTS), 5, _MOST_HALVINGS[dim] - 1)
        before = rule(halvings - 1) if halvings else rule(0, degree=degree - 2)
        found, change = self._by(before, chosen), np.zeros(len(chosen))
        self._rule, self._halvings = rule, np.zeros(len(chosen), dtype=int)
        while True:
            finer, self._halvings[chosen] = self._by(rule(halvings), chosen), halvings
            with np.errstate(invalid="ignore"):
                change[chosen], found[chosen] = _size_of((finer - found[chosen])[:, :-1]), finer
            self.size = self._total(found[:, -1])
            mean_size = self.size / max(self._total(len(found)), 1)
            chosen = chosen[change[chosen] > 1e-7 * found[chosen, -1] + 1e-9 * mean_size]
            if not np.isfinite(self.size) or (self._total(change) > 1e-3 * self.size and self._is_rounding(before)):
                self.size, chosen = 0.0, chosen[:0]
            if not self._total(len(chosen)) or halvings >= min(affordable(_MOST_POINTS), _MOST_HALVINGS[dim]):
                break
            halvings += 1
        self.values, self.uncertainty = found[:, :-1], self._share(change[chosen])

    def projection(self, space: Space, is_wanted: np.ndarray) -> list[WeightedSum]:
        """What `projected` makes of the `values` of these cells, by the rules that gave them."""
        found = []
        for halvings in np.unique(self._halvings[is_wanted]).tolist():
            patch = self._sampler.at(
                self._rule(halvings), np.flatnonzero(is_wanted & (self._halvings == halvings))
            ).patch
            moments = self._basis.table(patch.points.coordinates).T * patch.weights()[:, None]
            weights = _inverse_masses(self._grid, space, patch.cells[:, 0]) @ moments
            found.append(WeightedSum(self._sampler.expression, patch, patch.nodes(space), weights))
        return found

    def _is_rounding(self, rule: Points) -> bool:
        terms = self._total(self._by(rule, self._everywhere, self._sampler.without_cancelling())[:, -1])
        return self.size < 1e-13 * terms < np.inf

    def _share(self, errors: np.ndarray) -> float:
        return self._total(errors) / self.size if self.size else 0.0

    def _errors(self, rule: Points) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(_size_of(self._by(rule, self._everywhere)[:, :-1] - self.values))

    def error_of(self, rule: Points) -> float:
        return self._share(self._errors(rule))

    def missed_by(self, rule: Points) -> np.ndarray:
        """The entities that hold all but a negligible part of the rule's error."""
        return self._errors(rule) > 1e-5 * self.size / max(self._total(self._patch.size), 1)


def _size_of(errors: np.ndarray) -> np.ndarray:
    """Of the errors in each entity's moments. That of the mass, which is their sum, matters most."""
    return np.maximum(abs(errors.sum(axis=1)), abs(errors).sum(axis=1) / 30)


def projected(
    grid: Grid, space: Space, cells: np.ndarray, moments: np.ndarray, *, is_weighted: bool = False
) -> np.ndarray:
    """The nodal values in these cells that have these moments: if it `is_weighted`, in the mesh's own coordinates."""
    basis = grid.basis(space)
    bend = 0 if grid.is_affine else grid.dim * grid.basis(grid.coordinate_space).degree
    power = grid.radial_power * is_weighted
    patch = Patch.on_cells(grid, cell_rule(grid.cell, 2 * basis.degree + bend + 2 * power), cells)
    table = basis.table(patch.points.coordinates)
    if grid.is_affine and not power:
        return np.linalg.solve(table.T * patch.points.weights @ table, moments.T).T / patch.density
    weights = patch.weights() * (grid.weight(patch.positions()[..., 0]) if power else 1)
    return np.linalg.solve(table.T * weights[:, None, :] @ table, moments[:, :, None])[:, :, 0]


def _inverse_masses(grid: Grid, space: Space, cells: np.ndarray, *, is_weighted: bool = False) -> np.ndarray:
    units = (np.tile(unit, (len(cells), 1)) for unit in np.eye(grid.basis(space).size))
    return np.stack([projected(grid, space, cells, unit, is_weighted=is_weighted) for unit in units], axis=2)


class PointSource:
    """A unit mass at a point. The cells that touch it share it equally. Collective."""

    def __init__(self, grid: Grid, position: np.ndarray) -> None:
        self._grid, owned = grid, np.arange(grid.owned)
        map_basis, curved = grid.basis(grid.coordinate_space), None
        if map_basis.degree > 1:
            curved = map_basis, grid.coordinates[grid.nodes(grid.coordinate_space, owned)]
        locator = Locator(grid.cell, grid.framed(grid.corners)[owned], curved)
        self._cells, self._points = locator.all_holding(position)
        if not grid.comm.allreduce(len(self._cells)):
            for moved in onto_boundary(cells_of(grid), position[None])[1]:
                self._cells, self._points = locator.all_holding(moved)
        self._count = grid.comm.allreduce(len(self._cells))
        if not self._count:
            raise ValueError(f"the point {position.tolist()} of s.delta lies outside the mesh")

    def represent(self, function: Field, strength: Any = 1.0) -> None:
        """Set the Function whose integral against any p of its space is the value of strength times p there."""
        grid, space = self._grid, function.function_space()
        moments = grid.basis(space).table(self._points) / self._count if len(self._cells) else None
        # The centre keeps the set of points from being empty.
        points = np.vstack([self._points, grid.cell.vertices.mean(axis=0)])
        strengths = Sampler(grid, strength, Points(points, np.ones(len(points))), self._cells).values().diagonal()
        values = function.dat.data
        if moments is not None:
            values[grid.nodes(space, self._cells)] = projected(
                grid, space, self._cells, strengths[:, None] * moments, is_weighted=True
            )
        internals.node_values(function)

    def sums(self, space: Space, strength: Expression) -> list[WeightedSum]:
        """The same, point by point."""
        patch = Scattered(self._grid, self._cells, self._points)
        inverses = _inverse_masses(self._grid, space, self._cells, is_weighted=True)
        weights = inverses @ patch.table(space, None)[:, :, None] / self._count
        return [WeightedSum(strength, patch, patch.nodes(space), weights)]
