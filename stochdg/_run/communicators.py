"""How a run's ranks divide into workers, each of which holds whole paths."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._base import arguments
from .._base.agreement import require_equal
from .._base.parallel import differs, shared_errors
from .._base.types import Mesh
from .._mesh import internals
from .._mesh.domains.boxes import Box
from .._mesh.domains.domain import AnyDomain, Domain, comm_number
from .._model.state import is_ufl
from .._ufl.structure import Meaning, digest, same_as, structure
from .identities.marks import Mark, agree, array_mark

# Kept for good, since MPI has only a few thousand communicators to give.
_splits: dict[tuple[Any, ...], Any] = {}


@dataclass(frozen=True)
class Communicators:
    """`within` splits one mesh; `across` joins the ranks that have the same place in each worker."""

    world: MPI.Comm
    within: MPI.Comm
    across: MPI.Comm

    @classmethod
    def for_paths(cls, domain: AnyDomain, comm: Any, ranks_per_path: Any) -> Communicators:
        """For many paths: by default, one rank to a worker."""
        world = _checked(comm) or MPI.COMM_WORLD
        _require_same(world, {"domain": internals.is_mesh(domain), "ranks_per_path": ranks_per_path})
        if not isinstance(domain, Domain):
            return cls._around(domain.comm, world, ranks_per_path)
        ranks = 1 if ranks_per_path is None else arguments.whole("ranks_per_path", ranks_per_path)
        if world.size % ranks:
            raise ValueError(f"ranks_per_path={ranks} must divide the number of ranks, {world.size}")
        if ranks in (1, world.size):
            return cls(world, MPI.COMM_SELF, world) if ranks == 1 else cls(world, world, MPI.COMM_SELF)
        key = comm_number(world), ranks
        if key not in _splits:
            _splits[key] = fd.Ensemble(world, ranks)
        return cls(world, _splits[key].comm, _splits[key].ensemble_comm)

    @classmethod
    def for_one_path(cls, domain: AnyDomain, comm: Any, ranks_per_path: Any) -> Communicators:
        """By default, all ranks split the mesh. With fewer to a path, each worker solves it by itself."""
        world = _checked(comm) or (MPI.COMM_WORLD if isinstance(domain, Domain) else domain.comm)
        is_free = ranks_per_path is None and isinstance(domain, Domain)
        return cls.for_paths(domain, world, world.size if is_free else ranks_per_path)

    @classmethod
    def _around(cls, within: MPI.Comm, world: MPI.Comm, ranks_per_path: Any) -> Communicators:
        if ranks_per_path is not None and arguments.whole("ranks_per_path", ranks_per_path) != within.size:
            raise ValueError(
                f"ranks_per_path={ranks_per_path}, but the Firedrake mesh is split over {within.size} ranks. "
                "Build it on a communicator of that size (MPI.COMM_SELF for one), or pass a description such as sd.Box."
            )
        if within.size > world.size or len(set(world.allgather(within.size))) > 1:
            raise ValueError("every rank of comm must pass a mesh that is split over the same number of comm's ranks")
        if within.size in (1, world.size):
            return cls(world, within, world if within.size == 1 else MPI.COMM_SELF)
        places = tuple(world.allgather((within.bcast(world.rank), within.rank)))
        key = comm_number(world), places
        if key not in _splits:
            _splits[key] = world.Split(color=within.rank, key=places[world.rank][0])
        return cls(world, within, _splits[key])

    def mesh(self, domain: AnyDomain) -> Mesh:
        return domain.mesh(self.within) if isinstance(domain, Domain) else domain

    def shared_errors(self) -> contextlib.AbstractContextManager[None]:
        """Raise one worker's exception on all ranks.

        A rank that fails inside a split mesh has left its partners waiting in MPI, so it cannot talk
        to them. Its exception goes up, and Firedrake's exception hook then ends the whole job.
        """
        return shared_errors(self.world) if self.across.size == self.world.size else contextlib.nullcontext()

    def require_agreement(self, **values: Any) -> None:
        """Of plain values and arrays, and of the outlines of equations and domains. Collective."""
        _require_same(self.world, values)


ALONE = Communicators(MPI.COMM_SELF, MPI.COMM_SELF, MPI.COMM_SELF)


def _require_same(comm: MPI.Comm, values: dict[str, Any]) -> None:
    if comm.size == 1:
        return
    arrays = {name: array for name, value in values.items() if (array := _numbers(value)) is not None}
    if differs(comm, repr([(name, _text(arrays.get(name, value))) for name, value in values.items()])):
        marks: dict[str, Mark] = {name: (structure(one, _described), []) for name, one in (values | arrays).items()}
        # Linear algebra need not give the same last bits on all ranks.
        marks |= {name: array_mark(array) for name, array in arrays.items() if array.dtype.kind == "f"}
        require_equal(comm, marks, agree)


def _text(value: Any) -> str:
    """Quick to make, and the same on ranks that were given exactly the same."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return digest(value.shape, value.dtype, value)
    return repr(value) if isinstance(value, int | float | str | None) else structure(value, _described)


def _numbers(value: Any) -> np.ndarray | None:
    if not hasattr(value, "__len__") and not hasattr(value, "__array__"):
        return None
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if (first is not value and arguments.is_number(first)) or (hasattr(first, "__array__") and not is_ufl(first)):
        with contextlib.suppress(ValueError):
            if (array := np.asarray(value)).dtype.kind in "fiu" and array.ndim:
                return array
    return None


def _described(value: Any) -> Meaning | None:
    """A box and a range are left to their arguments, since they may yet be refused as too large."""
    if isinstance(value, range):
        return Meaning(repr(value))
    return same_as(value._key()) if isinstance(value, Domain) and not isinstance(value, Box) else None


def _checked(comm: Any) -> MPI.Comm | None:
    if not isinstance(comm, MPI.Comm | None):
        raise TypeError(f"comm must be an mpi4py communicator, not {comm!r}")
    return comm


def checked_domain(domain: Any) -> Any:
    if not isinstance(domain, Domain) and not internals.is_mesh(domain):
        raise TypeError(
            f"the domain must be sd.PeriodicBox, sd.Box, sd.MeshFile(path) or a Firedrake mesh, not {domain!r}"
        )
    return domain
