"""Meshes from Gmsh files."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..._base import arguments
from .arrays import MeshArrays, first_of_each_class, require_wide_enough
from .boxes import periodic_directions
from .domain import Domain
from .gmsh import read_gmsh


class MeshFile(Domain):
    """A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra in a Gmsh file.

    By default the mesh is periodic where the file says so. `periodic=False` ignores that, and
    `periodic=True`, `(True, False)` or `"x"` joins opposite sides of the bounding box instead.
    """

    @arguments.suggests_keywords
    def __init__(self, path: str | os.PathLike[str], *, periodic: Any = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a Gmsh file, not {path!r}")
        self._path = Path(path).expanduser()
        arrays, self._names, pairs = read_gmsh(self._path)
        if periodic is not None:
            pairs = _opposite_points(arrays.points, periodic_directions(periodic, arrays.dim))
        if len(pairs):
            graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(arrays.points),) * 2)
            identity = first_of_each_class(sparse.csgraph.connected_components(graph, directed=False)[1])
            require_wide_enough(identity[arrays.cells], arrays.points[arrays.cells])
            arrays = dataclasses.replace(arrays, identity=identity)
        self._coarsest = arrays
        self._refinements = 0
        self._digest = hashlib.sha256(self._path.read_bytes() + arrays.identity.tobytes()).digest()

    def __repr__(self) -> str:
        return f"MeshFile({str(self._path)!r})" + (f".refined({self._refinements})" if self._refinements else "")

    @property
    def dim(self) -> int:
        return self._coarsest.dim

    @property
    def tags(self) -> Mapping[str, int]:
        return MappingProxyType(self._names)

    def refined(self, times: int = 1) -> MeshFile:
        finer = copy.copy(self)
        finer._refinements += arguments.whole("times", times, 0)
        return finer

    def _arrays(self) -> MeshArrays:
        arrays = self._coarsest
        for _ in range(self._refinements):
            arrays = arrays.refined()
        return arrays

    def _key(self) -> Hashable:
        return self._digest, self._refinements

    def _size(self) -> tuple[int, int, bool]:
        return len(self._coarsest.cells) * 2 ** (self.dim * self._refinements), self.dim, self._coarsest.is_simplex


def _opposite_points(points: np.ndarray, directions: tuple[bool, ...]) -> np.ndarray:
    pairs = [np.empty((0, 2), dtype=int)]
    tolerance = 1e-8 * np.ptp(points, axis=0).max()
    for axis in np.flatnonzero(directions):
        along = points[:, axis]
        lower, upper = (np.flatnonzero(abs(along - end) < tolerance) for end in (along.min(), along.max()))
        distances, partners = cKDTree(points[lower]).query(
            points[upper] - np.ptp(along) * np.eye(len(directions))[axis]
        )
        if len(lower) != len(upper) or distances.max() > tolerance:
            raise ValueError(
                f"the mesh cannot be periodic in {'xyz'[axis]}: the nodes on its two sides do not match. "
                "In Gmsh, tie the sides together with Periodic Curve or Periodic Surface."
            )
        pairs.append(np.stack([upper, lower[partners]], axis=1))
    return np.concatenate(pairs)
