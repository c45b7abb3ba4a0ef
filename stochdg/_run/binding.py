"""Two passes over a list of ops: `bind` gives calls on an engine, and `looped` the same calls for the C loop."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base import loops
from .._base.errors import Failed
from .._base.native import Call, InTurn
from .._engines.base import Engine
from .._implicit.exponential import PhiSolver
from .._implicit.solvers import ImplicitSolvers
from .._ldg.subsystems import LinearisedSolve, SubsystemSolve
from .._program.ops import Exponential, Iterate, Native, Op, Repeat

_MOST_ROUNDS = 200


class Bound(InTurn):
    """Some ops, each with its call."""

    def __init__(self, ops: Sequence[Op] = (), calls: Sequence[Call] = ()) -> None:
        super().__init__(*calls)
        self.ops = ops


def bind(ops: Sequence[Op], engine: Engine, solvers: ImplicitSolvers, known: dict[Op, Call] | None = None) -> Bound:
    """An op is set up once, even if it stands in the list several times. `known` has those that are set up already."""
    calls = {} if known is None else known

    def bound(some: Sequence[Op]) -> Bound:
        return Bound(some, list(map(call_of, some)))

    def call_of(op: Op) -> Call:
        return calls[op] if op in calls else calls.setdefault(op, new_call(op))

    def new_call(op: Op) -> Any:
        match op:
            case SubsystemSolve():
                return solvers.bind(op)
            case LinearisedSolve():
                return solvers.bind_linearised(op)
            case Exponential():
                return loops.Planned(solvers.phi_solvers.setdefault(op, PhiSolver(op, engine, bound)).plan)
            case Repeat():
                return loops.Repeated(bound(op.body[:-1]), call_of(op.body[-1]))
            case Iterate():
                return functools.partial(_iterate, op, bound(op.body), engine)
        return engine.bind(op)

    return bound(ops)


def looped(parts: Sequence[Bound]) -> loops.Loop | str:
    """The loop, or the name of the first op that needs Python on this rank. Collective."""
    pairs = [pair for part in parts for pair in zip(part.ops, part.calls, strict=True)]
    found = [(op, instruction) for op, call in pairs for instruction in loops.instructions(call)]
    for op, instruction in found:
        if not (loops.CAN_LOOP and instruction.is_native):
            return op.name if isinstance(op, Native) else type(op).__name__
    return loops.Loop([instruction for _, instruction in found])


def _iterate(op: Iterate, body: Bound, engine: Engine) -> Failed:
    after = np.array([engine.read(field) for field in op.fields])
    failed, is_moving = dict[int, str](), np.ones(engine.width, dtype=bool)
    for _ in range(_MOST_ROUNDS):
        failed = {**body(), **failed}
        before, after = after, np.array([engine.read(field) for field in op.fields])
        with np.errstate(all="ignore"):
            change, size = (
                engine.grid.reduce(np.nan_to_num(abs(x)).max(axis=1, initial=0), MPI.MAX)
                for x in (after - before, after)
            )
        is_moving &= (change > 1e-12 * size + 1e-15 * size.max(axis=0)).any(axis=0)
        if not is_moving.any():
            return failed
    return dict.fromkeys(np.flatnonzero(is_moving).tolist(), op.reason) | failed
