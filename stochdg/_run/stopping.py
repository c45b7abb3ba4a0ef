"""Paths that end when a condition holds."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl import classes

from .._base import native
from .._base.errors import warn
from .._base.native import Call
from .._base.types import Expression, Form
from .._compiler.block import Block
from .._program.ops import Native, Reduce
from .._program.reductions import Reduction
from .._ufl.calling import run_constant
from .._ufl.nans import may_be_nan
from .simulation import Simulation

TABLE = "stopping_times"
_NEVER = 1e300


class Stopping:
    """Sets a simulation's `endings`. `measured` are the forms and expressions that are wanted of a stopped path."""

    def __init__(self, simulation: Simulation, condition: Expression, measured: Sequence[Form | Expression]) -> None:
        self._simulation, ldg, engine = simulation, simulation.ldg, simulation.engine
        symbols, fields = ldg.symbols, simulation.problem.carried
        flag = symbols.per_path(run_constant("stops"))
        kept = [*fields, *symbols.history(), *symbols.time_integrals]
        self._kept = [engine.block.zeros(len(engine.read(symbol))) for symbol in kept]
        end = Native("ending paths", functools.partial(self._bind, "end_paths"), kept, [flag, symbols.t])
        self._restore = engine.bind(Native("restoring paths", functools.partial(self._bind, "put_back"), kept))
        tests = [Reduce(Reduction.of_observable(condition, ldg.grid), flag)]
        # For each lane, the first time at which a NaN left the condition undecided.
        self._undecided_since, self._has_warned = None, False
        if may_be_nan(condition, *(one.operand for one in ldg.reductions_in(condition).values())):
            since = self._undecided_since = symbols.per_path(run_constant("undecided"))
            is_decided = ufl.Or(*_verdicts(condition.ufl_operands[0]))
            earliest = ufl.conditional(is_decided, since, ufl.min_value(since, symbols.t))
            tests.append(Reduce(Reduction.of_observable(earliest, ldg.grid), since))
            engine.write(since, np.full((1, engine.width), _NEVER))
        simulation.around_steps(after=[*tests, end])
        self._holds_time = ldg.holds_time(*measured)

    def _bind(self, function: str, block: Block, *vectors: np.ndarray) -> Call:
        """`end_paths` keeps the values of the paths whose flag is set, and `put_back` restores them."""
        own, further = vectors[: len(self._kept)], vectors[len(self._kept) :]
        rows = np.array([vector.shape[1] for vector in own])
        addresses = (np.array([one.ctypes.data for one in some], dtype=np.uintp) for some in (own, self._kept))
        arguments: tuple[Any, ...] = block.width, self._simulation.endings, len(own), rows, *addresses
        fields = len(self._simulation.problem.carried)
        return native.bind(block.library(Path(__file__).with_suffix(".c")), function, *arguments, fields, *further)

    def warn_if_undecided(self) -> None:
        """Before the lanes get other paths. What a lane holds after its path has stopped or failed does not count."""
        if self._undecided_since is None or self._has_warned:
            return
        engine = self._simulation.engine
        times = engine.read(self._undecided_since)[0]
        times = times[(times < _NEVER) & (times <= self._simulation.endings)]
        engine.write(self._undecided_since, np.full((1, engine.width), _NEVER))
        if len(times):
            self._has_warned = True
            warn(
                f"stop_when compares a NaN at t = {times.min():.6g}, on a path that did not fail. Such a comparison is "
                "false, so the path may stop at the wrong time, or never.",
                RuntimeWarning,
            )

    def put_back(self) -> None:
        """The lanes of the stopped paths have gone on with another's fields."""
        self._restore()
        self._simulation.alive |= np.isfinite(self._simulation.endings)

    def restored(self, lanes: np.ndarray) -> Iterator[np.ndarray]:
        """Some of these lanes at a time, each as it was when its path ended."""
        simulation, time = self._simulation, self._simulation.ldg.symbols.t
        self.put_back()
        if not self._holds_time:
            yield lanes
            return
        endings = np.nan_to_num(simulation.endings[lanes])
        for instant in np.unique(endings):
            simulation.engine.write(time, instant)
            yield lanes[endings == instant]
        simulation.engine.write(time, simulation.time)


def _verdicts(condition: Expression) -> tuple[Expression, Expression]:
    """The conditions that it surely holds, and that it surely does not. A NaN that matters leaves both false."""
    if isinstance(condition, classes.NotCondition):
        return _verdicts(condition.ufl_operands[0])[::-1]
    a, b = condition.ufl_operands
    if isinstance(condition, classes.AndCondition | classes.OrCondition):
        holds, fails = zip(_verdicts(a), _verdicts(b), strict=True)
        is_both = isinstance(condition, classes.AndCondition)
        return (ufl.And(*holds), ufl.Or(*fails)) if is_both else (ufl.Or(*holds), ufl.And(*fails))
    are_numbers = ufl.Or(ufl.le(a, b), ufl.gt(a, b))
    return ufl.And(are_numbers, condition), ufl.And(are_numbers, ufl.Not(condition))
