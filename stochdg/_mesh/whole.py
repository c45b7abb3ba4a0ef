"""A discontinuous space as arrays in canonical order: for output and for changing meshes."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base import arguments
from .._base.alltoall import AllToAll, Share, levels
from .._base.memory import require_room
from .._base.parallel import summed
from .._base.types import Field
from . import internals
from .cells import Basis, ReferenceCell, reference_cell
from .domains.arrays import MeshArrays, first_of_each_class, unique_rows
from .domains.building import build_mesh
from .grid import Grid, grid_of
from .location import Locator
from .patches import Patch

# Every rank can afford so many.
_FEW_CELLS = 2**14


@dataclasses.dataclass(frozen=True, eq=False)
class WholeSpace:
    """Fields on it are flat arrays of (cell, node).

    If it `is_split`, it has only this rank's share of the cells, and whatever looks at all of them is collective.
    """

    cell_name: str
    degree: int
    corners: np.ndarray
    # Each corner's vertex. Corners across a periodic boundary have the same one.
    vertices: np.ndarray
    # On a curved mesh, the positions of the nodes of the space whose degree is that of the cells' map.
    curved_nodes: np.ndarray | None = None
    comm: MPI.Comm = dataclasses.field(default_factory=lambda: MPI.COMM_SELF)
    # Of a split one: the cells of all ranks.
    total: int | None = None

    @classmethod
    def of(cls, grid: Grid, degree: int) -> WholeSpace:
        """Split as the mesh is."""
        vertices = grid.to_share(grid.framed(internals.global_nodes(grid.vertex_space)[grid.vertices]))
        curved_nodes = None
        if (map_degree := grid.basis(grid.coordinate_space).degree) > 1:
            nodes = grid.basis(grid.space(map_degree)).node_points
            curved_nodes = grid.to_share(Patch.on_cells(grid, nodes).positions())
        corners, vertices = grid.to_share(grid.framed(grid.corners)), _in_order_of_appearance(vertices, grid.share)
        return cls(grid.cell.name, degree, corners, vertices, curved_nodes, grid.comm, grid.total)

    @property
    def is_split(self) -> bool:
        return self.comm.size > 1

    @property
    def share(self) -> Share:
        return Share(self.comm, len(self.corners) if self.total is None else self.total)

    def with_cells(self, select: Callable[[np.ndarray], np.ndarray]) -> WholeSpace:
        """The space, not split, on the cells that this makes of an array with a row for each of its own."""
        curved_nodes = None if self.curved_nodes is None else select(self.curved_nodes)
        return WholeSpace(self.cell_name, self.degree, select(self.corners), select(self.vertices), curved_nodes)

    def bringing_near(self, positions: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The call takes such an array to one for the cells, of any rank, that may hold this rank's positions."""
        if self.share.total <= _FEW_CELLS or not self.is_split:
            return self.share.joined
        lower, upper = self.corners.min(axis=1), self.corners.max(axis=1)
        # A curved cell may bulge.
        lower, upper = lower - (widths := (upper - lower).max(axis=1, keepdims=True)) / 2, upper + widths / 2
        boxes = self.comm.allgather((positions.min(axis=0, initial=np.inf), positions.max(axis=0, initial=-np.inf)))
        cells = [np.flatnonzero(((lower <= high) & (upper >= low)).all(axis=1)) for low, high in boxes]
        exchange = AllToAll(self.comm, np.repeat(np.arange(self.comm.size), list(map(len, cells))))
        return lambda by_cell: exchange.forth(by_cell[np.concatenate(cells)])

    @property
    def cell(self) -> ReferenceCell:
        return reference_cell(self.cell_name)

    @property
    def basis(self) -> Basis:
        return internals.gauss_basis(self.cell_name, self.degree)

    @property
    def map_basis(self) -> Basis:
        assert self.curved_nodes is not None
        bases = (internals.gauss_basis(self.cell_name, degree) for degree in range(2, 20))
        return next(basis for basis in bases if basis.size == self.curved_nodes.shape[1])

    @functools.cached_property
    def squared(self) -> WholeSpace:
        """The space that holds the squares of this one's fields."""
        return dataclasses.replace(self, degree=2 * self.degree)

    @property
    def to_squared(self) -> np.ndarray | None:
        """The matrix from a cell's values to those at the nodes of `squared`; None if they are the same."""
        return self.basis.table(self.squared.basis.nodes) if self.degree else None

    def positions(self, points: np.ndarray) -> np.ndarray:
        """The same reference points in every cell, as (cells, points, dim)."""
        if self.curved_nodes is None:
            return self.cell.vertex_weights(points) @ self.corners
        return self.map_basis.table(points) @ self.curved_nodes

    def values(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        return field.reshape(len(self.corners), self.basis.size) @ self.basis.table(points).T

    def evaluation(self, positions: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix from a field to its values at some positions, and which of those lie in the mesh."""
        cells, points = self.locator.find(positions)
        size, is_inside = self.basis.size, cells >= 0
        entries, columns = self.basis.table(points)[is_inside], cells[is_inside, None] * size + np.arange(size)
        starts = np.append(0, np.cumsum(is_inside)) * size
        shape = len(positions), len(self.corners) * size
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=shape), is_inside

    def evaluations(self, positions: np.ndarray) -> Iterable[tuple[sparse.csr_array, np.ndarray]]:
        """The same, piece by piece. The last is remembered if it is small, since each snapshot asks for it again."""
        count = len(positions) * self.basis.size // 2**21 + len(positions) // 2**17 + 1
        if count > 1:
            return map(self.evaluation, np.array_split(positions, count))
        if not np.array_equal(positions, self._last_evaluation[0]):
            self._last_evaluation[:] = positions.copy(), self.evaluation(positions)
        return self._last_evaluation[1:]

    @functools.cached_property
    def _last_evaluation(self) -> list[Any]:
        return [None]

    @functools.cached_property
    def locator(self) -> Locator:
        curved = None if self.curved_nodes is None else (self.map_basis, self.curved_nodes)
        return Locator(self.cell, self.corners, curved)

    @functools.cached_property
    def serial_grid(self) -> Grid:
        """The mesh, rebuilt in Firedrake on this rank alone."""
        dim = self.cell.dim
        distinct, numbers = unique_rows(np.column_stack([self.vertices.ravel(), self.corners.reshape(-1, dim)]))
        arrays = MeshArrays(distinct[:, 1:], numbers.reshape(self.vertices.shape), first_of_each_class(distinct[:, 0]))
        grid = grid_of(build_mesh(arrays, MPI.COMM_SELF))
        if self.curved_nodes is None:
            return grid
        space = grid.space(self.map_basis.degree, (dim,))
        return grid_of(fd.Mesh(grid.function(space, self.curved_nodes.reshape(-1, dim))))

    @functools.cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = summed(self.comm, self.corners.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        return lower, summed(self.comm, self.corners.max(axis=(0, 1), initial=-np.inf), MPI.MAX)

    def natural_shape(self, degree: int) -> tuple[int, ...]:
        """Of a grid with degree + 1 points across a mean cell; fewer if the mesh fills little of its box."""
        (lower, upper), total = self.bounds, self.share.total
        counts = (upper - lower) * total / summed(self.comm, np.ptp(self.corners, axis=1).sum(axis=0))
        counts /= max(counts.prod() / (4 * total), 1) ** (1 / len(counts))
        return tuple(((degree + 1) * np.maximum(np.floor(counts + 0.499), 1).astype(int)).tolist())

    def grid_axes(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """The centres of a regular division of the bounding box."""
        self.require_room_for_grid(shape)
        lower, upper = self.bounds
        return [a + (b - a) * (np.arange(count) + 0.5) / count for a, b, count in zip(lower, upper, shape, strict=True)]

    def require_room_for_grid(self, shape: tuple[int, ...], arrays: int = 1) -> None:
        """For its positions, and so many arrays of values on it."""
        points = math.prod(shape)
        what = f"{f'{arrays:,} arrays on ' * (arrays > 1)}a grid of {points:,} points"
        # The positions and the values are made in parts and then joined, and the axes come twice.
        size = points * (8 * len(shape) + max(8 * len(shape), 16 * arrays)) + 16 * sum(shape)
        require_room(size, what, "Give a smaller shape.", self.comm)

    def function(self, field: np.ndarray, name: str, grid: Grid | None = None) -> Field:
        grid = grid or self.serial_grid
        space = grid.space(self.degree, field.shape[1:])
        if self.is_split:
            return fd.Function(space, val=grid.nodes_from_share(space, field), name=name)
        return grid.function(space, field, name)


def _in_order_of_appearance(vertices: np.ndarray, share: Share) -> np.ndarray:
    """Number them as they first come in all ranks' shares. Collective."""
    distinct, first, places = np.unique(vertices, return_index=True, return_inverse=True)
    exchange = AllToAll(share.comm, distinct % share.comm.size)
    # They arrive rank by rank, so the first of each is the earliest.
    first = exchange.forth(first + share.own.start * vertices.shape[1])[first_of_each_class(exchange.forth(distinct))]
    return levels(share.comm, exchange.back(first))[0][places].reshape(vertices.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class WholeField:
    """`finish`, applied point by point to the polynomials with these nodal values."""

    space: WholeSpace
    nodal: np.ndarray
    finish: Callable[[np.ndarray], np.ndarray] = np.asarray

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """At the same reference points in every cell, as (cells, points)."""
        return self.finish(self.space.values(self.nodal, points))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """A masked array if some positions lie outside the mesh."""
        found = [(matrix @ self.nodal, inside) for matrix, inside in self.space.evaluations(positions)]
        values, is_inside = map(np.concatenate, zip(*found, strict=True))
        if (comm := self.space.comm).size > 1:
            holders = summed(comm, np.where(is_inside, comm.rank, comm.size), MPI.MIN)
            values, is_inside = summed(comm, np.where(holders == comm.rank, values, 0)), holders < comm.size
        values = self.finish(values)
        return values if is_inside.all() else np.ma.array(np.where(is_inside, values, np.nan), mask=~is_inside)

    def on_grid(self, shape: tuple[int, ...]) -> tuple[list[np.ndarray], np.ndarray]:
        axes = self.space.grid_axes(shape)
        return axes, self.at(grid_positions(axes)).reshape(shape)


def grid_positions(axes: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def grid_shape(title: str, shape: Any, dim: int) -> tuple[int, ...]:
    """From the user's number of points in each direction, or in all."""
    counts = tuple(
        arguments.whole(title, count) for count in (shape if arguments.is_sequence(shape) else [shape] * dim)
    )
    if len(counts) != dim:
        raise ValueError(f"{title} must have one entry for each of the {dim} directions, not {len(counts)}")
    return counts
