"""The memory that a rank may use, and the refusal of what would take more."""

from __future__ import annotations

import functools
import math
import os
import resource
from pathlib import Path

import psutil
from mpi4py import MPI

# Up to so many bytes are not worth a look at the limit, which needs all ranks.
TRIFLE = 2**24


def require_room(size: float, what: str, advice: str, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Before so many bytes are allocated on each rank. Collective, and all must give the same size."""
    if size > TRIFLE and size > (left := room_left(comm)):
        raise MemoryError(
            f"there is no room for {what}: that takes at least {min(size, 1e300) / 1e9:.3g} GB of memory, but "
            f"{'each rank has ' if comm.size > 1 else 'there are '}only {left / 1e9:.3g} GB. {advice}"
        )


def room_left(comm: MPI.Comm) -> float:
    """The bytes that each rank can still allocate, at best. Collective."""
    left = memory_of_a_rank(comm)
    if not _chosen_memory():
        used = psutil.Process().memory_info()
        # Pages of files give way.
        own = used.rss - getattr(used, "shared", 0)
        left = min(left, _machine_memory() - own, _address_space() - used.vms)
    return max(comm.allreduce(left, op=MPI.MIN), 0.0)


def memory_of_a_rank(comm: MPI.Comm) -> float:
    """In bytes, in use or not, of the rank that has least. Collective."""
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    own = _chosen_memory() or min(_machine_memory() / neighbours, _address_space())
    return float(comm.allreduce(own, op=MPI.MIN))


def _chosen_memory() -> float:
    return float(os.environ.get("STOCHDG_MEMORY_GB") or 0) * 1e9


def _address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


@functools.cache
def _machine_memory() -> float:
    return min([float(psutil.virtual_memory().total), *_control_group_limits()])


def _control_group_limits() -> list[float]:
    """Schedulers and containers limit memory through the process's control group and those above it."""
    try:
        groups = [
            Path(line.split(":", 2)[2].lstrip("/")) for line in Path("/proc/self/cgroup").read_text().splitlines()
        ]
        folders = {folder for group in groups for folder in [group, *group.parents]}
        names = [("/sys/fs/cgroup", "memory.max"), ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")]
        files = [Path(root, folder, name) for folder in folders for root, name in names]
        return [float(text) for file in files if file.exists() and (text := file.read_text().strip()).isdigit()]
    except OSError:
        return []
