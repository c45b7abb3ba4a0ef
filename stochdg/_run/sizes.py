"""The size of a run, before anything is allocated: refuse one that cannot fit in memory or be set up."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import psutil
from mpi4py import MPI

from .._base import arguments
from .._base.memory import TRIFLE, memory_of_a_rank, require_room, room_left
from .._compiler.block import Block
from .._ldg.integration import Integration
from .._ldg.symbols import Symbols
from .._mesh import internals
from .._mesh.domains.boxes import Box
from .._mesh.domains.domain import AnyDomain, Domain
from .._mesh.domains.files import MeshFile
from .._mesh.grid import grid_of
from .._model.state import MOST_COMPONENTS
from .._model.system import Member, System
from .._schemes.method import Method
from .._ufl.calling import evaluated
from .communicators import Communicators
from .problem import Problem

# Bytes, somewhat below the measured peaks, so that no run that fits is refused.
_IMPORTS, _TRIFLE = 250e6, 1e6
_PER_CELL_OF_A_FILE = 300
_PER_LOCAL_CELL = 600
_PER_POINT, _PER_STEP, _PER_SAVED_TIME = 100, 16, 100
# The set-up relates each component of a system to every other.
_PER_PAIR = 5500
# For each lane of a block.
_PER_DOF, _PER_MODE = 16, 48
# Larger counts could overflow as floats.
_COUNTLESS = 1e100
# By dimension. A cell's matrices are dense, so beyond these the set-up alone takes minutes for a few cells.
_HIGHEST_DEGREE = {1: 200, 2: 24, 3: 8}
# Up to so many dofs, messages cost more than splitting saves. In 1D, one rank does the whole solve in any case.
_MOST_KEPT_WHOLE = {1: 2**20, 2: 2**14, 3: 2**13}


def _bytes_per_dof(equation: Member, method: Method, dim: int, paths: int) -> float:
    vectors = 200 + _PER_DOF * min(paths, 8)
    if equation.diffusion is None or (arguments.is_number(equation.diffusion) and equation.diffusion == 0):
        return vectors
    return vectors + (2000 * dim**2 if method.engine == "reference" else dim * (130 + 40 * method.space.degree))


def require_memory(
    system: System,
    domains: Sequence[AnyDomain],
    method: Method,
    comms: Communicators,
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
    saved: int = 0,
    in_a_block: int = 1,
) -> None:
    """`columns` counts the numbers that are recorded for each path, and `samples` those that it leaves in memory.

    With `holds_back`, the paths under way keep their own snapshots, and with `holds_all`, all paths their fields.
    A snapshot has so many `derived` fields, and so many times are `saved`. The `points` are sampled for up to
    `in_a_block` paths at a time. Collective.
    """
    sizes = [(min(cells, _COUNTLESS), dim, is_simplex) for cells, dim, is_simplex in map(size_of, domains)]
    degree, each, available = method.space.degree, -(-paths // comms.across.size), memory_of_a_rank(comms.world)
    for _, dim, _ in sizes:
        if degree > _HIGHEST_DEGREE.get(dim, 0):
            raise ValueError(f"degree is {degree}, but the limit in {dim}D is {_HIGHEST_DEGREE.get(dim, 0)}")

    def estimate(components: Sequence[int]) -> dict[str, float]:
        """By cause, if the fields have so many entries."""
        counts = [min(np.asarray(count).item(), _COUNTLESS) for count in steps if arguments.is_number(count)]
        parts = {"the time levels": _PER_STEP * math.fsum(counts)}
        parts["the saved times"] = _PER_SAVED_TIME * saved
        parts["the paths' records"] = 8.0 * paths * (columns + 1)
        parts["the samples"] = 8.0 * paths * samples
        parts["the pairs of the system's fields"] = _PER_PAIR * sum(components) ** 2
        parts["the mesh and its operators"] = 0.0
        for domain, (cells, dim, is_simplex) in zip(domains, sizes, strict=True):
            nodes = _nodes(degree, dim, is_simplex)
            dofs = cells * nodes / comms.within.size
            fields = zip(components, system.fields.values(), strict=True)
            per_dof = sum(count * _bytes_per_dof(field, method, dim, each) for count, field in fields)
            per_cell = _PER_LOCAL_CELL / comms.within.size + _PER_CELL_OF_A_FILE * isinstance(domain, MeshFile)
            parts["the mesh and its operators"] += cells * per_cell + dofs * per_dof
            width = _least_width(in_a_block, math.ceil(dofs * sum(components)), method)
            parts["the points of sample_at"] = bytes_of_points(min(points, _COUNTLESS), width)
            parts["the paths' fields"] = 16.0 * dofs * sum(components) * each * holds_all
            copies = (1 if paths == 1 else 2 + _nodes(2 * degree, dim, is_simplex) / nodes) + holds_back * min(each, 4)
            parts["the snapshots"] = 8.0 * dofs * (sum(components) + derived) * snapshots * copies
        return parts

    def need(parts: dict[str, float]) -> float:
        return _IMPORTS + sum(parts.values())

    components = [_entries(field.initial) for field in system.fields.values()]
    parts = estimate([count or 1 for count in components])
    # A function has to be called to show whether it gives a vector, which is worth it only if that could matter.
    if need(parts) <= available < need(estimate([count or MOST_COMPONENTS for count in components])):
        parts = estimate(comms.world.bcast(_entries_on_a_small_mesh(system, sizes[0][1])))
    if (needed := need(parts)) > available:
        largest = max(parts, key=parts.__getitem__)
        advice = {
            "the time levels": "Use fewer steps.",
            "the saved times": "Save at fewer.",
            "the paths' records": "Use fewer paths, observables or saved times.",
            "the samples": "Give an output folder, to which they stream; or use fewer paths, saved times or points.",
            "the paths' fields": "Use fewer paths, or more machines.",
            "the points of sample_at": "Use fewer.",
            "the pairs of the system's fields": "Use fewer fields. Independent copies of one belong in paths.",
            "the snapshots": "Save at fewer times, pass snapshots=False, or split the mesh over more machines.",
        }.get(
            largest, "Use a coarser mesh or a lower degree, or split the mesh over more machines with ranks_per_path."
        )
        raise MemoryError(
            f"this run needs at least {needed / 1e9:.3g} GB of memory on each rank, mostly for {largest}, but each has "
            f"{available / 1e9:.3g} GB. {advice}"
        )


def _least_width(paths: int, dofs: int, method: Method) -> int:
    """Of the block that the engine will choose, judged alike on all ranks."""
    if paths == 1 or method.engine == "reference":
        return 1
    return Block.sized_for(paths, dofs, 4, may_factorise=False).width


def bytes_of_points(points: float, values: int) -> float:
    """To find them in the mesh, and to work out so many values at each."""
    return points * (_PER_POINT + 16 * values)


def require_room_for_steps(count: int, what: str, advice: str, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Collective."""
    require_room(_PER_STEP * count, what, advice, comm)


def block_that_fits(block: Block, problems: Sequence[Problem]) -> Block:
    """With fewer groups, if all of them would take too much memory. Collective over the mesh."""
    comm = problems[0].grid.comm
    per_group = block.lanes * comm.allreduce(sum(map(_bytes_of_a_lane, problems)), op=MPI.MAX)
    if per_group * block.groups <= TRIFLE or per_group * block.groups <= (left := room_left(comm)):
        return block
    what = f"{block.lanes} paths of {problems[-1].dofs:,} degrees of freedom and {problems[-1].modes:,} modes"
    require_room(per_group, what, "Use a coarser mesh, fewer fields, or fewer modes of the noise.", comm)
    # The estimate is a low one, so leave room to spare.
    return replace(block, groups=max(int(left / 4 / per_group), 1))


def _bytes_of_a_lane(problem: Problem) -> int:
    """For its fields, its random numbers, and the steps that take those to fields."""
    symbols = problem.ldg.symbols
    expansions = [*(symbols.expansions if problem.modes else ()), *(draw.expansion for draw in symbols.draws)]
    noise = sum(_PER_MODE * one.on_rank.drawn + 8 * sum(step.shape[0] for step in one.maps) for one in expansions)
    return _PER_DOF * problem.extent.own_dofs + noise


def _entries(initial: Any) -> int | None:
    """Of an initial value; None for a function of the state."""
    if hasattr(initial, "ufl_shape"):
        return math.prod(initial.ufl_shape)
    return len(initial) if arguments.is_sequence(initial) else None if callable(initial) else 1


def _entries_on_a_small_mesh(system: System, dim: int) -> list[int]:
    """Of each field. One whose initial value needs the run's own mesh, or has a fault, counts as a scalar."""
    integration = Integration(grid_of(Box(1, dim).mesh(MPI.COMM_SELF)), 0, None)
    state, found = Symbols(integration, [], list(system.fields)).state, [1] * len(system.fields)
    for place, field in enumerate(system.fields.values()):
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            found[place] = min(_entries(evaluated("initial", field.initial, state)) or 1, MOST_COMPONENTS)
    return found


def is_too_small_to_split(system: System, domain: Any, method: Method) -> bool:
    """Whether one path on a description of a mesh is quicker on one rank."""
    if not isinstance(domain, Domain):
        return False
    cells, dim, is_simplex = domain._size()
    # On simplices, each unknown costs more.
    unknowns = cells * _nodes(method.space.degree, dim, is_simplex) * len(system.fields)
    return unknowns * (2 if is_simplex and dim > 1 else 1) <= _MOST_KEPT_WHOLE[dim]


def has_room(count: float, comm: MPI.Comm) -> bool:
    """Whether every rank can take so many more bytes. Collective."""
    in_use = comm.allreduce(psutil.Process().memory_info().rss, op=MPI.MAX)
    return bool(count < max(0.9 * (memory_of_a_rank(comm) - in_use), _TRIFLE))


def _nodes(degree: int, dim: int, is_simplex: bool) -> int:
    return math.comb(degree + dim, dim) if is_simplex else (degree + 1) ** dim


def size_of(domain: AnyDomain) -> tuple[int, int, bool]:
    """Its cells, its dimension, and whether the cells are simplices. Collective."""
    if isinstance(domain, Domain):
        return domain._size()
    cells = domain.comm.allreduce(internals.owned_cell_count(domain))
    return cells, domain.geometric_dimension, domain.ufl_cell().is_simplex
