"""The facet tags that a second file gives to a mesh."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..._base.nearest import search_tree
from .cleaning import FileMesh
from .contents import Contents, TagNumbering
from .groups import FacetGroups, Tagged

# Of the distance to the next nearest point. Files round their coordinates in different ways.
_NEAR = 0.01


def facet_tags(mesh: FileMesh, contents: Contents, path: Path) -> Tagged:
    arrays, numbering = mesh.arrays, contents.numbering
    # With the same list of nodes, the two lips of a slit can be told apart.
    is_same = np.array_equal(contents.points, mesh.contents.points, equal_nan=True)
    points = mesh.point_of_node if is_same else _at_same_places(contents.points[:, : arrays.dim], arrays.points)

    def points_of(tags: np.ndarray) -> np.ndarray:
        return points[numbering.places(tags)]

    def cells_of(elements: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(arrays.cells, points_of(contents.nodes_of(elements))).all(axis=1))

    groups = FacetGroups(contents, arrays, points_of, cells_of, mesh.cut_faces)
    if len(strays := groups.strays()):
        raise ValueError(_mismatch(mesh, contents, numbering, strays, path))
    tags, names = groups.tags()
    if not tags:
        kind = {1: "points", 2: "lines", 3: "triangles or quadrilaterals"}[arrays.dim]
        held = ", ".join(dict.fromkeys(block.shape for block in contents.elements if len(block.nodes))) or "none"
        raise ValueError(
            f"{path} tags no facets of {mesh.path}. It needs {kind} in named sets, or with an array of whole numbers. "
            f"Its kinds of elements are: {held}."
        )
    return tags, names


def _at_same_places(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each node, the point that lies there, or -1. A last entry answers for nodes that the file lacks."""
    tree, is_finite = search_tree(points), np.isfinite(nodes).all(axis=1)
    distances, found = tree.query(np.where(is_finite[:, None], nodes, 0), 2)
    is_there = is_finite & (distances[:, 0] <= _NEAR * distances[:, 1])
    return np.append(np.where(is_there, found[:, 0], -1), -1)


def _mismatch(mesh: FileMesh, contents: Contents, numbering: TagNumbering, stray: np.ndarray, path: Path) -> str:
    places = numbering.places(stray)
    if (places < 0).any():
        return f"{path} is damaged, or belongs to another mesh: a facet refers to a node that is not there."
    return (
        f"the facets of {path} do not match the mesh {mesh.path}: no cell has a side with the corners "
        f"{contents.points[places].round(9).tolist()}. Save both files from the same mesh, in the same units."
    )
