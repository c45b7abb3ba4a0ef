"""`solve` and `ensemble`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .._base import arguments
from .._base.errors import FallbackWarning, PathError, warn
from .._equation.equation import Equation
from .._equation.system import System, as_system
from .._ldg.limiters.base import Limiters
from .._ldg.options import SpaceOptions
from .._mesh.grid import Grid, grid_of
from .._mesh.whole import WholeSpace
from .._output.files import FileName
from .._output.results import EnsembleResult, PathResult
from .._studies import identity, pilot, quantities
from .._studies.layout import Layout, checked_domain
from .._studies.memory import has_room, is_too_small_to_split, require_memory
from .._studies.method import Method
from .._studies.problem import Problem, warn_of_instability
from .._studies.record import Record
from .._studies.retries import TABLE as RETRIES
from .._studies.retries import Retries
from .._studies.retries import checked as checked_retries
from .._studies.sampling import Sampling
from .._studies.simulation import Level, Simulation, on_best_engine
from .._studies.stability import Stability, StabilityTerms
from .._studies.timeline import Timeline, Times
from .execution import Execution


@arguments.suggests_keywords
def solve(
    equation: Equation | System,
    domain: Any,
    degree: int = 1,
    T: float | None = None,
    steps: int | str | None = None,
    *,
    times: Any = None,
    tolerance: float | None = None,
    retries: int = 0,
    seed: int | None = None,
    path: int = 0,
    increments: Any = None,
    brownian: str = "tree",
    observables: Mapping[str, Callable[..., Any]] | None = None,
    save_at: Any = None,
    snapshots: bool = True,
    scheme: str = "imex-euler",
    limiter: Limiters = None,
    quadrature_degree: int | None = None,
    theta: float = 1.0,
    penalty: float | None = None,
    numerical_flux: Callable[..., Any] | None = None,
    source_gradient: str = "alternating",
    engine: str = "auto",
    solver_parameters: Mapping[str, Any] | None = None,
    ranks_per_path: int | None = None,
    comm: MPI.Comm | None = None,
    output: FileName | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool | None = None,
) -> PathResult:
    """Solve one sample path, with a large mesh split over all ranks. docs/api.md explains each argument.

    `path=i` replays path i of the ensemble with the same seed. Raises `PathError` if the path
    blows up or its implicit solve fails.
    """
    space = SpaceOptions(degree, quadrature_degree, theta, penalty, numerical_flux, source_gradient)
    system = as_system(equation)
    method = Method.read(system, space, scheme, limiter, engine, solver_parameters)
    layout = Layout.for_one_path(checked_domain(domain), comm, ranks_per_path)
    first_path = arguments.whole("path", path, 0)
    if first_path and increments is not None:
        raise ValueError("path picks a path of a seed; with increments, pass that path's own, increments[path]")
    request = _Request(
        system,
        domain,
        method,
        Times.read(T, steps, times, tolerance, increments),
        _Chance(seed, increments, brownian, checked_retries(retries, brownian, increments)),
        _Kept(observables, save_at, snapshots),
    )
    record = None
    if ranks_per_path is None and layout.within.size > 1 and is_too_small_to_split(system, domain, method):
        # The result's Functions are on the split mesh all the same.
        grid = grid_of(layout.mesh(domain))
        execution = Execution(Layout.for_paths(domain, layout.world, 1), output, checkpoint_seconds, progress)
        record = _on_whole_mesh(request, execution, first_path)
    if record is None:
        record, grid = _sample(request, Execution(layout, output, checkpoint_seconds, progress), None, first_path)
    if record.progress.failures:
        raise PathError(record.progress.failures[0][1])
    return PathResult(record, grid, writes_files=layout.world.rank == 0)


@arguments.suggests_keywords
def ensemble(
    equation: Equation | System,
    domain: Any,
    degree: int = 1,
    T: float | None = None,
    steps: int | str | None = None,
    paths: int | None = None,
    *,
    times: Any = None,
    tolerance: float | None = None,
    retries: int = 0,
    seed: int | None = None,
    increments: Any = None,
    brownian: str = "tree",
    observables: Mapping[str, Callable[..., Any]] | None = None,
    save_at: Any = None,
    snapshots: bool = True,
    stability: Stability | None = None,
    scheme: str = "imex-euler",
    limiter: Limiters = None,
    quadrature_degree: int | None = None,
    theta: float = 1.0,
    penalty: float | None = None,
    numerical_flux: Callable[..., Any] | None = None,
    source_gradient: str = "alternating",
    engine: str = "auto",
    solver_parameters: Mapping[str, Any] | None = None,
    ranks_per_path: int | None = None,
    comm: MPI.Comm | None = None,
    output: FileName | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool | None = None,
) -> EnsembleResult:
    """Solve many sample paths, spread over the ranks. docs/api.md explains each argument.

    A path that fails harms no other. The result lists it and warns, and the statistics go on
    without it, unless one of its `retries`, each with twice the steps, succeeds.
    `steps="auto"` chooses the steps for the `tolerance` on the error in time.
    """
    space = SpaceOptions(degree, quadrature_degree, theta, penalty, numerical_flux, source_gradient)
    system = as_system(equation)
    method = Method.read(system, space, scheme, limiter, engine, solver_parameters)
    layout = Layout.for_paths(checked_domain(domain), comm, ranks_per_path)
    if not isinstance(stability, Stability | None):
        raise TypeError(f"stability must be sd.Stability(delta), not {stability!r}")
    request = _Request(
        system,
        domain,
        method,
        Times.read(T, steps, times, tolerance, increments),
        _Chance(seed, increments, brownian, checked_retries(retries, brownian, increments)),
        _Kept(observables, save_at, snapshots, stability),
    )
    execution = Execution(layout, output, checkpoint_seconds, progress)
    record, grid = _sample(request, execution, path_count(paths, increments), 0)
    return EnsembleResult(record, grid, writes_files=layout.world.rank == 0)


def path_count(paths: Any, increments: Any) -> int:
    if paths is None and not arguments.is_sequence(increments):
        raise TypeError("give the number of paths, or increments of the shape (paths, steps, modes)")
    return arguments.whole("paths", len(increments) if paths is None else paths)


class _Chance(NamedTuple):
    seed: int | None
    increments: Any
    brownian: str
    retries: int


class _Kept(NamedTuple):
    observables: Mapping[str, Callable[..., Any]] | None
    save_at: Any
    snapshots: bool
    stability: Stability | None = None


class _Request(NamedTuple):
    """What `solve` and `ensemble` are both asked for. The seed, the increments and `kept` are not checked yet."""

    system: System
    domain: Any
    method: Method
    time: Times
    chance: _Chance
    kept: _Kept


def _saved(request: _Request, layout: Layout, timeline: Timeline, paths: int) -> tuple[np.ndarray, int]:
    """The saved steps, and how many of them keep their fields. Refuses what cannot fit."""
    system, domain, method, _, chance, kept = request
    saved = timeline.saved_steps(kept.save_at)
    if not isinstance(kept.snapshots, bool | np.bool_):
        raise TypeError("snapshots is True or False; give their times as save_at")
    snapshots = len(saved) if kept.snapshots else 1
    columns = len(saved) * (len(kept.observables) if isinstance(kept.observables, Mapping) else 0)
    sizes = {"paths": paths, "columns": columns, "snapshots": snapshots}
    require_memory(system, [domain], method, layout, steps=[timeline.steps], holds_back=chance.retries > 0, **sizes)
    return saved, snapshots


def _on_whole_mesh(request: _Request, execution: Execution, first_path: int) -> Record | None:
    """None if the run cannot be set up there, as when it holds Functions of the split mesh."""
    try:
        return _sample(request, execution, None, first_path)[0]
    except Exception:
        if execution.has_begun:
            raise
        return None


def _sample(request: _Request, execution: Execution, paths: int | None, first_path: int) -> tuple[Record, Grid]:
    """`paths` is None for `solve`."""
    system, domain, method, time, chance, kept = request
    layout, stability = execution.layout, kept.stability
    count = paths or 1
    require_memory(system, [domain], method, layout, steps=[time.steps], paths=count, columns=0, snapshots=1)
    timeline = time.timeline()
    saved, snapshots = _saved(request, layout, timeline, count)
    layout.require_agreement(paths=count, path=first_path, steps=timeline.steps, T=timeline.end)
    layout.require_agreement(tolerance=time.tolerance, retries=chance.retries)

    with execution:
        driving = execution.driving(chance.seed, chance.increments, chance.brownian)
        with layout.shared_errors():
            problem = Problem(system, layout.mesh(domain), method, timeline.end)
            observables = quantities.observables(problem.ldg, kept.observables)
            driving = driving.shaped(paths, timeline.steps, problem.modes)
        if time.tolerance is not None:
            steps = execution.stored_steps(time.tolerance) or pilot.steps_for(problem, layout, time.tolerance)
            timeline = time.timeline(pilot.aligned(steps, timeline.end, kept.save_at))
            saved, snapshots = _saved(request, layout, timeline, count)

        def new_task(attempt: int, paths: int) -> Sampling:
            def build(simulations: list[Simulation]) -> Sampling:
                level = Level(simulations[0], timeline.refined(2**attempt) if attempt else timeline, driving)
                terms = StabilityTerms(level, stability) if stability else None
                is_final = attempt == chance.retries
                return Sampling(level, saved * 2**attempt, snapshots, observables, terms, is_final=is_final)

            with layout.shared_errors():
                made = on_best_engine([problem], math.ceil(paths / layout.across.size), build)
            made.first_path = first_path
            return made

        task, retries = new_task(0, count), None
        with layout.shared_errors():
            warn_of_instability([problem], [timeline.sizes.max()])
        if chance.retries:
            task.columns[RETRIES] = 1
            retries = Retries(chance.retries, first_path, lambda n, paths: new_task(n, paths) if n else task)
        further = {"tolerance": time.tolerance, "retries": chance.retries}

        def marks() -> dict[str, identity.Mark]:
            named = [part for name in sorted(observables) for part in (name, observables[name])]
            records = identity.digest(saved, snapshots, stability, first_path)
            found = {"observables": identity.mark_of(problem, named), "path or records": (records, [])}
            return found | ({"retries": (str(chance.retries), [])} if chance.retries else {})

        settings = execution.settings(
            method,
            task,
            driving,
            **({"path": first_path} if paths is None else {"paths": paths}),
            steps=timeline.steps,
            domain=repr(domain),
            equation=problem.described(),
            delta=stability.delta if stability and math.isfinite(stability.delta) else None,
            **{name: value for name, value in further.items() if value},
        )
        space = WholeSpace.of(problem.grid, method.space.degree)
        kind = "solve" if paths is None else "ensemble"
        progress = task.fresh(count, None if paths is None else space.to_squared)
        record = Record(kind, settings, {}, progress, [timeline.times], timeline.times[saved], space)
        return _whole_if_it_fits(execution.run(task, record, driving, marks, retries), layout), problem.grid


def _whole_if_it_fits(record: Record, layout: Layout) -> Record:
    if layout.within.size == 1:
        return record
    if has_room(size := record.bytes_of_fields, layout.world):
        return record.joined()
    warn(
        f"the result's fields take {size / 1e9:.3g} GB, which no rank has room for, so they stay split. All ranks must "
        "ask together for its Functions, values, pictures and files.",
        FallbackWarning,
    )
    return record
