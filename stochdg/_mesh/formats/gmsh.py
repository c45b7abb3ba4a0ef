"""The contents of a Gmsh file."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._base.nearest import search_tree
from . import msh
from .contents import MIDDLES, Contents, Group, TagNumbering, give, unedited

_MIDDLES = MIDDLES | {
    "tetrahedron": "01 12 20 30 32 31",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
    "prism": "01 02 03 12 14 25 34 35 45 0143 0253 1254",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
}


def read(path: Path) -> Contents:
    content = path.read_bytes()
    is_binary = re.match(rb"\$MeshFormat\s+\S+ 1 ", content)
    file = msh.parse(content.strip() if is_binary else unedited(content))
    points, none = np.concatenate([np.empty((0, 3)), *file.points]), np.zeros(0, dtype=int)
    tags = np.concatenate([none, *file.node_tags])
    contents, nodes = Contents(points, list(file.elements), tags, _MIDDLES), TagNumbering(tags)
    members = defaultdict(list)
    for block, first in zip(file.elements, contents.starts, strict=False):
        for tag in block.groups:
            members[block.dim, tag].append(first + np.arange(len(block.nodes)))
    for dim, tag in {**file.names, **members}:
        contents.groups.append(
            Group(file.names.get((dim, tag), ""), tag, dim, np.concatenate([none, *members[dim, tag]]))
        )
    contents.unread = dict.fromkeys(file.unread, "they are $ElementNodeData")
    contents.links = list(_links(file, points, nodes))
    elements = TagNumbering(np.concatenate([none, *(block.tags for block in file.elements)]))
    for section, name, tags, values in file.data:
        data, numbering = (contents.point_data, nodes) if section == "NodeData" else (contents.cell_data, elements)
        if name in data and data[name].shape[1] != values.shape[1]:
            del data[name]
        places = numbering.places(tags)
        give(data, name, numbering.count, places[places >= 0], values[places >= 0])
    return contents


def _links(file: msh.Msh, points: np.ndarray, nodes: TagNumbering) -> Iterator[np.ndarray]:
    """Gmsh lists no pairs for a structured side. They follow from the map, as they do when it reads the file."""
    shifts = {}
    for link in file.links:
        pairs = nodes.places(link.pairs)
        yield (pairs := pairs[(pairs >= 0).all(axis=1)])
        if len(pairs):
            # Mesh.ScalingFactor scales the nodes, but not the map.
            shifts[link.matrix] = points[pairs[0, 0]] - points[pairs[0, 1]]
    unlisted = [link for link in file.links if not len(link.pairs) and len(link.matrix) == 16]
    tree = search_tree(points) if unlisted else None
    for link in unlisted:
        copies = nodes.places(np.unique(np.concatenate([[-1], *file.nodes_on[link.entity]])))
        copies, matrix = copies[copies >= 0], np.reshape(link.matrix, (4, 4))
        shift = shifts.get(link.matrix, matrix[:3, 3]) if np.allclose(matrix[:3, :3], np.eye(3)) else matrix[:3, 3]
        assert tree is not None
        distances, originals = tree.query((points[copies] - shift) @ np.linalg.pinv(matrix[:3, :3]).T)
        yield np.column_stack([copies, originals])[distances <= 1e-6 * np.ptp(points, axis=0).max()]
