"""Reference cells, their symmetries, and nodal bases on them.

A *frame* is a symmetry of the reference cell. Seen through a suitable frame, every cell of a
Cartesian mesh is aligned with the axes and every facet is the cell's first one, whatever
Firedrake's numbering. So one set of tables serves all cells, and one serves all facets.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import FIAT
import numpy as np
from numpy.polynomial import legendre

from .._base.nearest import search_tree
from .domains.arrays import unit_cube

_MOST_REMEMBERED = 2**11


@dataclass(frozen=True, eq=False)
class Points:
    """Points in the reference cell; `axes` is set if they are a lexicographic tensor product."""

    coordinates: np.ndarray
    weights: np.ndarray
    axes: tuple[np.ndarray, ...] | None = None

    def __len__(self) -> int:
        return len(self.coordinates)

    @classmethod
    def product(cls, axes: list[np.ndarray], weights: list[np.ndarray] | None = None) -> Points:
        coordinates = np.array(list(itertools.product(*axes)))
        return cls(coordinates, functools.reduce(np.kron, weights or [np.ones(len(coordinates))]), tuple(axes))


class ReferenceCell:
    def __init__(self, name: str) -> None:
        self.name = name
        self.fiat = FIAT.ufc_cell(name)
        self.dim: int = self.fiat.get_spatial_dimension()
        self.is_tensor = name not in ("triangle", "tetrahedron")
        self.vertices = np.array(self.fiat.get_vertices())
        topology = self.fiat.get_topology()
        self.facets = np.array(list(topology[self.dim - 1].values()))
        self.edges = np.array(list(topology[1].values()))
        # In any frame the first facet has the first vertices, and lies where this coordinate is 0.
        self.facet_axis = 0 if self.is_tensor else self.dim - 1
        if self.is_tensor:
            orders = itertools.permutations(range(self.dim))
            images = [abs(flip - self.vertices[:, order]) for order in orders for flip in unit_cube(self.dim)]
            self.frames = np.array([_matching(image, self.vertices) for image in images])
        else:
            self.frames = np.array(list(itertools.permutations(range(self.dim + 1))))

    def vertex_weights(self, points: np.ndarray) -> np.ndarray:
        """The linear or multilinear shape functions, as an array (points, vertices)."""
        if self.is_tensor:
            return np.prod(1 - self.vertices + (2 * self.vertices - 1) * points[:, None], axis=2)
        return np.column_stack([1 - points.sum(axis=1), points])

    def seen_from(self, frame: int, points: np.ndarray) -> np.ndarray:
        """The points of a frame in the cell's own coordinates."""
        return self.vertex_weights(points) @ self.vertices[self.frames[frame]]

    def lattice(self, intervals: int) -> Points:
        """Evenly spaced points that include the vertices."""
        cube = Points.product([np.linspace(0, 1, intervals + 1)] * self.dim)
        if self.is_tensor:
            return cube
        inside = cube.coordinates[cube.coordinates.sum(axis=1) < 1 + 1e-12]
        return Points(inside, np.ones(len(inside)))

    def sample_points(self, degree: int) -> Points:
        """Where the maximum norm of a polynomial of this degree, or of its error, is looked for."""
        return self.lattice(2 * degree + 2)


reference_cell = functools.cache(ReferenceCell)


class Basis:
    """A scalar Lagrange basis with its nodes in lexicographic order."""

    def __init__(self, cell: ReferenceCell, nodes: np.ndarray, fiat_element: Any) -> None:
        """`nodes` are in Firedrake's order. Only simplices need the FIAT element."""
        self.cell = cell
        self._element = fiat_element
        self._order = np.lexsort(nodes.round(10).T[::-1])
        self.nodes = nodes[self._order]
        self.size = len(nodes)
        self.degree = round(self.size ** (1 / cell.dim)) - 1 if cell.is_tensor else fiat_element.degree()
        self._firedrake_nodes = nodes

    @functools.cached_property
    def permutations(self) -> np.ndarray:
        """Row f gives Firedrake's local number of each node, seen from frame f."""
        frames = range(len(self.cell.frames))
        return np.array([_matching(self.cell.seen_from(frame, self.nodes), self._firedrake_nodes) for frame in frames])

    @property
    def node_points(self) -> Points:
        if self.cell.is_tensor:
            return Points.product([self.line_nodes] * self.cell.dim)
        return Points(self.nodes, np.ones(self.size))

    @property
    def line_nodes(self) -> np.ndarray:
        return self.nodes[: self.degree + 1, -1]

    def line_table(self, points: np.ndarray, order: int = 0) -> np.ndarray:
        """The one-dimensional factor of a tensor basis, or its derivative, as (points, nodes)."""
        coefficients = np.linalg.inv(legendre.legvander(2 * self.line_nodes - 1, self.degree))
        return legendre.legval(2 * points - 1, legendre.legder(coefficients, order, scl=2)).T

    def table(self, points: np.ndarray, derivative: tuple[int, ...] | None = None) -> np.ndarray:
        """The basis or one of its derivatives, as (points, nodes)."""
        derivative = derivative or (0,) * self.cell.dim
        if len(points) * self.size > _MOST_REMEMBERED:
            return self._table(points, derivative)
        return _remembered_table(self, np.asarray(points, dtype=float).tobytes(), derivative).copy("K")

    def _table(self, points: np.ndarray, derivative: tuple[int, ...]) -> np.ndarray:
        if not self.cell.is_tensor:
            return self._element.tabulate(sum(derivative), points)[derivative][self._order].T
        table = np.ones((len(points), 1))
        for axis, order in enumerate(derivative):
            line = self.line_table(points[:, axis], order)
            table = (table[:, :, None] * line[:, None, :]).reshape(len(points), table.shape[1] * line.shape[1])
        return table

    def factors(self, points: Points, derivative: tuple[int, ...]) -> list[np.ndarray]:
        """Matrices whose Kronecker product is the table, for sum factorisation."""
        if points.axes is None:
            return [self.table(points.coordinates, derivative)]
        return [self.line_table(axis, order) for axis, order in zip(points.axes, derivative, strict=True)]


@functools.lru_cache(512)
def _remembered_table(basis: Basis, points: bytes, derivative: tuple[int, ...]) -> np.ndarray:
    """Set-up asks for the same few rules again and again."""
    return basis._table(np.frombuffer(points).reshape(-1, basis.cell.dim), derivative)


def _matching(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    distances, numbers = search_tree(among).query(points, p=np.inf)
    if distances.max() > 1e-10:
        raise ValueError("the element's nodes are not symmetric")
    return numbers
