"""Runs on several meshes and time grids that follow the same paths."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._ldg.expansions.white import WhiteExpansion
from .._run.problem import Problem
from .._run.randomness import Projected, Randomness
from .._run.timeline import Timeline


def finest_of(problems: Sequence[Problem]) -> Problem:
    return max(problems, key=lambda problem: problem.dofs)


def projected_noise(problem: Problem, finest: Problem) -> Projected | None:
    """How white noise follows from that of the finest mesh; None if the two have the same modes. Collective."""
    own, fine = problem.ldg.symbols, finest.ldg.symbols
    if problem.dofs == finest.dofs:
        return None
    if any(draw.expansion.is_tied_to_mesh for draw in own.all_draws):
        raise ValueError(
            "random fields with independent cells differ from mesh to mesh, so the levels would share no path. "
            "Use one mesh, or a field that does not depend on it, such as one of sd.MaternWiener."
        )
    if not any(one.is_tied_to_mesh for one in own.expansions):
        return None
    if len(own.expansions) != len(fine.expansions):
        raise ValueError("conservative white noise needs meshes of one kind on all levels. Refine one mesh.")
    parts = [
        one.in_terms_of(other)
        if isinstance(one, WhiteExpansion) and isinstance(other, WhiteExpansion)
        else (one.on_rank, sparse.eye_array(one.on_rank.drawn))
        for one, other in zip(own.expansions, fine.expansions, strict=True)
    ]
    return Projected([modes for modes, _ in parts], sparse.block_diag([matrix for _, matrix in parts], format="csr"))


def coupled(
    randomness: Randomness,
    timelines: Sequence[Timeline],
    noises: Sequence[Projected | None],
    finest: Timeline | None = None,
) -> list[Randomness]:
    finest = finest or max(timelines, key=lambda timeline: timeline.steps)
    planned, pairs = finest, zip(timelines, noises, strict=True)
    for timeline in timelines:
        if len(others := timeline.times[~planned.holds(timeline.times)]):
            planned = Timeline.read(None, None, np.union1d(planned.times, others))
    randomness = dataclasses.replace(randomness, planned=planned)
    return [dataclasses.replace(randomness.coarsened(finest, one), projected=noise) for one, noise in pairs]
