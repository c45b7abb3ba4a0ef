"""How a run's ranks divide into members, each of which holds whole paths."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from mpi4py import MPI

from .._base import arguments
from .._base.parallel import shared_errors
from .._mesh import internals
from .._mesh.domains.domain import Domain, comm_number

# Kept for good, since MPI has only a few thousand communicators to give.
_splits: dict[tuple[Any, ...], Any] = {}


@dataclass(frozen=True)
class Layout:
    """`within` splits one mesh; `across` joins the ranks that have the same place in each member."""

    world: MPI.Comm
    within: MPI.Comm
    across: MPI.Comm

    @classmethod
    def for_paths(cls, domain: Any, comm: Any, ranks_per_path: Any) -> Layout:
        """For many paths: by default, one rank to a member."""
        world = _checked(comm) or MPI.COMM_WORLD
        if internals.is_mesh(domain):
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
    def for_one_path(cls, domain: Any, comm: Any, ranks_per_path: Any) -> Layout:
        """By default, all ranks split the mesh. With fewer to a path, each member solves it by itself."""
        world = _checked(comm) or (domain.comm if internals.is_mesh(domain) else MPI.COMM_WORLD)
        is_free = ranks_per_path is None and not internals.is_mesh(domain)
        return cls.for_paths(domain, world, world.size if is_free else ranks_per_path)

    @classmethod
    def _around(cls, within: MPI.Comm, world: MPI.Comm, ranks_per_path: Any) -> Layout:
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

    def mesh(self, domain: Any) -> Any:
        return domain.mesh(self.within) if isinstance(domain, Domain) else domain

    def shared_errors(self) -> contextlib.AbstractContextManager[None]:
        """Raise one member's exception on all ranks.

        A rank that fails inside a split mesh has left its partners waiting in MPI, so it cannot talk
        to them. Its exception goes up, and Firedrake's exception hook then ends the whole job.
        """
        return shared_errors(self.world) if self.within.size == 1 else contextlib.nullcontext()

    def require_agreement(self, **values: Any) -> None:
        for name, value in values.items():
            if self.world.size > 1 and len(set(self.world.allgather(value))) > 1:
                raise ValueError(
                    f"{name} differs between the ranks. All must make the same call, or pass comm=MPI.COMM_SELF."
                )


ALONE = Layout(MPI.COMM_SELF, MPI.COMM_SELF, MPI.COMM_SELF)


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
