"""Salome's MED, version 3 and later. meshio refuses its cells of 9 and 27 nodes, and families without groups."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .contents import MIDDLES, Contents, Elements, Group, decoded, give

_KINDS = {
    "point": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quadrilateral": "QU4 QU8 QU9",
    "tetrahedron": "TE4 T10",
    "hexahedron": "HE8 H20 H27",
    "prism": "PE6 P15 P18",
    "pyramid": "PY5 P13",
}
_SHAPES = {kind: shape for shape, kinds in _KINDS.items() for kind in kinds.split()}
_MIDDLES = MIDDLES | {"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0123 0154 1265 2376 0374 4567 01234567"}


def read(path: Path) -> Contents:
    if not h5py.is_hdf5(path):
        raise ValueError("it is not HDF5")
    with h5py.File(path) as file:
        if len(meshes := list(file.get("ENS_MAA", ()))) != 1:
            raise ValueError(f"it holds {len(meshes)} meshes, not one" + f": {', '.join(meshes)}" * bool(meshes))
        mesh = file["ENS_MAA"][meshes[0]]
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        if "NOE/COO" not in step:
            raise ValueError("its mesh is a regular grid, for which there is sd.Box")
        points = _rows(step["NOE/COO"]).astype(float)
        contents = Contents(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), [], middles=_MIDDLES)
        places, families = {"NOE": np.arange(len(points))}, [np.zeros(0, dtype=int)]
        for kind, block in step.get("MAI", {}).items():
            if kind not in _SHAPES or "NOD" not in block:
                raise ValueError(f"elements of type {kind} are not supported" + ", without nodes" * (kind in _SHAPES))
            nodes = _rows(block["NOD"]).astype(int) - 1
            places[f"MAI.{kind}"] = contents.starts[-1] + np.arange(len(nodes))
            contents.elements.append(Elements(_SHAPES[kind], nodes))
            families.append(block["FAM"][:] if "FAM" in block else np.zeros(len(nodes), dtype=int))
        listing = mesh.get("FAS") or file.get(f"FAS/{meshes[0]}") or {}
        for name, members in _groups(listing.get("ELEME", {}), np.concatenate(families)):
            contents.groups.append(Group(name, elements=members))
        for name, members in _groups(listing.get("NOEUD", {}), np.array(step.get("NOE/FAM", []))):
            contents.groups.append(Group(name, nodes=members))
        _add_data(file, contents, places)
        return contents


def _rows(dataset: Any) -> np.ndarray:
    """Arrays are stored column by column."""
    return np.reshape(dataset[:], (int(dataset.attrs["NBR"]), -1), order="F")


def _groups(families: Mapping[str, Any], numbers: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each member is in one family, which lists its groups."""
    held = defaultdict(list)
    for family in families.values():
        for name in family["GRO/NOM"][:] if "GRO/NOM" in family else ():
            held[decoded(name.tobytes()).strip()].append(family.attrs["NUM"])
    for name in sorted(held):
        yield name, np.flatnonzero(np.isin(numbers, held[name]))


def _add_data(file: Any, contents: Contents, places: Mapping[str, np.ndarray]) -> None:
    """Fields at their last time, if they have one value for each node or cell."""
    for name, field in file.get("CHA", {}).items():
        last: Any = max(
            field.values(), key=lambda step: (step.attrs.get("NDT", 0), step.attrs.get("NOR", 0)), default={}
        )
        for support in places.keys() & last.keys():
            for profile, values in last[support].items():
                if values.attrs.get("NGA", 1) == 1:
                    listed = file.get(f"PROFILS/{profile}/PFL")
                    where = places[support] if listed is None else places[support][listed[:] - 1]
                    data = contents.point_data if support == "NOE" else contents.cell_data
                    count = len(contents.points) if support == "NOE" else contents.starts[-1]
                    give(data, name, count, where, np.reshape(values["CO"][:], (len(where), -1), order="F"))
