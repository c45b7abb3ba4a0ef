"""The nodes of a file's second-order cells."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..._base.errors import FallbackWarning, warn
from ..formats.cleaning import FileMesh
from ..formats.interpolation import weights
from .topology import cell_of

_CELLS_AT_A_TIME = 2**12


def curved_nodes(file: FileMesh, path: Path, *, is_wanted: bool) -> np.ndarray | None:
    """An array (cells, the points of a lattice in each, dim), or None if the cells are to be straight."""
    order, arrays = file.order, file.arrays
    if not is_wanted and order > 1:
        warn(
            f"{path} has cells of second or higher order; only their corners are used, so edges are straight."
            + " curved=True keeps them." * (order == 2)
            + file.advice("Mesh.ElementOrder = 1 in Gmsh gives the same mesh."),
            FallbackWarning,
        )
    if is_wanted and order != 2:
        cure = "Save it with cells of second order." + file.advice("In Gmsh, that is Mesh.ElementOrder = 2.")
        if order > 2:
            raise ValueError(f"curved=True takes cells of second order, but those of {path} have other nodes. {cure}")
        warn(
            f"curved=True, but {path} has only the corners of its cells, so edges are straight. {cure}", FallbackWarning
        )
    if not is_wanted or order != 2:
        return None
    nodes, cell = file.at_nodes(file.contents.points[:, : arrays.dim], 2), cell_of(arrays.cells, arrays.dim)
    lattice, corners = cell.lattice(2).coordinates, arrays.points[arrays.cells]
    bend = abs(nodes - cell.vertex_weights(lattice) @ corners).max(axis=(1, 2))
    is_bent = ~(bend <= 1e-10 * np.ptp(corners, axis=1).max(axis=1) + 1e-14 * abs(corners).max())
    # Central differences of quadratics are exact.
    points = cell.lattice(4).coordinates[:, None]
    slopes = weights(lattice, points + np.eye(cell.dim) / 2) - weights(lattice, points - np.eye(cell.dim) / 2)
    for some in np.array_split(nodes[is_bent], is_bent.sum() // _CELLS_AT_A_TIME + 1):
        volumes = np.linalg.det(slopes @ (some - some[:, :1])[:, None])
        if (is_tangled := ~(volumes.min(axis=1) * volumes.max(axis=1) > 0)).any():
            place = some[is_tangled][0].mean(axis=0).round(9).tolist()
            raise ValueError(
                f"a curved cell of {path} folds over itself, near {place}. Use smaller cells there."
                + file.advice("Mesh.HighOrderOptimize = 2 in Gmsh also untangles them.")
            )
    return nodes if is_bent.any() else None
