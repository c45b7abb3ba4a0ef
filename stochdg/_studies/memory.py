"""The size of a run, before anything is allocated: refuse one that cannot fit in memory or be set up."""

from __future__ import annotations

import math
import os
import resource
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil
from mpi4py import MPI

from .._base import arguments
from .._equation.equation import Constraint, Equation
from .._equation.system import System
from .._mesh import internals
from .._mesh.domains.domain import Domain
from .._mesh.domains.files import MeshFile
from .layout import Layout
from .method import Method

# Bytes, somewhat below the measured peaks, so that no run that fits is refused.
_IMPORTS, _TRIFLE = 250e6, 1e6
_PER_CELL_OF_A_FILE = 300
_PER_LOCAL_CELL = 600
_PER_POINT = 100.0
# By dimension. A cell's matrices are dense, so beyond these the set-up alone takes minutes for a few cells.
_HIGHEST_DEGREE = {1: 200, 2: 24, 3: 8}
# Up to so many dofs, messages cost more than splitting saves. In 1D, one rank does the whole solve in any case.
_MOST_KEPT_WHOLE = {1: 2**20, 2: 2**16, 3: 2**15}


def _bytes_per_dof(equation: Equation | Constraint, method: Method, dim: int, paths: int) -> float:
    vectors = 200 + 16 * min(paths, 8)
    if equation.diffusion is None or (arguments.is_number(equation.diffusion) and equation.diffusion == 0):
        return vectors
    return vectors + (2000 * dim**2 if method.engine == "reference" else dim * (130 + 40 * method.space.degree))


def require_memory(
    system: System,
    domains: Sequence[Any],
    method: Method,
    layout: Layout,
    *,
    steps: Sequence[Any],
    paths: int,
    columns: int,
    snapshots: int,
    holds_back: bool = False,
    holds_all: bool = False,
    derived: int = 0,
    samples: int = 0,
    points: int = 0,
) -> None:
    """`columns` counts the numbers that are recorded for each path, and `samples` those that it leaves in memory.

    With `holds_back`, the paths under way keep their own snapshots, and with `holds_all`, all paths their fields.
    A snapshot has so many `derived` fields. Collective.
    """
    parts = {"the time levels": 16.0 * sum(count for count in steps if arguments.is_number(count))}
    parts["the paths' records"] = 8.0 * paths * (columns + 1)
    parts["the samples"] = 8.0 * paths * samples
    parts["the points of sample_at"] = _PER_POINT * points
    parts["the mesh and its operators"] = parts["the snapshots"] = 0.0
    for domain in domains:
        cells, dim, is_simplex = size_of(domain)
        degree = method.space.degree
        if degree > _HIGHEST_DEGREE.get(dim, 0):
            raise ValueError(f"degree is {degree}, but the limit in {dim}D is {_HIGHEST_DEGREE.get(dim, 0)}")
        nodes = _nodes(degree, dim, is_simplex)
        dofs = cells * nodes
        each = math.ceil(paths / layout.across.size)
        per_dof = sum(_bytes_per_dof(field, method, dim, each) for field in system.fields.values())
        local = (cells * _PER_LOCAL_CELL + dofs * per_dof) / layout.within.size
        parts["the mesh and its operators"] += cells * _PER_CELL_OF_A_FILE * isinstance(domain, MeshFile) + local
        parts["the paths' fields"] = 16.0 * dofs / layout.within.size * len(system.fields) * each * holds_all
        parts["the snapshots"] = (
            8.0
            * dofs
            / layout.within.size
            * (len(system.fields) + derived)
            * snapshots
            * ((1 if paths == 1 else 2 + _nodes(2 * degree, dim, is_simplex) / nodes) + holds_back * min(each, 4))
        )
    needed, available = _IMPORTS + sum(parts.values()), _memory_of_a_rank(layout.world)
    if needed > available:
        largest = max(parts, key=parts.__getitem__)
        advice = {
            "the time levels": "Use fewer steps.",
            "the paths' records": "Use fewer paths, observables or saved times.",
            "the samples": "Give an output folder, to which they stream; or use fewer paths, saved times or points.",
            "the paths' fields": "Use fewer paths, or more machines.",
            "the points of sample_at": "Use fewer.",
            "the snapshots": "Save at fewer times, pass snapshots=False, or split the mesh over more machines.",
        }.get(
            largest, "Use a coarser mesh or a lower degree, or split the mesh over more machines with ranks_per_path."
        )
        raise MemoryError(
            f"this run needs at least {needed / 1e9:.3g} GB of memory on each rank, mostly for {largest}, but each has "
            f"{available / 1e9:.3g} GB. {advice}"
        )


def is_too_small_to_split(system: System, domain: Any, method: Method) -> bool:
    """Whether one path on a description of a mesh is quicker on one rank."""
    if not isinstance(domain, Domain):
        return False
    cells, dim, is_simplex = domain._size()
    return cells * _nodes(method.space.degree, dim, is_simplex) * len(system.fields) <= _MOST_KEPT_WHOLE[dim]


def has_room(count: float, comm: MPI.Comm) -> bool:
    """Whether every rank can take so many more bytes. Collective."""
    in_use = comm.allreduce(psutil.Process().memory_info().rss, op=MPI.MAX)
    return bool(count < max(0.9 * (_memory_of_a_rank(comm) - in_use), _TRIFLE))


def _memory_of_a_rank(comm: MPI.Comm) -> float:
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    return float(comm.allreduce(_memory_for_one_of(neighbours), op=MPI.MIN))


def _nodes(degree: int, dim: int, is_simplex: bool) -> int:
    return math.comb(degree + dim, dim) if is_simplex else (degree + 1) ** dim


def size_of(domain: Any) -> tuple[int, int, bool]:
    """Its cells, its dimension, and whether the cells are simplices. Collective."""
    if isinstance(domain, Domain):
        return domain._size()
    cells = domain.comm.allreduce(internals.owned_cell_count(domain))
    return cells, domain.geometric_dimension, domain.ufl_cell().is_simplex


def _memory_for_one_of(ranks: int) -> float:
    if chosen := os.environ.get("STOCHDG_MEMORY_GB"):
        return float(chosen) * 1e9
    limits = [float(psutil.virtual_memory().total) / ranks, *(limit / ranks for limit in _control_group_limits())]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(limits if address_space == resource.RLIM_INFINITY else [*limits, address_space])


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
