"""Which solvers a run gets, and what keeps it from its full speed. Solvers are chosen as it goes, so it is begun."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._engines.petsc import only_loosen
from .._implicit.continuation import is_nonlinear
from .._ldg.subsystems import Subsystem
from .._ufl.inputs import is_lasting, symbols_in
from .engine_choice import on_best_engine
from .level import Level
from .problem import Problem
from .randomness import Randomness
from .simulation import Simulation
from .timeline import Timeline

_TRIAL_STEPS = 12
# A mode of the Brownian tree costs about as much as the step of this many unknowns.
_UNKNOWNS_FOR_A_MODE = 30


def tried(problem: Problem, timeline: Timeline, paths: int) -> tuple[dict[str, str], list[str]]:
    """The solver of each field that needs one, and the hindrances, after the first steps."""
    problem.scheme.require_equal_steps(timeline.sizes)
    (simulation,) = on_best_engine([problem], paths, list)
    level = Level(simulation, timeline, Randomness(0).sampled_for(problem, timeline))
    level.start(np.arange(simulation.engine.width) % paths)
    while simulation.step < min(timeline.steps, _TRIAL_STEPS) and simulation.alive.all():
        level.advance(min(timeline.steps, _TRIAL_STEPS))
    made = simulation.solvers.made
    solvers = {one.unknown.name: solver.method for part, solver in made.items() for one in part.components}
    return solvers, list(dict.fromkeys(_hindrances(simulation, timeline)))


def _hindrances(simulation: Simulation, timeline: Timeline) -> Iterator[str]:
    problem = simulation.problem
    if simulation.failures:
        yield f"a path fails in step {simulation.failures[0].step}, and its neighbours then step in Python"
    if simulation.engine.name != "batched":
        yield "the reference engine takes one path at a time"
        return
    if not only_loosen(problem.method.solver_parameters):
        yield "solver_parameters put PETSc's solvers in the place of the built-in ones"
    of_solves = [
        f"the implicit terms{part.suffix} {hindrance}"
        for part, solver in simulation.solvers.made.items()
        if (hindrance := _of_a_solve(problem, part, solver.method))
    ]
    yield from of_solves
    if simulation.solvers.made and simulation.engine.changes_often:
        yield "the step's size keeps changing, so the solver is renewed for each"
    elif not of_solves:
        names = (step.loop for step in simulation.steps.values() if isinstance(step.loop, str))
        yield from (f"each step returns to Python for {'its solve' if 'Solve' in name else name}" for name in names)
    modes = sum(
        some.total
        for process, some in zip(problem.ldg.symbols.processes, problem.ldg.symbols.modes, strict=True)
        if process._uses_the_tree
    )
    if timeline.steps and modes > 1 and modes * _UNKNOWNS_FOR_A_MODE > problem.dofs:
        yield f'the Brownian tree draws {modes:,} modes, which brownian="steps" does several times faster'


def _of_a_solve(problem: Problem, part: Subsystem, method: str) -> str | None:
    if "refined" in method:
        return "are so stiff for this step that each solve is refined"
    if is_nonlinear(part.system):
        return "are nonlinear, so each solve iterates; s.explicit would make them linear"
    varying = problem.ldg.symbols.varying.keys() & symbols_in(*(one.stiffness for one in part.components))
    if not all(map(is_lasting, varying)):
        return "change at each step, so their solver is renewed or iterates"
    return "differ between paths, so each path needs its own solver" if varying else None
