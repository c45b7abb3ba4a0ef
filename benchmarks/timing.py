"""Time the steps of a run, with set-up left out."""

import contextlib
import time

from stochdg._base.startup import import_firedrake

import_firedrake()
from firedrake import FunctionSpace  # noqa: E402

import stochdg as sd  # noqa: E402
from stochdg._run.scheduling import scheduler  # noqa: E402


@contextlib.contextmanager
def stepping_seconds():
    """Collects the time of each run's loop over paths and steps: noise, initial values and statistics included."""
    seconds, run = [], scheduler.run

    def timed(task, *arguments, **keywords):
        # Solvers are set up at the first step, so take one beforehand.
        for level in task.levels:
            level.start(task.fresh(level.simulation.engine.width).waiting)
            if level.timeline.steps:
                level.advance(1)
        started = time.perf_counter()
        progress = run(task, *arguments, **keywords)
        seconds.append(time.perf_counter() - started)
        return progress

    scheduler.run = timed
    try:
        yield seconds
    finally:
        scheduler.run = run


def seconds_of(function, *arguments, **keywords):
    with stepping_seconds() as seconds:
        function(*arguments, **keywords)
    return seconds[0]


def step_cost(equation, box, k=2e-4, **options):
    """The seconds for a step of one path. Two lengths of run cancel what is done once for each path."""
    options, more = {"paths": 256 if box.dim == 1 else 16, "seed": 1, **options}, 4

    def seconds(steps):
        return seconds_of(sd.ensemble, equation, box, T=steps * k, steps=steps, **options)

    short = min(seconds(4), seconds(4))
    while (extra := seconds(4 + more) - short) < (least := max(0.3, short)):
        more = int(more * min(10, max(2, 1.3 * least / max(extra, 1e-9))))
    return extra / more / options["paths"]


def dof_cost(equation, box, degree=1, **options):
    """The same for each degree of freedom of one field."""
    mesh = box.mesh()
    dofs = FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree).dim()
    return step_cost(equation, box, degree=degree, **options) / dofs
