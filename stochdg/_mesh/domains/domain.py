"""What all descriptions of a mesh share, and the cache of meshes built from them."""

from __future__ import annotations

import abc
import gc
import itertools
import weakref
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..._base import arguments
from ..._base.memory import require_room
from ..._base.types import Mesh
from .arrays import MeshArrays
from .building import build_mesh

_CACHED_MESHES = 32
_CACHED_CELLS = 500_000
# What Firedrake takes for a cell, at least.
_BYTES_PER_CELL = 300
_MOST_REFINEMENTS = 64
_COMM_KEY = MPI.Comm.Create_keyval()
_comm_numbers = itertools.count()
_caches: dict[int, OrderedDict[Hashable, tuple[Any, np.ndarray, int]]] = {}
_tag_names: weakref.WeakKeyDictionary[Any, Names] = weakref.WeakKeyDictionary()
_advice: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
_radial_powers: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
COORDINATES = ("cartesian", "axisymmetric", "spherical")


class Names(NamedTuple):
    """The tag of each named group."""

    facets: Mapping[str, int]
    cells: Mapping[str, int]


def comm_number(comm: MPI.Comm) -> int:
    """Identifies a communicator for good; its handle does not, since MPI reuses handles."""
    if comm.Get_attr(_COMM_KEY) is None:
        comm.Set_attr(_COMM_KEY, next(_comm_numbers))
    return int(comm.Get_attr(_COMM_KEY))  # type: ignore[arg-type]


def refinements(name: str, value: Any, minimum: int = 0) -> int:
    """The user's count of them."""
    if (count := arguments.whole(name, value, minimum)) > _MOST_REFINEMENTS:
        raise ValueError(f"{name} is {count}, but the limit is {_MOST_REFINEMENTS}: each refinement halves the cells")
    return count


def tag_names(mesh: Mesh) -> Names:
    return _tag_names.get(mesh.topology, Names({}, {}))


def radial_power(mesh: Mesh) -> int:
    return _radial_powers.get(mesh.topology, 0)


def checked_coordinates(coordinates: Any, dim: int, least_radius: float, *, is_radius_periodic: bool) -> str:
    if (name := arguments.choice("coordinates", coordinates, COORDINATES)) == "cartesian":
        return name
    if dim > (2 if name == "axisymmetric" else 1):
        axes = "r or (r, z)" if name == "axisymmetric" else "r alone"
        raise ValueError(f"{name} coordinates are {axes}, but the mesh has {dim} dimensions")
    if least_radius < 0 or is_radius_periodic:
        raise ValueError(f"in {name} coordinates x[0] is the radius, so it can be neither negative nor periodic")
    return name


def empty_group_advice(mesh: Mesh) -> str:
    return _advice.get(mesh.topology, "")


def is_as_described(mesh: Mesh) -> bool:
    """Whether a `Domain` has built it, and so checked its cells' neighbours, and it has not been moved since."""
    cache = _caches.get(comm_number(mesh.comm), {})  # type: ignore[var-annotated]
    return any(
        mesh is built and np.array_equal(mesh.coordinates.dat.data_ro, kept) for built, kept, _ in cache.values()
    )


class Domain(abc.ABC):
    """A description of a mesh."""

    # Further sentences for the message that a named group has no members.
    _empty_group_advice = ""
    _coordinates = "cartesian"

    @property
    @abc.abstractmethod
    def tags(self) -> Mapping[str, int]:
        """The number of each named boundary part, which stands for it wherever a tag does."""

    @abc.abstractmethod
    def refined(self, times: int = 1) -> Domain:
        """The same domain with every cell halved in each direction, `times` times."""

    @abc.abstractmethod
    def _arrays(self) -> MeshArrays: ...

    @abc.abstractmethod
    def _key(self) -> Hashable:
        """Equal for descriptions of the same mesh."""

    @abc.abstractmethod
    def _size(self) -> tuple[int, int, bool]:
        """The number of cells, the dimension and whether the cells are simplices, without building anything."""

    def _names(self) -> Names:
        return Names(self.tags, {})

    def _built(self, comm: MPI.Comm) -> Mesh:
        return build_mesh(self._arrays(), comm)

    def mesh(self, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
        """The Firedrake mesh, split over `comm`: the one that runs on this domain and `comm` use. Collective."""
        if comm.size == 1:
            comm = MPI.COMM_SELF
        cache = _caches.setdefault(comm_number(comm), OrderedDict())
        entry = cache.pop(key := (self._key(), self._coordinates), None)
        # A mesh whose coordinates the user has moved is not this domain's any more.
        if entry is None or comm.allreduce(not np.array_equal(entry[0].coordinates.dat.data_ro, entry[1])):
            _make_room(cache, comm)
            cells = self._size()[0]
            require_room(_BYTES_PER_CELL * cells // comm.size, f"a mesh of {cells:,} cells", "Use fewer cells.", comm)
            mesh = self._built(comm)
            _tag_names[mesh.topology] = self._names()
            _advice[mesh.topology] = self._empty_group_advice
            _radial_powers[mesh.topology] = COORDINATES.index(self._coordinates)
            entry = (mesh, mesh.coordinates.dat.data_ro.copy(), cells)
        cache[key] = entry
        return entry[0]


# What users pass as a domain.
AnyDomain: TypeAlias = Domain | Mesh


def _make_room(cache: OrderedDict[Hashable, tuple[Any, np.ndarray, int]], comm: MPI.Comm) -> None:
    def holds(share: float) -> bool:
        return (
            len(cache) >= share * _CACHED_MESHES or sum(cells for *_, cells in cache.values()) > share * _CACHED_CELLS
        )

    if holds(1):
        while holds(0.5):
            cache.popitem(last=False)
        # Each mesh holds MPI communicators, which only these two collections give back.
        gc.collect()
        PETSc.garbage_cleanup(comm)
