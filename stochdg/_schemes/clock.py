"""The time and the Brownian motions, as the forms see them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base import loops
from .._engines.base import Engine
from .._ldg.discretisation import LDG
from .._ldg.symbols import Quantity
from .._random.blocks import Moment
from .._ufl.inputs import is_lasting, symbols_in


class Clock:
    """A step of this `size` goes from `start` to `end`. The moments are None where nothing is random."""

    def __init__(self, ldg: LDG, engine: Engine) -> None:
        self._symbols, self._engine = ldg.symbols, engine
        upkeeps = [one.contrast.upkeep for one in ldg.components]
        self._follow_materials = [
            (engine.change_detector(symbols_in(upkeep.form)), engine.projector(upkeep)) for upkeep in upkeeps if upkeep
        ]
        held = ldg.symbols.varying.keys() & symbols_in(*(upkeep.form for upkeep in upkeeps if upkeep))
        self._do_materials_last = all(map(is_lasting, held))
        self._writers: dict[Any, Callable[[np.ndarray], None]] = {}
        for expansion in ldg.symbols.expansions:
            engine.watch(expansion.inputs, expansion.refresh)
            engine.watch(expansion.inputs, self._writers.clear)
        self.size = self.start = self.end = 0.0
        self.first: Moment | None = None
        self.last: Moment | None = None

    def reset(self, time: float, moment: Moment | None) -> None:
        self.end, self.last = time, moment
        self.tick()

    def begin(self, size: float, time: float, moment: Moment | None) -> None:
        self.size, self.start, self.end, self.first, self.last = size, self.end, time, self.last, moment
        self._engine.set_scalar(self._symbols.k, size)

    @property
    def increment(self) -> np.ndarray | None:
        """Over the whole step."""
        if self.first is None or self.last is None:
            return None
        return self.last.value - self.first.value if self.last.increment is None else self.last.increment

    def set_increment(self, increment: np.ndarray | None) -> None:
        if increment is not None:
            self._write("increment", increment)

    def tick(self) -> None:
        """Go to the end of the step."""
        self._set(self.end, self.last)

    def move(self, share: float, moment: Moment | None) -> None:
        """Go this far into the step. Without a moment, s.W stays as it is."""
        self._set(self.start + share * self.size, moment)

    def _set(self, time: float, moment: Moment | None) -> None:
        self._engine.set_scalar(self._symbols.t, time)
        if moment is not None and "value" in self._symbols.channels:
            self._write("value", moment.value)
        if moment is not None and "integral" in self._symbols.channels:
            self._write("integral", moment.integral)
        for has_changed, follow in self._follow_materials:
            if has_changed():
                follow()

    def _write(self, quantity: Quantity, brownian: np.ndarray) -> None:
        for write, rows in self._channels(quantity):
            write(brownian[rows])

    def _channels(self, quantity: Quantity) -> Iterator[tuple[Callable[[np.ndarray], None], slice]]:
        for channel in self._symbols.channels.get(quantity, ()):
            if channel.expansion.maps and quantity == "increment" and not self._engine.uses(channel.symbol):
                continue
            if channel.symbol not in self._writers:
                self._writers[channel.symbol] = self._engine.mapper(channel.symbol, channel.expansion.maps)
            yield self._writers[channel.symbol], channel.rows

    def fed(self, quantity: Quantity) -> Any:
        """For a `Loop`, whose data are the times, and arrays (steps, modes, paths) by the names of the quantities."""
        return [loops.Fed(write, quantity, rows) for write, rows in self._channels(quantity)]

    def repeated_tick(self) -> Any:
        if not self._do_materials_last:
            raise loops.NeedsPythonError
        return loops.Fed(self._engine.scalar_setter(self._symbols.t), "time"), self.fed("value"), self.fed("integral")
