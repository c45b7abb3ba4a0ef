"""`multilevel`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

from .._base import arguments
from .._equation.equation import Equation
from .._equation.system import System, as_system
from .._ldg.limiters.base import Limiters
from .._ldg.options import SpaceOptions
from .._mesh.domains.domain import Domain
from .._output.multilevel import MultilevelResult
from .._studies import quantities
from .._studies.driving import Driving
from .._studies.layout import Layout, checked_domain
from .._studies.memory import require_memory
from .._studies.method import Method
from .._studies.multilevel import Multilevel, Resolution
from .._studies.problem import Problem
from .._studies.retries import checked as checked_retries
from .._studies.timeline import Timeline


@arguments.suggests_keywords
def multilevel(
    equation: Equation | System,
    domain: Any,
    observable: Callable[..., Any],
    *,
    rms_error: float,
    T: float,
    steps: int,
    degree: int = 1,
    seed: int | None = None,
    brownian: str = "tree",
    step_factor: int = 4,
    refine_mesh: bool = True,
    first_paths: int = 128,
    max_levels: int = 8,
    retries: int = 0,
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
    progress: bool | None = None,
) -> MultilevelResult:
    """Estimate the expectation of `observable(s)` at time T to a root mean square error.

    `domain` and `steps` are the coarsest level. Each further one refines the mesh once and takes
    `step_factor` times the steps. Levels are added until the bias is small enough, each starting
    with `first_paths` paths. A path that fails is run again on that level with twice the steps, up to
    `retries` times, and then raises `PathError`.
    """
    space = SpaceOptions(degree, quadrature_degree, theta, penalty, numerical_flux, source_gradient)
    system = as_system(equation)
    method = Method.read(system, space, scheme, limiter, engine, solver_parameters)
    layout = Layout.for_paths(checked_domain(domain), comm, ranks_per_path)
    if refine_mesh and not isinstance(domain, Domain):
        raise ValueError("a Firedrake mesh cannot be refined here; pass sd.Box or sd.MeshFile, or refine_mesh=False")
    coarsest = Timeline.read(T, steps, None)
    factor = arguments.whole("step_factor", step_factor, 1 if refine_mesh else 2)
    target = arguments.positive("rms_error", rms_error)
    counts = arguments.whole("first_paths", first_paths, 2), arguments.whole("max_levels", max_levels, 3)
    most_retries = checked_retries(retries, brownian)
    driving = Driving.read(seed, None, brownian, layout.world)
    layout.require_agreement(brownian=brownian)
    layout.require_agreement(seed=driving.seed, rms_error=target, steps=coarsest.steps, retries=most_retries)

    def resolution(level: int) -> Resolution:
        mesh, count = domain.refined(level) if refine_mesh else domain, coarsest.steps * factor**level
        require_memory(system, [mesh], method, layout, steps=[count], paths=1, columns=0, snapshots=0)
        timeline = Timeline.read(T, count, None)
        with layout.shared_errors():
            problem = Problem(system, layout.mesh(mesh), method, timeline.end)
            return Resolution(problem, timeline, quantities.observable(problem.ldg, "the observable", observable))

    study = Multilevel(resolution, driving, layout, progress, most_retries)
    levels, bias = study.estimate(target, *counts)
    return MultilevelResult(tuple(levels), bias, driving.seed, study.engine, sorted(study.retried))
