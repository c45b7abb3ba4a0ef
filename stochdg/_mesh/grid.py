"""A Firedrake mesh as arrays, in an order that does not depend on its numbering or partition.

The *canonical* order sorts cells lexicographically by their centres, and each cell's nodes
lexicographically in the frame that lists the cell's corners in the smallest order. Statistics,
random fields and stored files all use it, so they mean the same on any layout of ranks. On a split
mesh, each rank keeps a consecutive *share* of that order, whichever cells it owns.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._base.alltoall import AllToAll, Share, levels, sharers
from .._base.parallel import shared_errors, summed
from .._base.types import Field, Mesh, Space
from . import internals, small
from .cells import Basis, reference_cell
from .domains.arrays import NARROW_MESH, require_wide_enough
from .domains.domain import is_as_described, radial_power

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def grid_of(mesh: Mesh) -> Grid:
    """The mesh's `Grid`, which is kept until the mesh moves. Collective."""
    grid = vars(mesh).get("_stochdg_grid")
    if grid is None or mesh.comm.allreduce(
        not np.array_equal(grid.coordinates, internals.node_values(mesh.coordinates))
    ):
        grid = vars(mesh)["_stochdg_grid"] = Grid(mesh)
    return grid


class Grid:
    def __init__(self, mesh: Mesh) -> None:
        ufl_cell = mesh.ufl_cell()
        if ufl_cell.cellname not in _CELLS or ufl_cell.topological_dimension != mesh.geometric_dimension:
            raise ValueError(
                f"the mesh has {ufl_cell.cellname} cells in {mesh.geometric_dimension} dimensions. stochdg takes "
                f"meshes of {', '.join(_CELLS)} cells that fill their space: no extruded meshes or surfaces."
            )
        self.mesh = mesh
        internals.prepare_compilation(mesh)
        self._spaces: dict[tuple[int, tuple[int, ...]], Any] = {}
        self.comm: MPI.Comm = mesh.comm
        self.cell = reference_cell(ufl_cell.cellname)
        self.dim = self.cell.dim
        self.owned = internals.owned_cell_count(mesh)
        self.total: int = self.comm.allreduce(self.owned)
        self.share = Share(self.comm, self.total)
        self.coordinates = internals.node_values(mesh.coordinates).copy()
        self.coordinate_space = mesh.coordinates.function_space()
        self.vertex_space = fd.FunctionSpace(mesh, "CG", 1)
        self.vertices = internals.cell_nodes(self.vertex_space)

        shape = self.basis(self.coordinate_space)
        nodes = self.coordinates[internals.cell_nodes(self.coordinate_space)[:, shape.permutations[0]]]
        self.corners = shape.table(self.cell.vertices).round(12) @ nodes
        lower, upper = (small.reduced(extreme, self.corners) for extreme in (np.minimum, np.maximum))
        self.lower = self.reduce(np.array([along.min(initial=np.inf) for along in lower.T]), MPI.MIN)
        self.upper = self.reduce(np.array([along.max(initial=-np.inf) for along in upper.T]), MPI.MAX)
        # Differences of coordinates are uncertain by this much.
        self.rounding = 16 * np.finfo(float).eps * max(abs(self.lower).max(), abs(self.upper).max())
        # Each local cell's extent along the axes.
        self.widths = upper - lower
        self.thinnest: float = self.comm.allreduce(self.widths.min(initial=np.inf), op=MPI.MIN)
        # Points that are closer than this are taken as one.
        self.tolerance = max(1e-7 * self.thinnest, 4 * self.rounding)
        self.may_be_periodic = self.coordinate_space.ufl_element().family() in ("DQ", "Discontinuous Lagrange")
        self.axis_ends = 2 ** np.arange(self.dim)[::-1] if self.cell.is_tensor else np.arange(1, self.dim + 1)

        self._corner_orders, self._order_of_cell = self._rank_corners()
        self.frames = self.smallest_frames(np.arange(len(self.corners)))
        framed = self.framed(self.corners)
        self.is_affine, self.is_cartesian = self._classify(nodes, framed, shape)
        self.position, self.lattice = self._canonical_positions(small.reduced(np.add, framed) / framed.shape[1])
        # The corners of every cell, from its first and in its canonical frame, if they are the same in all.
        self.common_shape = self._common_shape(framed - framed[:, :1]) if self.is_affine else None
        # x[0] to this power weighs all measures: 1 for axisymmetric coordinates, and 2 for spherical ones.
        self.radial_power = radial_power(mesh)
        with shared_errors(self.comm):
            if self.may_be_periodic and not is_as_described(mesh):
                require_wide_enough(self.vertices, self.corners)
            self._require_proper_cells(slice(None if self.common_shape is None else 1))

    def weight(self, radius: Any) -> Any:
        """The length of the circle or the area of the sphere that a point stands for."""
        return 2 * np.pi * self.radial_power * radius**self.radial_power if self.radial_power else 1.0

    def reduce(self, values: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
        return values if self.comm.size == 1 else summed(self.comm, values, op)

    def space(self, degree: int, shape: tuple[int, ...] = ()) -> Space:
        """The discontinuous space of a degree, with nodes at Gauss points."""
        if (degree, shape) not in self._spaces:
            element = internals.gauss_element(self.cell.name, degree)
            if shape:
                element = (
                    fd.VectorElement(element, dim=shape[0])
                    if len(shape) == 1
                    else fd.TensorElement(element, shape=shape)
                )
            self._spaces[degree, shape] = fd.FunctionSpace(self.mesh, element)
        return self._spaces[degree, shape]

    @staticmethod
    def basis(space: Space) -> Basis:
        basis = internals.basis_of(space)
        if basis is None:
            raise ValueError(f"a Lagrange element is needed here, not {space.ufl_element()}")
        return basis

    def nodes(self, space: Space, cells: np.ndarray | None = None, frames: np.ndarray | None = None) -> np.ndarray:
        """The local node numbers of cells seen from frames; by default, all cells in their canonical frames."""
        cells = np.arange(len(self.corners)) if cells is None else cells
        frames, nodes = self.frames[cells] if frames is None else frames, internals.cell_nodes(space)
        places = self.basis(space).permutations.astype(np.intp).take(frames, axis=0)
        places += cells.astype(np.intp)[:, None] * nodes.shape[1]
        return nodes.take(places)

    @functools.cached_property
    def _to_sharers(self) -> tuple[AllToAll, np.ndarray]:
        """For the owned cells; and the order that sorts those that arrive."""
        exchange = AllToAll(self.comm, sharers(self.position[: self.owned], self.total, self.comm))
        return exchange, exchange.forth(self.position[: self.owned]).argsort()

    def to_share(self, by_cell: np.ndarray) -> np.ndarray:
        """From a row for each local cell to a row for each in this rank's share. Collective."""
        exchange, order = self._to_sharers
        return exchange.forth(by_cell[: self.owned]).take(order, axis=0)

    def from_share(self, by_cell: np.ndarray) -> np.ndarray:
        """The other way. Collective."""
        exchange = AllToAll(self.comm, sharers(self.position, self.total, self.comm))
        return exchange.back(by_cell.take(exchange.forth(self.position) - self.share.own.start, axis=0))

    def nodes_to_share(self, space: Space, values: np.ndarray) -> np.ndarray:
        """From (local nodes, ...) to (the share's nodes, ...) of a discontinuous space. Collective."""
        return self.to_share(values.take(self.nodes(space), axis=0)).reshape(-1, *values.shape[1:])

    def nodes_from_share(self, space: Space, values: np.ndarray) -> np.ndarray:
        nodes, found = self.nodes(space), np.empty((internals.node_counts(space)[1], *values.shape[1:]))
        found[nodes] = self.from_share(values.reshape(self.share.size, nodes.shape[1], *values.shape[1:]))
        return found

    def canonical_numbers(self, space: Space) -> np.ndarray:
        """The canonical number of each local node of a discontinuous space."""
        nodes = self.nodes(space)
        numbers = np.empty(nodes.size, dtype=int)
        numbers[nodes] = self.position[:, None] * nodes.shape[1] + np.arange(nodes.shape[1])
        return numbers

    def function(self, space: Space, canonical: np.ndarray, name: str | None = None) -> Field:
        """From the values at all nodes. Not collective, as writing to an existing Function would be."""
        return fd.Function(space, val=canonical[self.canonical_numbers(space)], name=name)

    def cellwise(self, by_cell: np.ndarray) -> Field:
        """The piecewise constant Function with a value for each local cell."""
        function = fd.Function(self.space(0))
        internals.assign(function, by_cell[internals.cell_nodes(function.function_space())[:, 0].argsort()])
        return function

    def with_ghosts(self, by_owned_cell: np.ndarray) -> np.ndarray:
        """Extend an integer for each owned cell to all local cells. Collective."""
        if self.comm.size == 1:
            return by_owned_cell
        carrier = fd.Function(self.space(0))
        nodes = internals.cell_nodes(carrier.function_space())[:, 0]
        carrier.dat.data[nodes[: self.owned]] = by_owned_cell
        return internals.node_values(carrier)[nodes, 0].astype(int)

    @functools.cached_property
    def ghost_origins(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ghost cell's owner, and its number there. Collective."""
        owners, cells = map(self.with_ghosts, (np.full(self.owned, self.comm.rank), np.arange(self.owned)))
        return owners[self.owned :], cells[self.owned :]

    def smallest_frames(self, cells: np.ndarray, facets: np.ndarray | None = None) -> np.ndarray:
        """The frames that list the corners in the smallest order; if given, with `facets` first."""
        # Few orders of the corners occur, so each is looked at once.
        keys = self._order_of_cell.take(cells) * len(self.cell.facets) + (0 if facets is None else facets)
        orders = np.repeat(self._corner_orders, len(self.cell.facets), axis=0)
        return self._smallest_frames(
            orders, None if facets is None else np.arange(len(orders)) % len(self.cell.facets)
        ).take(keys)

    def _smallest_frames(self, order: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
        count = order.shape[1]
        place_values = count ** np.arange(count)[::-1]
        best, best_key = np.zeros(len(order), dtype=np.uint8), np.full(len(order), count**count)
        for frame, corners in enumerate(self.cell.frames):
            key = order[:, corners] @ place_values
            better = (key < best_key) & (True if facets is None else facets == self.first_facets[frame])
            best[better], best_key[better] = frame, key[better]
        return best

    @functools.cached_property
    def first_facets(self) -> np.ndarray:
        """The facet that each frame puts first."""
        numbers = {frozenset(facet): number for number, facet in enumerate(self.cell.facets.tolist())}
        return np.array([numbers[frozenset(frame[: self.cell.facets.shape[1]])] for frame in self.cell.frames.tolist()])

    def framed(self, by_corner: np.ndarray) -> np.ndarray:
        """Reorder an array (local cells, corners, ...) into the canonical frames."""
        places = self.cell.frames.take(self.frames, axis=0) + np.arange(len(by_corner))[:, None] * by_corner.shape[1]
        return by_corner.reshape(-1, *by_corner.shape[2:]).take(places, axis=0)

    @functools.cached_property
    def diameters(self) -> np.ndarray:
        corners = self.corners if self.common_shape is None else self.common_shape[None]
        pairs = itertools.combinations(corners.swapaxes(0, 1), 2)
        squares = functools.reduce(np.maximum, (np.einsum("cd,cd->c", a - b, a - b) for a, b in pairs))
        return np.broadcast_to(np.sqrt(squares), len(self.corners))

    @functools.cached_property
    def is_closed(self) -> bool:
        """Whether the mesh has no boundary. Collective."""
        return not self.comm.allreduce(internals.facets(self.mesh, "exterior_facet")[2])

    def _require_proper_cells(self, cells: slice) -> None:
        linear, corners = self.basis(self.vertex_space), self.corners[cells]
        slopes = np.stack([linear.table(self.cell.vertices, tuple(row)) for row in np.eye(self.dim, dtype=int)], axis=1)
        nodes = corners[:, linear.permutations[0]]
        determinants = np.array(
            [small.determinant(slope @ nodes) for slope in slopes[: None if self.cell.is_tensor else 1]]
        )
        oriented = determinants * np.sign(determinants.sum(axis=0))
        size = self.rounding * small.reduced(np.maximum, self.widths[cells]) ** (self.dim - 1)
        bad = ~((oriented.min(axis=0) > -1e-9 * oriented.max(axis=0)) & (oriented.max(axis=0) > size))
        if bad.any():
            place = corners[bad][0].tolist()
            raise ValueError(f"the mesh has a flat or non-convex cell, at {place}. If it is periodic: {NARROW_MESH}")

    def _rank_corners(self) -> tuple[np.ndarray, np.ndarray]:
        """Each corner's place in the lexicographic order of its cell's: the rows that occur, and each cell's row."""
        count = self.corners.shape[1]
        keys = np.zeros((count, len(self.corners)), dtype=np.int16)
        for along in np.ascontiguousarray(self.corners.T):
            keys *= count
            for other in along + self.tolerance:
                keys += other < along
        places = np.zeros(keys.shape, dtype=np.uint8)
        for corner, other in enumerate(keys):
            places += (other < keys) | ((other == keys) & (corner < np.arange(count)[:, None]))
        _, first, kinds = np.unique(count ** np.arange(count) @ places, return_index=True, return_inverse=True)
        return places.T[first], kinds.astype(np.int32)

    def _classify(self, nodes: np.ndarray, framed: np.ndarray, shape: Basis) -> tuple[bool, bool]:
        edges = self.corners[:, self.axis_ends] - self.corners[:, :1]
        bend = abs(self.corners[:, :1] + shape.nodes @ edges - nodes).max(initial=0)
        is_affine = self.comm.allreduce(bend <= 4 * self.rounding, op=MPI.LAND)
        skew = abs((framed[:, self.axis_ends] - framed[:, :1]) * (1 - np.eye(self.dim))).max(initial=0)
        is_aligned = self.comm.allreduce(max(skew, bend) <= self.tolerance, op=MPI.LAND)
        return bool(is_affine), bool(is_aligned and self.cell.is_tensor)

    def _common_shape(self, shapes: np.ndarray) -> np.ndarray | None:
        first = np.concatenate(self.comm.allgather(shapes[:1]))[0]
        deviations = shapes - first
        if self.comm.allreduce(not abs(deviations).max(initial=0) <= self.rounding):
            return None
        mean = first + self.reduce(deviations[: self.owned].sum(axis=0)) / self.total
        return np.where(abs(mean) <= self.rounding, 0, mean)

    def _canonical_positions(self, centres: np.ndarray) -> tuple[np.ndarray, tuple[int, ...] | None]:
        """Each local cell's canonical number, and the shape of the lattice if the cells form one."""
        keys, shape = np.zeros(self.owned, dtype=int), []
        for axis, along in enumerate(centres[: self.owned].T):
            numbers, count = levels(self.comm, along, self.tolerance)
            # Three such numbers may not fit in one integer.
            keys = (levels(self.comm, keys)[0] if axis == 2 else keys) * count + numbers
            shape.append(count)
        lattice = tuple(shape) if self.is_cartesian and math.prod(shape) == self.total else None
        return self.with_ghosts(levels(self.comm, keys, -1)[0]), lattice
