"""From the arguments of `solve` and `ensemble` to their record."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import FallbackWarning, warn
from .._base.memory import require_room
from .._mesh.domains.domain import AnyDomain
from .._mesh.grid import Grid
from .._mesh.whole import WholeSpace
from .._model.system import System, is_steady
from .._run import quantities
from .._run.communicators import Communicators
from .._run.engine_choice import on_best_engine
from .._run.identities import identity, old_identity
from .._run.identities.ranks import require_same_problems
from .._run.level import Level
from .._run.problem import Problem, warn_of_instability
from .._run.quantities import Quantities
from .._run.record import Record
from .._run.samples import SampleAt, SamplePlan
from .._run.scheduling import regrouping
from .._run.scheduling.retries import TABLE as RETRIES
from .._run.scheduling.retries import Retries, require_retriable
from .._run.simulation import Simulation
from .._run.sizes import has_room, require_memory, size_of
from .._run.timeline import Timeline, Times, require_timeless
from .._schemes.method import Method
from .._studies.auto_steps import pilot
from .._studies.auto_steps.trials import Asked
from .._studies.sampling.recorders import Observable, Recorded, Recorder, Sample
from .._studies.sampling.stability import Stability, StabilityTerms
from .._studies.sampling.task import Sampling
from .._ufl.structure import digest
from .execution import Execution


class NoiseOptions(NamedTuple):
    seed: int | None
    increments: Any
    brownian: str
    retries: int
    sampling: str = "random"


class OutputOptions(NamedTuple):
    observables: Any
    fields: Any
    samples: Any
    sample_at: Any
    stop_when: Any
    save_at: Any
    snapshots: bool
    stability: Stability | None = None


class Request(NamedTuple):
    """The seed, the increments and `output` are not checked yet."""

    system: System
    domain: AnyDomain
    method: Method
    time: Times
    noise: NoiseOptions
    output: OutputOptions


def _saved(
    request: Request, comms: Communicators, timeline: Timeline, paths: int, points: int, components: int
) -> tuple[np.ndarray, int]:
    """The saved steps, and how many of them keep their fields. Refuses what cannot fit.

    At each of them, a path's samples at so many `points` leave so many `components` in memory.
    """
    system, domain, method, _, noise, output = request
    saved = timeline.saved_steps(output.save_at)
    if not isinstance(output.snapshots, bool | np.bool_):
        raise TypeError("snapshots is True or False; give their times as save_at")
    snapshots = len(saved) if output.snapshots else 1
    further = (
        len(StabilityTerms.COLUMNS) * bool(output.stability) + bool(noise.retries) + (output.stop_when is not None)
    )
    each = -(-paths // comms.across.size)
    sizes: dict[str, Any] = {
        "paths": paths,
        "columns": len(saved) * len(quantities.named("observables", output.observables)) + further,
        "snapshots": snapshots,
        "derived": len(quantities.named("fields", output.fields)),
        "samples": len(saved) * points * components,
        "points": points,
        "saved": len(saved),
        "in_a_block": (each if output.stop_when is None else regrouping.block_for(each)) if points else 1,
    }
    require_memory(system, [domain], method, comms, steps=[timeline.steps], holds_back=noise.retries > 0, **sizes)
    return saved, snapshots


def _sample_at(domain: AnyDomain, output: OutputOptions) -> SampleAt:
    if output.sample_at is not None and not quantities.named("samples", output.samples):
        raise TypeError('sample_at needs something to sample, such as samples={"u": lambda s: s.u}')
    return SampleAt.read(output.sample_at, size_of(domain)[1])


def on_whole_mesh(request: Request, execution: Execution, first_path: int) -> Record | None:
    """None if the run cannot be set up there, as when it holds Functions of the split mesh."""
    try:
        return sample(request, execution, None, first_path)[0]
    except Exception:
        if execution.has_begun:
            raise
        return None


def _chosen_steps(execution: Execution, problem: Problem, tolerance: float, asked: Asked, paths: int) -> int:
    """A run that has chosen its steps resumes with them."""
    stored = execution.stored_settings
    if stored.get("tolerance") != tolerance:
        return pilot.steps_for(problem, execution.comms, tolerance, asked)
    if problem.ldg.symbols.parameters and paths > stored.get("paths", paths):
        pilot.require_enough(problem, execution.comms, tolerance, asked, stored["steps"])
    return int(stored["steps"])


def sample(request: Request, execution: Execution, paths: int | None, first_path: int) -> tuple[Record, Grid]:
    """`paths` is None for `solve`."""
    system, domain, method, time, noise, output = request
    comms, stability, count = execution.comms, output.stability, paths or 1
    at = _sample_at(domain, output)
    if is_steady(system):
        require_timeless(retries=noise.retries or None, stop_when=output.stop_when, stability=stability)

    def fitted(timeline: Timeline, components: int) -> tuple[np.ndarray, int]:
        points = math.prod(at.shape or ()) * bool(components)
        return _saved(request, comms, timeline, count, points, 0 if execution.has_output else components)

    require_memory(system, [domain], method, comms, steps=[time.steps], paths=count, columns=0, snapshots=1)
    timeline = time.timeline()
    fitted(timeline, len(quantities.named("samples", output.samples)))

    with execution:
        randomness = execution.randomness(noise.seed, noise.increments, noise.brownian, noise.sampling)
        with comms.shared_errors():
            problem = Problem(
                system,
                comms.mesh(domain),
                method,
                timeline.end,
                range(first_path, first_path + count),
                examines_all=time.tolerance is not None,
            )
            given = quantities.named("observables", output.observables).items()
            recorded = {name: one if isinstance(one, Recorded) else Observable.of(one) for name, one in given}
            functions = {name: one.function for name, one in recorded.items()}
            wanted = Quantities.read(problem.ldg, functions, output.fields, output.samples, output.stop_when)
            problem.scheme.require_equal_steps(timeline.sizes)
            randomness = randomness.shaped(paths, timeline, problem.is_brownian)
            require_retriable(problem, noise.retries)
        asked = {name: getattr(output, name) for name in Quantities._fields}
        require_same_problems(comms, [problem], [domain], **asked)
        if time.tolerance is not None:
            reported = Asked(wanted, output.save_at, output.snapshots)
            timeline = time.timeline(_chosen_steps(execution, problem, time.tolerance, reported, count))
        shapes = {name: expression.ufl_shape for name, expression in wanted.samples.items()}
        at = at.shaped(problem.grid, method.space.degree) if shapes else at
        saved, snapshots = fitted(timeline, sum(map(math.prod, shapes.values())))
        randomness = randomness.sampled_for(problem, timeline)
        if rule := randomness.sampling.replication:
            values = rule.replicates * snapshots * (len(problem.ldg.components) + wanted.field_components)
            size = 16 * values * problem.dofs / len(problem.ldg.components) / comms.within.size
            require_room(size, f"the sums of {rule.replicates} replicates", "Keep fewer snapshots.", comms.world)
        plan, points, labels = None, None, timeline.saved_times(output.save_at)
        if shapes:
            places, points = at.on(problem.grid)
            plan = SamplePlan(places, shapes, count, labels)

        def new_task(attempt: int, paths: int) -> Sampling:
            def build(simulations: list[Simulation]) -> Sampling:
                (simulation,), is_final = simulations, attempt == noise.retries
                refined = timeline.refined(2**attempt) if attempt else timeline
                level = Level(simulation, refined, dataclasses.replace(randomness, bisections=attempt))
                recorders: list[Recorder] = [
                    recorded[name].recorder(simulation, name, one, len(saved))
                    for name, one in wanted.observables.items()
                ]
                recorders += [
                    Sample(simulation, name, one, points, lambda: task.samples)
                    for name, one in wanted.samples.items()
                    if points
                ]
                recorders += [StabilityTerms(level, stability)] if stability else []
                return Sampling(level, saved * 2**attempt, labels, snapshots, wanted, recorders, is_final=is_final)

            each = math.ceil(paths / comms.across.size)
            with comms.shared_errors():
                made = on_best_engine(
                    [problem], each if wanted.stop_when is None else regrouping.block_for(each), build
                )
            made.first_path, made.samples = first_path, task.samples if attempt else None
            return made

        task: Sampling = new_task(0, count)
        retries = None
        with comms.shared_errors():
            warn_of_instability([problem], [timeline.sizes.max()])
        if noise.retries:
            task.columns[RETRIES] = 1
            retries = Retries(noise.retries, first_path, lambda n, paths: new_task(n[0], paths) if n[0] else task)
        further = {
            "tolerance": time.tolerance,
            "retries": noise.retries,
            "derived": wanted.field_sizes,
            "samples": shapes,
        }

        def marks(is_old: bool) -> identity.Identity:
            found = old_identity.of_quantities(problem, wanted) if is_old else identity.of_quantities(problem, **asked)
            found |= identity.of_places(plan.places) if plan else {}
            found["path or records"] = digest(saved, snapshots, stability, first_path), []
            return found | ({"retries": (str(noise.retries), [])} if noise.retries else {})

        settings = execution.settings(
            problem,
            randomness,
            task.levels[0].simulation.engine.name,
            **({"path": first_path} if paths is None else {"paths": paths}),
            steps=timeline.steps,
            domain=repr(domain),
            equation=problem.described(),
            delta=stability.delta if stability and math.isfinite(stability.delta) else None,
            **{name: value for name, value in further.items() if value},
        )
        space = WholeSpace.of(problem.grid, method.space.degree)
        kind = "solve" if paths is None else "ensemble"
        progress = task.fresh(count, None if paths is None else space.to_squared, rule)
        record = Record(kind, settings, {}, progress, [timeline.times], labels, space)
        return _whole_if_it_fits(execution.run(task, record, randomness, marks, retries, plan), comms), problem.grid


def _whole_if_it_fits(record: Record, comms: Communicators) -> Record:
    if comms.within.size == 1:
        return record
    if has_room(size := record.bytes_of_fields, comms.world):
        return record.joined()
    warn(
        f"the result's fields take {size / 1e9:.3g} GB, which no rank has room for, so they stay split. All ranks must "
        "ask together for its Functions, values, pictures and files.",
        FallbackWarning,
    )
    return record
