"""From mesh arrays to a Firedrake mesh."""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..._base.nearest import search_tree
from .arrays import MeshArrays, unique_rows

# PETSc's order of the corners, in terms of the lexicographic one.
_PLEX_ORDER = {(2, 4): [0, 2, 3, 1], (3, 8): [0, 2, 6, 4, 1, 5, 7, 3]}

# Where tags overlap, each combination of them also gets a marker of its own, from here upwards.
# Firedrake integrates over markers only, and this lets it integrate over "one tag but not another".
FIRST_COMBINATION_MARKER = 10**9


def build_mesh(arrays: MeshArrays, comm: MPI.Comm) -> Any:
    """Collective. Every rank passes the same arrays."""
    if len(arrays.cells) < comm.size:
        raise ValueError(f"a mesh of {len(arrays.cells)} cells cannot be split over {comm.size} ranks")
    distinct, vertex_of = np.unique(arrays.identity, return_inverse=True)
    cells = vertex_of[arrays.cells]
    order = _PLEX_ORDER.get((arrays.dim, cells.shape[1]), list(range(cells.shape[1])))
    plex = fd.mesh.plex_from_cell_list(arrays.dim, cells[:, order], arrays.points[distinct], comm)
    plex.createLabel("Face Sets")
    plex.createLabel("Cell Sets")
    if comm.rank == 0:
        _label(plex, arrays, vertex_of + len(cells))
    # Boxes come in lexicographic order, which is as good for the cache as any reordering.
    mesh = fd.Mesh(plex, comm=comm, reorder=arrays.dim > 1 and arrays.is_simplex)
    if len(distinct) == len(arrays.points):
        return mesh
    return _unwrapped(mesh, arrays.points[distinct], cells, arrays.points[arrays.cells])


def _label(plex: Any, arrays: MeshArrays, plex_vertex: np.ndarray) -> None:
    tags_of = defaultdict(set)
    for tag, facets in arrays.facet_tags.items():
        for vertices in plex_vertex[facets].tolist():
            for facet in vertices if arrays.dim == 1 else plex.getFullJoin(vertices).tolist():
                tags_of[facet].add(tag)
    overlap = any(len(tags) > 1 for tags in tags_of.values())
    combinations: dict[frozenset[int], int] = defaultdict(itertools.count(FIRST_COMBINATION_MARKER).__next__)
    for facet, tags in tags_of.items():
        for marker in [*tags, combinations[frozenset(tags)]] if overlap else tags:
            plex.setLabelValue("Face Sets", facet, marker)
    for tag, cells in arrays.cell_tags.items():
        for cell in cells.tolist():
            plex.setLabelValue("Cell Sets", cell, tag)


def _unwrapped(mesh: Any, vertex_points: np.ndarray, cells: np.ndarray, corners: np.ndarray) -> Any:
    """Give each cell of a periodic mesh its true corners, as discontinuous coordinates."""
    wrapped = mesh.coordinates
    vertices = search_tree(vertex_points).query(wrapped.dat.data_ro_with_halos.reshape(-1, corners.shape[2]))[1]
    local = vertices[wrapped.function_space().cell_node_list]
    _, numbers = unique_rows(np.sort(np.concatenate([cells, local])))
    origin = np.argsort(numbers[: len(cells)])[numbers[len(cells) :]]
    corner = (local[:, :, None] == cells[origin][:, None, :]).argmax(axis=2)
    coordinates = fd.Function(discontinuous_coordinate_space(mesh, 1))
    nodes = coordinates.function_space().cell_node_list
    coordinates.dat.data_with_halos.reshape(-1, corners.shape[2])[nodes] = corners[origin[:, None], corner]
    return fd.Mesh(coordinates)


def discontinuous_coordinate_space(mesh: Any, degree: int) -> Any:
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return fd.VectorFunctionSpace(mesh, fd.FiniteElement(family, mesh.ufl_cell(), degree, variant="equispaced"))
