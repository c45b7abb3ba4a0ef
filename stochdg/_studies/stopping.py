"""Paths that end when a condition holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base import native
from .._base.kinds import Expression
from .._compiler.inputs import depends_on
from .._compiler.reductions import Reduction
from .._ldg.input.calling import run_constant
from .._schemes.upkeep import all_updates
from .simulation import Simulation

TABLE = "stopping_times"


class Stopping:
    """Sets a simulation's `endings`. `measured` are the forms and expressions that are wanted of a stopped path."""

    def __init__(self, simulation: Simulation, condition: Expression, measured: Sequence[Any]) -> None:
        self._simulation, ldg, engine = simulation, simulation.ldg, simulation.engine
        symbols, fields = ldg.symbols, [one.u for one in ldg.components]
        flag = symbols.per_path(run_constant("stops"))
        end, self._put_back = engine.latch(flag, symbols.t, simulation.endings, fields, symbols.history())
        test = engine.storer(flag, Reduction.of_observable(condition, ldg.grid))
        simulation.after_step = native.InTurn(all_updates(ldg, engine, condition), test, end)
        self._holds_time = any(depends_on(part, [symbols.t]) for part in ldg.behind(*measured))

    def restored(self, lanes: np.ndarray) -> Iterator[np.ndarray]:
        """Some of these lanes at a time, each as it was when its path ended."""
        simulation, time = self._simulation, self._simulation.ldg.symbols.t
        self._put_back()
        simulation.alive |= np.isfinite(simulation.endings)
        if not self._holds_time:
            yield lanes
            return
        endings = np.nan_to_num(simulation.endings[lanes])
        for instant in np.unique(endings):
            simulation.engine.set_scalar(time, instant)
            yield lanes[endings == instant]
        simulation.engine.set_scalar(time, simulation.time)
