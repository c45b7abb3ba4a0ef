"""Every read of Firedrake's mesh and element internals. The rest of the package sees plain arrays."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import firedrake as fd
import numpy as np
from finat.element_factory import create_element
from pyop2 import mpi

from .._base.types import Field, Mesh, Space
from .cells import Basis, reference_cell

_LAGRANGE = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}


def prepare_compilation(mesh: Mesh) -> None:
    """Firedrake groups the ranks by node when it first compiles, and would hang if some found the code in their cache.

    Collective.
    """
    mpi.compilation_comm(mpi.internal_comm(mesh.comm, mesh), mesh)


def is_mesh(value: Any) -> bool:
    return isinstance(value, fd.MeshGeometry)


def scalar_element(space: Space) -> Any:
    element = space.ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.VectorElement | fd.TensorElement) else element


def basis_of(space: Space) -> Basis | None:
    """The scalar basis of a Lagrange space; None for any other space."""
    element = scalar_element(space)
    is_plain = element.family() in _LAGRANGE and element.variant() in (None, "spectral", "equispaced")
    if not is_plain or space.block_size != space.value_size:
        return None
    return _basis(element)


def highest_degree(element: Any) -> int:
    """Of the discontinuous space that holds an element's functions. UFL understates it for serendipity vectors."""
    return int(np.max(element.embedded_superdegree)) + any(
        name in repr(element) for name in ("Marini Cube", "Sminus", "Awanou", "'AA")
    )


def is_macro(space: Space) -> bool:
    """Whether the functions are polynomials only on parts of each cell."""
    return any(part.finat_element.complex.is_macrocell() for part in space)


def gauss_element(cell_name: str, degree: int) -> Any:
    """The discontinuous element with its nodes at Gauss points."""
    cell = fd.Cell(cell_name)
    return fd.FiniteElement("DG" if cell.is_simplex else "DQ", cell, degree, variant="spectral")


def gauss_basis(cell_name: str, degree: int) -> Basis:
    return _basis(gauss_element(cell_name, degree))


@functools.cache
def _basis(element: Any) -> Basis:
    cell, made = reference_cell(element.cell.cellname), create_element(element)
    return Basis(cell, _element_nodes(made), None if cell.is_tensor else made.fiat_equivalent)


def _element_nodes(finat_element: Any) -> np.ndarray:
    if hasattr(finat_element, "product"):
        factors = [_element_nodes(factor) for factor in finat_element.product.factors]
        return np.array([np.concatenate(parts) for parts in itertools.product(*factors)])
    return np.array([next(iter(node.get_point_dict())) for node in finat_element.fiat_equivalent.dual_basis()])


def cell_nodes(space: Space) -> np.ndarray:
    """The nodes of each local cell; owned cells and owned nodes come before their ghosts."""
    return space.cell_node_list


def node_counts(space: Space) -> tuple[int, int]:
    """The numbers of owned nodes and of all local nodes."""
    return int(space.node_set.size), int(space.node_set.total_size)


def global_nodes(space: Space) -> np.ndarray:
    """The global number of each local node of a scalar space. Collective."""
    return space.dof_dset.lgmap.indices


def owned_cell_count(mesh: Mesh) -> int:
    return int(mesh.cell_set.size)


def node_values(function: Field) -> np.ndarray:
    """A read-only array (local nodes, components). Collective, since it updates the ghosts."""
    return function.dat.data_ro_with_halos.reshape(-1, function.function_space().block_size)


def owned_values(function: Field) -> np.ndarray:
    """The same without the ghosts."""
    return function.dat.data_ro.reshape(-1, function.function_space().block_size)


def assign(symbol: Any, values: np.ndarray) -> None:
    """Set a Constant, or all local nodes of a Function."""
    if isinstance(symbol, fd.Constant):
        symbol.assign(np.reshape(values, symbol.ufl_shape))
    else:
        data = symbol.dat.data_wo_with_halos
        data[...] = values.reshape(data.shape)


def facets(mesh: Mesh, kind: str) -> tuple[np.ndarray, np.ndarray, int]:
    """Each local facet's cells ('+' first; -1 if not local), its numbers in them, and how many are owned."""
    found = mesh.interior_facets if kind == "interior_facet" else mesh.exterior_facets
    sides = 2 if kind == "interior_facet" else 1
    numbers = found.local_facet_dat.data_ro_with_halos.reshape(-1, sides).astype(int)
    return found.facet_cell.reshape(-1, sides), numbers, int(found.set.size)


def _label(kind: str) -> str:
    return "Cell Sets" if kind == "cell" else "Face Sets"


def markers(mesh: Mesh, kind: str) -> list[int]:
    """Those that occur on this rank's cells, or on any of its facets."""
    plex, label = mesh.topology_dm, _label(kind)
    present = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return [value for value in present if plex.getStratumSize(label, value)]


def marked(mesh: Mesh, kind: str, marker: int) -> np.ndarray:
    """The local cells or facets that carry a marker, or none at all for `fd.UNMARKED`."""
    plex, label = mesh.topology_dm, _label(kind)
    wanted = [value for value in markers(mesh, kind) if marker in (value, fd.UNMARKED)]
    points = np.concatenate([np.zeros(0, dtype=int), *(plex.getStratumIS(label, value).indices for value in wanted)])
    if kind == "cell":
        entities = mesh.cell_closure[:, -1]
    else:
        entities = (mesh.interior_facets if kind == "interior_facet" else mesh.exterior_facets).facets
    return np.flatnonzero(np.isin(entities, points, invert=marker == fd.UNMARKED))
