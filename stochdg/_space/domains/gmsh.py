"""Read a Gmsh file with meshio, and put right or explain what users commonly save."""

from __future__ import annotations

import codecs
import contextlib
import io
import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..._base.errors import FallbackWarning, warn
from .arrays import MeshArrays, unique_rows

# Gmsh's corners in lexicographic order. Cells of higher order list their corners first.
_CORNERS = {
    "vertex": [0],
    "line": [0, 1],
    "triangle": [0, 1, 2],
    "quad": [0, 3, 1, 2],
    "tetra": [0, 1, 2, 3],
    "hexahedron": [0, 4, 3, 7, 1, 5, 2, 6],
}
_GROUP_KINDS = {1: "Physical Curve", 2: "Physical Surface", 3: "Physical Volume"}


def read_gmsh(path: Path) -> tuple[MeshArrays, dict[str, int], np.ndarray]:
    """The mesh, the names of its facet tags, and the pairs of points that the file calls periodic."""
    mesh = _parse(path)
    dim = max((block.dim for block in mesh.cells), default=0)
    if dim == 0:
        raise ValueError(f"{path} holds no cells. Mesh the geometry in Gmsh (Mesh > 2D or 3D) before saving it.")
    for block in mesh.cells:
        if block.data.size and not 0 <= block.data.min() <= block.data.max() < len(mesh.points):
            raise ValueError(f"{path} is damaged: a cell refers to a node that is not there. Save it again in Gmsh.")
    cells, cell_tags = _cells(mesh, dim, path)
    used = np.unique(cells)
    points = mesh.points[used]
    if np.ptp(points[:, dim:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        where = "along the x axis" if dim == 1 else "in a plane z = constant"
        raise ValueError(
            f"the {dim}D cells of {path} do not lie {where}. If they are only the domain's boundary, add a "
            f"{_GROUP_KINDS[dim + 1]} for the domain in Gmsh, which saves only what is in a physical group, and "
            f"mesh in {dim + 1}D. Otherwise move the geometry there."
        )
    renumbered = np.full(len(mesh.points), -1)
    renumbered[used] = np.arange(len(used))

    def kept(rows: np.ndarray) -> np.ndarray:
        return renumbered[rows][(renumbered[rows] >= 0).all(axis=1)]

    facets = defaultdict(list)
    for index, block in enumerate(mesh.cells):
        if block.dim == dim - 1:
            for tag, members in _groups(mesh, index).items():
                facets[tag].append(kept(_corners(block, path)[members]))
    names = {name: int(tag) for name, (tag, tag_dim) in mesh.field_data.items() if tag_dim == dim - 1}
    links = [np.asarray(link[3], dtype=int).reshape(-1, 2) for link in mesh.gmsh_periodic or []]
    facet_tags = {tag: np.concatenate(blocks) for tag, blocks in sorted(facets.items())}
    arrays = MeshArrays(points[:, :dim], renumbered[cells], np.arange(len(used)), facet_tags, cell_tags)
    return arrays, names, kept(np.concatenate([np.empty((0, 2), dtype=int), *links]))


def _parse(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} does not exist" + (": it is a folder" if path.is_dir() else ""))
    content = _as_gmsh_saves_it(path.read_bytes())
    resave = "Save the mesh again in Gmsh, as a .msh file of version 4.1 or 2.2."
    if not content:
        raise ValueError(f"the mesh file {path} is empty. {resave}")
    if not content.startswith((b"$MeshFormat", b"$Comments")):
        raise ValueError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat. {resave}")
    closing = content[-200:].rsplit(b"\n", 1)[-1].strip()
    opened = b"$" + closing.removeprefix(b"$End")
    is_closed = closing.startswith(b"$End") and opened + b"\n" in content
    if not is_closed or b"$EndElements" not in content:
        raise ValueError(f"the mesh file {path} is truncated: it stops before its last section ends. {resave}")
    try:
        with tempfile.NamedTemporaryFile(suffix=".msh") as copy, contextlib.redirect_stderr(io.StringIO()):
            Path(copy.name).write_bytes(content + b"\n")
            return meshio.gmsh.read(copy.name)
    except Exception as error:  # meshio lets any error of its parsing through
        raise ValueError(
            f"cannot read the mesh file {path} ({type(error).__name__}: {error}). {resave} "
            "Do not partition it, and set Mesh.SaveAll = 0 and Mesh.SaveParametric = 0."
        ) from None


def _as_gmsh_saves_it(content: bytes) -> bytes:
    """Undo what editors do to a text file: byte-order marks, other line ends and trailing spaces."""
    if re.match(rb"\$MeshFormat\s+\S+ 1 ", content):  # binary
        return content.strip()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    return b"\n".join(line.rstrip() for line in content.removeprefix(codecs.BOM_UTF8).strip().splitlines())


def _corners(block: Any, path: Path) -> np.ndarray:
    kind = block.type.rstrip("0123456789")
    if kind not in _CORNERS:
        raise ValueError(f"{path} has cells of type {kind}. In Gmsh, mesh it with tetrahedra alone or hexahedra alone.")
    return block.data[:, _CORNERS[kind]]


def _groups(mesh: Any, index: int) -> dict[int, np.ndarray]:
    """The members of each physical group within one block of cells."""
    tags = mesh.cell_data["gmsh:physical"][index] if "gmsh:physical" in mesh.cell_data else np.zeros(0)
    groups = {int(tag): np.flatnonzero(tags == tag) for tag in np.unique(tags) if tag > 0}
    # An entity's further groups show only in the named sets.
    for name, (tag, dim) in mesh.field_data.items():
        if dim == mesh.cells[index].dim and name in mesh.cell_sets and len(mesh.cell_sets[name][index]):
            groups[int(tag)] = np.asarray(mesh.cell_sets[name][index], dtype=int)
    return groups


def _cells(mesh: Any, dim: int, path: Path) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    blocks = {index: _corners(block, path) for index, block in enumerate(mesh.cells) if block.dim == dim}
    if any(mesh.cells[index].type[-1].isdigit() for index in blocks):
        warn(
            f"{path} has cells of second or higher order; only their corners are used, so edges are straight. "
            "Mesh.ElementOrder = 1 in Gmsh gives the same mesh.",
            FallbackWarning,
        )
    is_mixed = len({corners.shape[1] for corners in blocks.values()}) > 1
    if is_mixed and dim == 3:
        raise ValueError(f"{path} mixes kinds of cells. In Gmsh, mesh it with tetrahedra alone or hexahedra alone.")
    if is_mixed:
        warn(
            f"{path} mixes triangles and quadrilaterals, so each quadrilateral is cut into two triangles. "
            "For quadrilaterals alone, set Mesh.SubdivisionAlgorithm = 1 in Gmsh.",
            FallbackWarning,
        )
    rows: list[np.ndarray] = []
    members = defaultdict(list)
    for index, corners in blocks.items():
        for piece in _halves(corners, mesh.points) if is_mixed and corners.shape[1] == 4 else [corners]:
            for tag, group in _groups(mesh, index).items():
                members[tag].append(group + sum(map(len, rows)))
            rows.append(piece)
    # Version 2.2 repeats a cell for each group that it is in.
    cells = np.concatenate(rows)
    numbers = unique_rows(np.sort(cells))[1]
    tags = {tag: np.unique(numbers[np.concatenate(groups)]) for tag, groups in members.items()}
    return cells[np.unique(numbers, return_index=True)[1]], tags


def _halves(quads: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """Cut along the shorter diagonal."""
    first, second = (np.linalg.norm(points[quads[:, a]] - points[quads[:, b]], axis=1) for a, b in [(0, 3), (1, 2)])
    turned = np.where((first <= second)[:, None], quads, quads[:, [1, 3, 0, 2]])
    return [turned[:, [0, 1, 3]], turned[:, [0, 2, 3]]]
