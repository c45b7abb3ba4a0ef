"""From mesh arrays to a Firedrake mesh, to which each rank brings its own cells."""

from __future__ import annotations

import ctypes
import itertools
from collections import defaultdict
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..._base.alltoall import share_of
from ..._base.nearest import search_tree
from ..._base.types import Mesh
from .. import internals
from .arrays import MeshArrays, unique_rows

# PETSc's order of the corners, in terms of the lexicographic one.
_PLEX_ORDER = {(2, 4): [0, 2, 3, 1], (3, 8): [0, 2, 6, 4, 1, 5, 7, 3]}

# Where tags overlap, each combination of them also gets a marker of its own, from here upwards.
# Firedrake integrates over markers only, and this lets it integrate over "one tag but not another".
FIRST_COMBINATION_MARKER = 10**9


class Part(NamedTuple):
    """A rank's cells, by the global numbers of their vertices. `facet_markers` may name facets of other ranks."""

    cells: np.ndarray
    vertex_count: int
    # Those of this rank's share of the vertices, whichever cells they belong to.
    points: np.ndarray
    facet_markers: dict[int, np.ndarray]
    cell_tags: dict[int, np.ndarray]


def build_mesh(arrays: MeshArrays, comm: MPI.Comm) -> Mesh:
    """Collective. Every rank passes the same arrays."""
    if len(arrays.cells) < comm.size:
        raise ValueError(f"a mesh of {len(arrays.cells)} cells cannot be split over {comm.size} ranks")
    distinct, vertex_of = np.unique(arrays.identity, return_inverse=True)
    cells, own = vertex_of[arrays.cells], share_of(len(arrays.cells), comm)
    part = Part(
        cells[own],
        len(distinct),
        arrays.points[distinct[share_of(len(distinct), comm)]],
        _markers({tag: vertex_of[facets] for tag, facets in arrays.facet_tags.items()}),
        {tag: some[(some >= own.start) & (some < own.stop)] - own.start for tag, some in arrays.cell_tags.items()},
    )
    mesh = mesh_of(part, comm, repartitions=True)
    if len(distinct) == len(arrays.points):
        return mesh
    vertices = search_tree(arrays.points[distinct]).query(internals.node_values(mesh.coordinates))[1]
    local = vertices[internals.cell_nodes(mesh.coordinates.function_space())]
    _, numbers = unique_rows(np.sort(np.concatenate([cells, local])))
    origin = np.argsort(numbers[: len(cells)])[numbers[len(cells) :]]
    corner = (local[:, :, None] == cells[origin][:, None, :]).argmax(axis=2)
    return with_corners(mesh, arrays.points[arrays.cells[origin[:, None], corner]])


def _markers(facet_tags: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    tags_of = defaultdict(set)
    for tag, facets in facet_tags.items():
        for vertices in facets.tolist():
            tags_of[tuple(sorted(vertices))].add(tag)
    if all(len(tags) == 1 for tags in tags_of.values()):
        return facet_tags
    combinations = defaultdict(list)
    for facet, tags in tags_of.items():
        combinations[frozenset(tags)].append(facet)
    return facet_tags | dict(zip(itertools.count(FIRST_COMBINATION_MARKER), map(np.array, combinations.values())))


def mesh_of(part: Part, comm: MPI.Comm, *, repartitions: bool) -> Mesh:
    """Collective. Unless PETSc `repartitions` them, each rank keeps the cells that it brings."""
    dim, corners = part.points.shape[1], part.cells.shape[1]
    cells = part.cells[:, _PLEX_ORDER.get((dim, corners), list(range(corners)))]
    plex = _plex(np.ascontiguousarray(cells, dtype=PETSc.IntType), part, comm)
    _label(plex, part, np.unique(cells) if comm.size > 1 else np.arange(part.vertex_count))
    # Boxes come in lexicographic order, which is as good for the cache as any reordering.
    reorder = dim > 1 and corners == dim + 1
    return fd.Mesh(plex, comm=comm, reorder=reorder, distribution_parameters={"partition": repartitions})


def _plex(cells: np.ndarray, part: Part, comm: MPI.Comm) -> Any:
    """Its points are the cells, and then their vertices in order. petsc4py takes cells from the first rank alone."""
    points, dim = np.ascontiguousarray(part.points, dtype=float), part.points.shape[1]
    if comm.size == 1:
        return PETSc.DMPlex().createFromCellList(dim, cells, points, comm=comm)
    petsc, plex, vertices = ctypes.CDLL(PETSc.__file__), PETSc.DMPlex().create(comm), ctypes.c_void_p()
    plex.setDimension(dim)

    def call(name: str, *arguments: Any) -> None:
        pointers = (one.ctypes if isinstance(one, np.ndarray) else one for one in arguments)
        if code := getattr(petsc, name)(*(ctypes.c_long(one) if isinstance(one, int) else one for one in pointers)):
            raise PETSc.Error(code)

    sizes = len(cells), len(points), part.vertex_count, cells.shape[1]
    call("DMPlexBuildFromCellListParallel", plex.handle, *sizes, cells, ctypes.byref(vertices), None)
    plex.interpolate()
    call("DMPlexBuildCoordinatesFromCellListParallel", plex.handle, dim, vertices, points)
    call("PetscSFDestroy", ctypes.byref(vertices))
    return plex


def _label(plex: Any, part: Part, vertices: np.ndarray) -> None:
    plex.createLabel("Face Sets")
    plex.createLabel("Cell Sets")
    for marker, facets in part.facet_markers.items():
        for ends in (vertices.searchsorted(facets[np.isin(facets, vertices).all(axis=1)]) + len(part.cells)).tolist():
            for facet in ends if len(ends) == 1 else plex.getFullJoin(ends).tolist():
                plex.setLabelValue("Face Sets", facet, marker)
    for tag, cells in part.cell_tags.items():
        if len(cells):
            plex.getLabel("Cell Sets").setStratumIS(tag, _index_set(np.unique(cells)))


def _index_set(numbers: np.ndarray) -> Any:
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=MPI.COMM_SELF)


def with_corners(mesh: Mesh, corners: np.ndarray) -> Mesh:
    """Give each local cell of a periodic mesh its true corners, as discontinuous coordinates."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.VectorFunctionSpace(mesh, fd.FiniteElement(family, mesh.ufl_cell(), 1, variant="equispaced"))
    coordinates = fd.Function(space)
    coordinates.dat.data_with_halos.reshape(-1, corners.shape[2])[internals.cell_nodes(space)] = corners
    return fd.Mesh(coordinates)
