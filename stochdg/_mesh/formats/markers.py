"""VTK's and XDMF's files mark their groups with arrays of whole numbers."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np

from .contents import Contents, Group

_USUAL = re.compile(r"gmsh:physical|CellEntityIds|medit:ref|Material_?IDs?|(cell|facet)_(tags|markers)", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"gmsh:(?!physical)|vtk|Global|Pedigree|bulk_|.*(rank|process_?id)$", re.IGNORECASE)
# An array with more values than this numbers the cells.
_MOST_GROUPS = 1000


def marked_groups(
    contents: Contents, of_cells: list[str], of_points: list[str], names: Mapping[tuple[int, int], str]
) -> Iterator[Group]:
    """The lists name the integer arrays. `names` are those that the file gives, by dimension and number."""
    dims = np.repeat([block.dim for block in contents.elements], np.diff(contents.starts))
    for dim in np.unique(dims)[-2:].tolist():
        arrays = {name: _members(name, contents.cell_data[name], dims == dim) for name in of_cells}
        arrays = {name: members for name, members in arrays.items() if members}
        chosen = [name for name in arrays if _USUAL.fullmatch(name)] or list(arrays)
        for name, members in arrays.items():
            sets = _set_names(name, members)
            for value, places in members.items():
                if chosen == [name]:
                    yield Group(names.get((dim, value), sets.get(value, "")), value, dim, places)
                elif sets or name in chosen:
                    yield Group(sets.get(value, f"{name}={value}"), None, dim, places)
    for name in of_points:
        members = _members(name, contents.point_data[name], True)
        for value, title in _set_names(name, members).items():
            yield Group(title, nodes=members[value])


def _members(name: str, values: np.ndarray, is_wanted: np.ndarray | bool) -> dict[int, np.ndarray]:
    if values.shape[1] > 1 or _BOOKKEEPING.match(name):
        return {}
    places = np.flatnonzero(is_wanted & (values[:, 0] >= (name == "gmsh:physical")))
    distinct, numbers = np.unique(values[places, 0].astype(int), return_inverse=True)
    if len(distinct) > _MOST_GROUPS and not _USUAL.fullmatch(name):
        return {}
    pieces = np.split(places[numbers.argsort(kind="stable")], np.bincount(numbers).cumsum()[:-1])
    return dict(zip(distinct.tolist(), pieces, strict=False))


def _set_names(name: str, members: Mapping[int, np.ndarray]) -> dict[int, str]:
    """meshio stores sets as one array, whose name is all of theirs with hyphens between."""
    parts = name.split("-")
    return {value: parts[value] for value in members} if len(parts) > max([1, *members]) else {}
