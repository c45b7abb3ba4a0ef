"""What a stored run or a saved Stepper is known by: a mark for each thing that the user has stated.

All is collective over the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._ufl.structure import digest, structure
from ..problem import Problem
from ..randomness import Randomness
from ..record import Record
from ..samples import Places
from .marks import Mark, array_mark, combined
from .statement import mark_of, mesh_mark, stated_equation

Identity = dict[str, Mark]


def of_problems(problems: Sequence[Problem], *, with_inputs: bool = True) -> Identity:
    """One equation and method, on each level's mesh. Inputs are the user's own Functions and Constants."""
    method = problems[0].method.described(problems[0].system)
    return {
        **exact({name: value for name, value in method.items() if value is not None}),
        **(
            {"scheme": mark_of(problems[0], stated, with_inputs=with_inputs)}
            if (stated := problems[0].scheme.stated)
            else {}
        ),
        **(
            {"positive": mark_of(problems[0], shocks.positive, with_inputs=with_inputs)}
            if (shocks := problems[0].shocks)
            else {}
        ),
        "equation": combined(mark_of(one, stated_equation(one), with_inputs=with_inputs) for one in problems),
        "mesh": combined(mesh_mark(one.grid) for one in problems),
    }


def of_run(problems: Sequence[Problem], stops: np.ndarray | None, record: Record, randomness: Randomness) -> Identity:
    return {
        **exact({"kind of run": record.kind, "saved times": stops, **randomness.described}),
        **of_problems(problems),
        "time levels": combined(map(array_mark, record.timelines)),
    }


def of_paths(problem: Problem, randomness: Randomness, first: int, count: int) -> Identity:
    """What differs from path to path. A run with more paths has the same for its first ones."""
    noise = randomness.seed if randomness.increments is None else randomness.increments[:count]
    found: Identity = {"seed or increments": (digest(noise), [])}
    if problem.ldg.symbols.parameters:
        found["Parameters"] = parameters_mark(problem, slice(first, first + count))
    return found


def of_quantities(problem: Problem, *, fields: Any = None, **others: Any) -> Identity:
    """From the user's arguments. The fields' order is that of their values in a snapshot."""
    stated = {"fields": list((fields or {}).items()), **others}
    return {name: mark_of(problem, value) for name, value in stated.items() if value}


def of_places(places: Places) -> Identity:
    return {"sample_at": (digest(places.is_inside.shape, *(() if places.is_grid else places.coordinates)), [])}


def of_stepper(problem: Problem, randomness: Randomness, paths: range, stop_when: Any) -> Identity:
    """The user's own Functions and Constants are no part of its state."""
    stated = {"paths": (paths.start, len(paths)), "modes": problem.modes, "brownian": randomness.is_stepped}
    stated |= {"seed or increments": randomness.increments is None}
    found = of_problems([problem], with_inputs=False) | exact(stated)
    processes, planned = problem.ldg.symbols.processes, randomness.planned
    if planned and any(one._is_tied_to_time_levels or (one._has_memory and randomness.is_stepped) for one in processes):
        found["time levels, on which its noise depends"] = array_mark(planned.times)
    return found | ({"stop_when": mark_of(problem, stop_when, with_inputs=False)} if stop_when else {})


def exact(values: dict[str, Any]) -> Identity:
    return {name: (structure(value), []) for name, value in values.items()}


def parameters_mark(problem: Problem, paths: slice) -> Mark:
    return digest(*(parameter.values[paths] for parameter in problem.ldg.symbols.parameters.shapes)), []
