"""A whole mesh as NumPy arrays, and its uniform refinement."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

import numpy as np

NARROW_MESH = (
    "a periodic mesh must be at least 3 cells wide in each periodic direction, with sides that match by "
    "translation: on a narrower one Firedrake gives a facet's two sides normals that are not opposite"
)


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """Quadrilaterals and hexahedra list their corners in lexicographic order, not around the cell."""

    points: np.ndarray
    cells: np.ndarray
    # The point that each point is periodically identified with: itself, on most meshes.
    identity: np.ndarray
    facet_tags: dict[int, np.ndarray] = field(default_factory=dict)
    cell_tags: dict[int, np.ndarray] = field(default_factory=dict)
    # If wanted, the reference coordinates of each cell's corners in the coarsest cell that it comes from.
    within: np.ndarray | None = None

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def is_simplex(self) -> bool:
        return self.cells.shape[1] == self.dim + 1

    def refined(self) -> MeshArrays:
        """Split each cell into 2^dim. A new point is the mean of a set of old ones."""
        corners = np.arange(self.cells.shape[1])[None]
        order = _with_shortest_diagonal(self.cells, self.points) if self.is_simplex and self.dim == 3 else corners
        blocks = [_children(np.take_along_axis(self.cells, order, axis=1), self.dim, self.is_simplex)]
        blocks += [_children(facets, self.dim - 1, self.is_simplex) for facets in self.facet_tags.values()]
        width = blocks[0].shape[-1]
        sets = [np.sort(np.tile(block, width // block.shape[-1]).reshape(-1, width)) for block in blocks]
        new_points, numbers = unique_rows(np.concatenate(sets))
        pieces = np.split(numbers, np.cumsum([len(rows) for rows in sets])[:-1])
        cells, *facets = (piece.reshape(block.shape[:2]) for piece, block in zip(pieces, blocks, strict=True))
        _, classes = unique_rows(np.sort(self.identity[new_points]))
        family, within = 2**self.dim, self.within
        if within is not None:
            shares = np.eye(corners.size)[_children(corners, self.dim, self.is_simplex)].mean(axis=2)
            within = (shares @ np.take_along_axis(within, order[..., None], axis=1)[:, None]).reshape(*cells.shape, -1)
        return MeshArrays(
            self.points[new_points].mean(axis=1),
            cells,
            first_of_each_class(classes),
            dict(zip(self.facet_tags, facets, strict=True)),
            {tag: (family * old[:, None] + np.arange(family)).ravel() for tag, old in self.cell_tags.items()},
            within,
        )


# Each child corner as the two parent corners that it lies between.
_SIMPLEX_CHILDREN = {
    0: "00",
    1: "00 01, 01 11",
    2: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, 01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


def _with_shortest_diagonal(tetrahedra: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The order of corners in which the new inner edge, from 02 to 13, is shortest. Then shapes do not degenerate."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    return orders[np.linalg.norm(np.array([1, -1, 1, -1]) @ points[tetrahedra[:, orders]], axis=2).argmin(axis=1)]


def _children(cells: np.ndarray, dim: int, simplex: bool) -> np.ndarray:
    """An array (children, corners, parent points)."""
    if simplex:
        children = _SIMPLEX_CHILDREN[dim].split(",")
        template = np.array([[[int(end) for end in corner] for corner in child.split()] for child in children])
    else:
        bits = unit_cube(dim)
        half_steps = bits[:, None, None] + bits[None, :, None]
        template = (half_steps + bits[None, None, :]) // 2 @ 2 ** np.arange(dim)[::-1]
    return cells[:, template].reshape(-1, *template.shape[1:])


def unit_cube(dim: int) -> np.ndarray:
    """The corners of the unit cube in lexicographic order."""
    return np.array(list(itertools.product((0, 1), repeat=dim)))


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows and each row's number among them; several times faster than `np.unique`."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.cumsum(is_new) - 1
    return ordered[is_new], numbers


def first_of_each_class(classes: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(classes, return_index=True, return_inverse=True)
    return first[inverse]


def require_wide_enough(vertices: np.ndarray, corners: np.ndarray) -> None:
    """Refuse a periodic mesh in which two vertices are neighbours in more than one way.

    `vertices` (cells, corners) numbers each cell's corners after identification, and `corners`
    (cells, corners, dim) places them.
    """
    pairs = np.array(list(itertools.combinations(range(vertices.shape[1]), 2)))
    ends = vertices[:, pairs].reshape(-1, 2)
    spans = (corners[:, pairs[:, 1]] - corners[:, pairs[:, 0]]).reshape(len(ends), corners.shape[2])
    spans = spans * np.sign(ends[:, 1] - ends[:, 0])[:, None]
    same_ends = first_of_each_class(unique_rows(np.sort(ends))[1])
    mismatch = np.linalg.norm(spans - spans[same_ends], axis=1) > 1e-4 * np.linalg.norm(spans, axis=1)
    if mismatch.any() or (ends[:, 0] == ends[:, 1]).any():
        raise ValueError(NARROW_MESH)
