"""From the contents of a file to a mesh: put right or explain what users commonly save."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np
from scipy import sparse

from ..._base.errors import FallbackWarning, warn
from ..._base.nearest import search_tree
from ..cells import reference_cell
from ..domains.arrays import MeshArrays, unique_rows
from ..domains.domain import Names
from ..domains.topology import cell_of, first_linked
from . import groups
from .contents import Contents, Elements, Numbering
from .interpolation import CORNERS, SECOND_ORDER, node_positions, weights

_GROUP_KINDS = {1: "Physical Curve", 2: "Physical Surface", 3: "Physical Volume"}


@dataclasses.dataclass(frozen=True, eq=False)
class _Piece:
    """Cells that come from one block of elements."""

    block: Elements
    # The place of the block's first element, and that of each element's nodes in the file.
    first: int
    nodes: np.ndarray
    # For each cell, its element and which of that one's corners it has, in lexicographic order.
    rows: np.ndarray
    corners: np.ndarray

    def cells(self) -> np.ndarray:
        return self.nodes[self.rows[:, None], np.array(CORNERS[self.block.shape])[self.corners]]


class FileMesh:
    """`arrays` has straight cells, and is not yet periodic. `links` are pairs of its points."""

    def __init__(self, contents: Contents, path: Path, *, is_gmsh: bool) -> None:
        self.contents, self._path, self._is_gmsh = contents, path, is_gmsh
        points, tags = contents.points, contents.node_tags
        self._numbering = Numbering(np.arange(len(points)) if tags is None else tags)
        self._dim = dim = max((block.dim for block in contents.elements if len(block.nodes)), default=0)
        if dim == 0:
            advice = self.advice("Mesh the geometry in Gmsh (Mesh > 2D or 3D) before saving it.")
            raise ValueError(f"{path} holds no cells.{advice}")
        self._pieces = self._cut(self._whole_elements())
        same = _coincident(points) if contents.is_in_pieces else np.arange(len(points))
        cells = same[np.concatenate([piece.cells() for piece in self._pieces])]
        if not np.diff(np.sort(cells)).all():
            raise ValueError(f"{path} has collapsed cells, which list a node twice. Save them as their true shape.")
        # Files repeat a cell for each group that it is in.
        self._cell_numbers = unique_rows(np.sort(cells))[1]
        self._kept = np.unique(self._cell_numbers, return_index=True)[1]
        self._elements = np.concatenate([piece.first + piece.rows for piece in self._pieces])
        used = np.unique(cells)
        self._require_flat(points[used])
        # The last entry answers for nodes that the file lacks.
        renumbered = np.full(len(points) + 1, -1)
        renumbered[used] = np.arange(len(used))
        renumbered[:-1] = renumbered[same]
        arrays = MeshArrays(points[used, :dim], renumbered[cells[self._kept]], np.arange(len(used)))

        shape = contents.starts[-1], len(self._kept)
        holds = sparse.csr_array((np.ones(len(cells), dtype=bool), (self._elements, self._cell_numbers)), shape=shape)

        def cells_of(elements: np.ndarray) -> np.ndarray:
            return holds[elements].indices.astype(int)

        of_cells, cell_names = groups.cell_tags(contents.groups, cells_of, dim)
        facets = groups.FacetGroups(contents, arrays, lambda tags: renumbered[self._numbering.places(tags)], cells_of)
        of_facets, facet_names = facets.tags()
        self.arrays = dataclasses.replace(arrays, facet_tags=of_facets, cell_tags=of_cells)
        self.names = Names(facet_names, cell_names)
        links = (pairs[(pairs >= 0).all(axis=1)] for pairs in (renumbered[pairs] for pairs in contents.links))
        self.links = [pairs for pairs in links if len(pairs)]

    def advice(self, for_gmsh: str) -> str:
        return f" {for_gmsh}" if self._is_gmsh else ""

    @property
    def order(self) -> int:
        """1, 2, or 3 for anything higher."""
        counts = [(piece.block.shape, piece.nodes.shape[1]) for piece in self._pieces]
        return max(1 if n == len(CORNERS[shape]) else 2 if n in SECOND_ORDER[shape] else 3 for shape, n in counts)

    def in_cells(self, by_element: np.ndarray) -> np.ndarray:
        """From cell data to a row for each cell."""
        values, found = by_element[self._elements], np.full((len(self._kept), by_element.shape[1]), np.nan)
        is_given = ~np.isnan(values).all(axis=1)
        found[self._cell_numbers[is_given]] = values[is_given]
        return found

    def at_nodes(self, by_node: np.ndarray, degree: int) -> np.ndarray:
        """From point data to an array (cells, the points of a lattice in each, components)."""
        cell, found = cell_of(self.arrays.cells, self._dim), []
        lattice = cell.vertex_weights(cell.lattice(degree).coordinates)
        for piece in self._pieces:
            shape, corners = piece.block.shape, len(CORNERS[piece.block.shape])
            own = reference_cell("interval" if shape == "line" else shape)
            count = SECOND_ORDER[shape].get(piece.nodes.shape[1], corners) if degree == 2 else corners
            nodes = node_positions(shape, own, self.contents.middles[shape], count)
            kinds, numbers = unique_rows(piece.corners)
            found.append(values := np.empty((len(piece.rows), len(lattice), by_node.shape[1])))
            for number, kind in enumerate(kinds):
                given = by_node[piece.nodes[piece.rows[numbers == number], :count]]
                values[numbers == number] = weights(nodes, lattice @ own.vertices[kind]) @ given
        return np.concatenate(found)[self._kept]

    def _whole_elements(self) -> list[_Piece]:
        pieces, path = [], self._path
        for block, first in zip(self.contents.elements, self.contents.starts, strict=False):
            if block.dim == self._dim and len(block.nodes):
                if block.shape not in CORNERS:
                    raise ValueError(f"{path} has cells of type {block.shape}. {self._one_kind}")
                nodes, count = self._numbering.places(block.nodes), len(CORNERS[block.shape])
                corners = nodes[:, :count]
                if (
                    nodes.shape[1] < count
                    or (corners < 0).any()
                    or not np.isfinite(self.contents.points[corners]).all()
                ):
                    advice = self.advice("Save the mesh again in Gmsh, as a .msh file.")
                    raise ValueError(f"{path} is damaged: a cell refers to a node that is not there.{advice}")
                rows = np.arange(len(nodes))
                pieces.append(_Piece(block, first, nodes, rows, np.broadcast_to(np.arange(count), corners.shape)))
        return pieces

    @property
    def _one_kind(self) -> str:
        kinds = "tetrahedra alone or hexahedra alone" if self._dim == 3 else "triangles or quadrilaterals"
        return f"{'In Gmsh, mesh' if self._is_gmsh else 'Mesh'} it with {kinds}."

    def _cut(self, pieces: list[_Piece]) -> list[_Piece]:
        if len({piece.block.shape for piece in pieces}) == 1:
            return pieces
        if self._dim == 3:
            raise ValueError(f"{self._path} mixes kinds of cells. {self._one_kind}")
        warn(
            f"{self._path} mixes triangles and quadrilaterals, so each quadrilateral is cut into two triangles."
            + self.advice("For quadrilaterals alone, set Mesh.SubdivisionAlgorithm = 1 in Gmsh."),
            FallbackWarning,
        )
        return [
            dataclasses.replace(one, rows=np.tile(one.rows, 2), corners=_halves(one.cells(), self.contents.points))
            if one.block.shape == "quadrilateral"
            else one
            for one in pieces
        ]

    def _require_flat(self, points: np.ndarray) -> None:
        dim, tolerance = self._dim, 1e-9 * np.ptp(points, axis=0).max() + 1e-14 * abs(points).max()
        if np.ptp(points[:, dim:], axis=0).max(initial=0) > tolerance:
            where = "along the x axis" if dim == 1 else "in a plane z = constant"
            group = f"Gmsh saves only what is in a physical group, so add a {_GROUP_KINDS[dim + 1]} for the domain."
            raise ValueError(
                f"the {dim}D cells of {self._path} do not lie {where}. Move the geometry there or, if they are only "
                f"the domain's boundary, mesh in {dim + 1}D.{self.advice(group)}"
            )


def _coincident(points: np.ndarray) -> np.ndarray:
    """For each point, the first that lies there too, to rounding."""
    points = np.nan_to_num(points, posinf=0, neginf=0)
    return first_linked(search_tree(points).query_pairs(1e-14 * abs(points).max(), output_type="ndarray"), len(points))


def _halves(quads: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which corners each half has. The cut is along the shorter diagonal, or along the one that lies inside."""
    a, b, c, d = (points[quads[:, corner], :2] for corner in range(4))

    def lies_outside(start: np.ndarray, end: np.ndarray, *others: np.ndarray) -> np.ndarray:
        left, right = (np.linalg.det(np.stack([end - start, other - start], axis=1)) for other in others)
        return left * right > -1e-12 * (left - right) ** 2

    first, second = np.linalg.norm(a - d, axis=1), np.linalg.norm(b - c, axis=1)
    first_is_outside, second_is_outside = lies_outside(a, d, b, c), lies_outside(b, c, a, d)
    is_first = second_is_outside | (~first_is_outside & (first <= second))
    turned = np.where(is_first[:, None], [0, 1, 2, 3], [1, 3, 0, 2])
    return np.concatenate([turned[:, [0, 1, 3]], turned[:, [0, 2, 3]]])
