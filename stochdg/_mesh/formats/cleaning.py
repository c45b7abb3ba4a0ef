"""From the contents of a file to a mesh: put right or explain what users commonly save."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.errors import FallbackWarning, warn
from ..._base.nearest import search_tree
from ..domains.arrays import MeshArrays, unique_rows
from ..domains.boxes import periodic_directions
from ..domains.domain import Names
from ..domains.topology import cell_of, first_linked, opposite_points
from . import groups, splitting
from .contents import Contents, Elements
from .interpolation import CORNERS, SECOND_ORDER, element_weights

_PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}
_GROUP_KINDS = {1: "Physical Curve", 2: "Physical Surface", 3: "Physical Volume"}


@dataclasses.dataclass(frozen=True, eq=False)
class _Cells:
    """Cells that come from one block of elements."""

    block: Elements
    # The place of the block's first element, and that of each element's nodes in the file.
    first: int
    nodes: np.ndarray
    # The points of the mesh at each element's corners, in the file's order.
    points: np.ndarray
    # For each cell, its element and which of that one's corners it has, in lexicographic order.
    rows: np.ndarray
    corners: np.ndarray

    def cells(self) -> np.ndarray:
        return self.points[self.rows[:, None], np.array(CORNERS[self.block.shape])[self.corners]]


class FileMesh:
    """`arrays` has straight cells, and is not yet periodic. `links` are the pairs of its points that are to be joined.

    `periodic` is that of `MeshFile`.
    """

    def __init__(self, contents: Contents, path: Path, periodic: Any, *, is_gmsh: bool) -> None:
        self.contents, self.path, self._is_gmsh = contents, path, is_gmsh
        self._numbering, self._dim = contents.numbering, (dim := contents.dim)
        if dim == 0:
            advice = self.advice("Mesh the geometry in Gmsh (Mesh > 2D or 3D) before saving it.")
            raise ValueError(f"{path} holds no cells.{advice}")
        pieces = self._whole_elements()
        same = _coincident(contents.points) if contents.is_in_pieces else np.arange(len(contents.points))
        used = np.unique(same[np.concatenate([piece.points.ravel() for piece in pieces])])
        self._require_flat(contents.points[used], pieces)
        # The last entry answers for nodes that the file lacks.
        self.point_of_node = renumbered = np.full(len(same) + 1, -1)
        renumbered[used] = np.arange(len(used))
        renumbered[:-1] = renumbered[same]
        pieces = [dataclasses.replace(piece, points=renumbered[piece.points]) for piece in pieces]
        points = contents.points[used, :dim]

        if periodic is None:
            links = (pairs[(pairs >= 0).all(axis=1)] for pairs in (renumbered[pairs] for pairs in contents.links))
            self.links = [pairs for pairs in links if len(pairs)]
        else:
            self.links = opposite_points(points, periodic_directions(periodic, dim))
        self._has_collapsed = any(self._is_collapsed(piece) for piece in pieces)
        self.cut_faces = np.zeros((0, 4), dtype=int)
        self._pieces = self._cut(pieces, points)

        cells = np.concatenate([piece.cells() for piece in self._pieces])
        # Files repeat a cell for each group that it is in.
        self._cell_numbers = unique_rows(np.sort(cells))[1]
        self._kept = np.unique(self._cell_numbers, return_index=True)[1]
        self._elements = np.concatenate([piece.first + piece.rows for piece in self._pieces])
        arrays = MeshArrays(points, cells[self._kept], np.arange(len(used)))

        shape = contents.starts[-1], len(self._kept)
        holds = sparse.csr_array((np.ones(len(cells), dtype=bool), (self._elements, self._cell_numbers)), shape=shape)

        def cells_of(elements: np.ndarray) -> np.ndarray:
            return holds[elements].indices.astype(int)

        def points_of(tags: np.ndarray) -> np.ndarray:
            return renumbered[self._numbering.places(tags)]

        of_cells, cell_names = groups.cell_tags(contents.groups, cells_of, dim)
        of_facets, facet_names = groups.FacetGroups(contents, arrays, points_of, cells_of, self.cut_faces).tags()
        self.arrays = dataclasses.replace(arrays, facet_tags=of_facets, cell_tags=of_cells)
        self.names = Names(facet_names, cell_names)

    def advice(self, for_gmsh: str) -> str:
        return f" {for_gmsh}" if self._is_gmsh else ""

    @property
    def order(self) -> int:
        """1, 2, or 3 for anything else that has more than corners."""
        counts = [(piece.block.shape, piece.nodes.shape[1]) for piece in self._pieces]
        order = max(1 if n == len(CORNERS[shape]) else 2 if n in SECOND_ORDER[shape] else 3 for shape, n in counts)
        return 3 if self.contents.has_unknown_nodes or (order == 2 and self._has_collapsed) else order

    def in_cells(self, by_element: np.ndarray) -> np.ndarray:
        """From cell data to an array (cells, 1, components)."""
        return self._once_each(by_element[self._elements, None])

    def at_nodes(self, by_node: np.ndarray, degree: int) -> np.ndarray:
        """From point data to an array (cells, the points of a lattice in each, components)."""
        lattice, found = self._lattice(degree), []
        for piece in self._pieces:
            shape, corners = piece.block.shape, len(CORNERS[piece.block.shape])
            count = SECOND_ORDER[shape].get(piece.nodes.shape[1], corners) if degree == 2 else corners
            kinds, numbers = unique_rows(piece.corners)
            found.append(values := np.empty((len(piece.rows), len(lattice), by_node.shape[1])))
            for number, kind in enumerate(kinds):
                table = element_weights(shape, self.contents.middles[shape], count, lattice @ np.eye(corners)[kind])
                values[numbers == number] = table @ by_node[piece.nodes[piece.rows[numbers == number], :count]]
        return np.concatenate(found)[self._kept]

    def in_elements(self, by_element: np.ndarray, degree: int) -> np.ndarray:
        """The same from element data."""
        cells = np.concatenate([piece.cells() for piece in self._pieces])
        # An element that is repeated may list its corners in another order.
        own = (self.arrays.cells[self._cell_numbers][:, :, None] == cells[:, None]).argmax(axis=2)
        first, last = np.transpose([np.flatnonzero(shares)[[0, -1]] for shares in self._lattice(degree)])
        return self._once_each(by_element[self._elements[:, None], own[:, first], own[:, last]])

    def _lattice(self, degree: int) -> np.ndarray:
        """Each point's shares of a cell's corners."""
        cell = cell_of(self.arrays.cells, self._dim)
        return cell.vertex_weights(cell.lattice(degree).coordinates)

    def _once_each(self, values: np.ndarray) -> np.ndarray:
        """Of a cell that is repeated, those that are given."""
        found, is_given = np.full((len(self._kept), *values.shape[1:]), np.nan), ~np.isnan(values).all(axis=(1, 2))
        found[self._cell_numbers[is_given]] = values[is_given]
        return found

    def _whole_elements(self) -> list[_Cells]:
        """Their `points` are still the file's."""
        pieces, path = [], self.path
        for block, first in zip(self.contents.elements, self.contents.starts, strict=False):
            if block.dim == self._dim and len(block.nodes):
                if block.shape not in CORNERS:
                    kinds = (
                        "tetrahedra, pyramids, prisms or hexahedra" if self._dim == 3 else "triangles or quadrilaterals"
                    )
                    raise ValueError(f"{path} has cells of type {block.shape}. Mesh it with {kinds}.")
                nodes, count = self._numbering.places(block.nodes), len(CORNERS[block.shape])
                corners = nodes[:, :count]
                if (
                    nodes.shape[1] < count
                    or (corners < 0).any()
                    or not np.isfinite(self.contents.points[corners]).all()
                ):
                    advice = self.advice("Save the mesh again in Gmsh, as a .msh file.")
                    raise ValueError(f"{path} is damaged: a cell refers to a node that is not there.{advice}")
                whole = np.arange(len(nodes)), np.broadcast_to(np.arange(count), corners.shape)
                pieces.append(_Cells(block, first, nodes, corners, *whole))
        return pieces

    def _is_collapsed(self, piece: _Cells) -> bool:
        """Whether quadrilaterals or hexahedra list nodes twice, so as to stand for a shape with fewer corners."""
        corners = piece.points[splitting.has_repeats(piece.points)]
        if len(corners) and not splitting.are_simpler_shapes(piece.block.shape, corners):
            raise ValueError(
                f"{self.path} has collapsed cells, which list a node twice. Save them as their true shape."
            )
        return bool(len(corners))

    def _cut(self, pieces: list[_Cells], points: np.ndarray) -> list[_Cells]:
        shapes = sorted({piece.block.shape for piece in pieces})
        if len(shapes) == 1 and shapes[0] not in ("prism", "pyramid") and not self._has_collapsed:
            return pieces
        if self._dim == 2:
            warn(
                f"{self.path} mixes triangles and quadrilaterals, so each quadrilateral is cut into two triangles."
                + self.advice("For quadrilaterals alone, set Mesh.SubdivisionAlgorithm = 1 in Gmsh."),
                FallbackWarning,
            )
            cuts = [
                splitting.triangles(one.cells(), points)
                if one.block.shape == "quadrilateral"
                else (one.rows, one.corners)
                for one in pieces
            ]
        else:
            blocks = [(piece.block.shape, piece.points) for piece in pieces]
            identity = first_linked(np.concatenate([np.zeros((0, 2), dtype=int), *self.links]), len(points))
            try:
                cuts = splitting.tetrahedra(blocks, points, identity)
            except ValueError as error:
                raise ValueError(
                    f"{self.path} cannot be split into tetrahedra: {error}. Mesh it with tetrahedra there."
                ) from None
            self.cut_faces = splitting.faces(blocks, 4)
            kinds = " and ".join(_PLURALS.get(shape, f"{shape}s") for shape in shapes if shape != "tetrahedron")
            warn(
                f"the {kinds} of {self.path} are split into tetrahedra, since cells must be all tetrahedra or all "
                "hexahedra. Tags and data are kept.",
                FallbackWarning,
            )
        return [
            dataclasses.replace(piece, rows=rows, corners=corners)
            for piece, (rows, corners) in zip(pieces, cuts, strict=True)
        ]

    def _require_flat(self, points: np.ndarray, pieces: list[_Cells]) -> None:
        """Coordinates beyond the cells' dimension are dropped, which needs a word unless they are zero."""
        if (dim := self._dim) == 3:
            return
        tolerance = 1e-9 * np.ptp(points, axis=0).max() + 1e-14 * abs(points).max()
        group = f"Gmsh saves only what is in a physical group, so add a {_GROUP_KINDS[dim + 1]} for the domain."
        cure = f"if they are only the domain's boundary, mesh in {dim + 1}D.{self.advice(group)}"
        if np.ptp(points[:, dim:], axis=0).max() > tolerance:
            where = "along the x axis" if dim == 1 else "in a plane z = constant"
            raise ValueError(f"the {dim}D cells of {self.path} do not lie {where}. Move the geometry there or, {cure}")
        nodes = np.concatenate([piece.nodes[piece.nodes >= 0] for piece in pieces])
        beyond = np.nan_to_num(self.contents.points[nodes, dim:])
        if abs(beyond).max() > tolerance:
            furthest = zip("xyz"[dim:], beyond[abs(beyond).max(axis=1).argmax()], strict=True)
            warn(
                f"the {dim}D cells of {self.path} lie in space, at {', '.join(f'{a} = {x:.6g}' for a, x in furthest)}, "
                f"and are flattened onto {'the x axis' if dim == 1 else 'the plane z = 0'}. That is right for a "
                f"{dim}D problem, but {cure}",
                FallbackWarning,
            )


def _coincident(points: np.ndarray) -> np.ndarray:
    """For each point, the first that lies there too, to rounding."""
    points = np.nan_to_num(points, posinf=0, neginf=0)
    return first_linked(search_tree(points).query_pairs(1e-14 * abs(points).max(), output_type="ndarray"), len(points))
