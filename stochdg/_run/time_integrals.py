"""The values behind s.time_integral, by the trapezoidal rule."""

from __future__ import annotations

import numpy as np

from .._engines.base import Engine
from .._ldg.discretisation import LDG
from .._program.ops import Copy, Op, Reduce
from .._program.reductions import Reduction
from .._ufl.calling import run_constant


class TimeIntegrals:
    """The ops `begin` take the rates at the present state, and the ops `advance` follow each step.

    A path's state is stored as fields, so each total is packed into a constant field whenever that is read.
    """

    def __init__(self, ldg: LDG, engine: Engine) -> None:
        symbols, self._engine = ldg.symbols, engine
        self._fields = {total: one.field for total, one in symbols.time_integrals.items()}
        self._nodes = ldg.grid.nodes(ldg.space).size
        # Each total, and its rate at the last time level.
        self.variables = list(self._fields)
        self.begin: list[Op] = []
        self.advance: list[Op] = []
        for total, (rate, _) in symbols.time_integrals.items():
            last, new = (symbols.per_path(run_constant(name)) for name in ("last_rate", "new_rate"))
            self.variables.append(last)
            self.begin.append(Reduce(Reduction.of_observable(rate, ldg.grid), last))
            self.advance += [
                Reduce(Reduction.of_observable(rate, ldg.grid), new),
                Reduce(Reduction.of_observable(total + symbols.k / 2 * (last + new), ldg.grid), total),
                *Copy.whole([last], [new]),
            ]

    def pack(self) -> None:
        for total, field in self._fields.items():
            self._engine.write(field, self._engine.read(total).repeat(self._nodes, axis=0))

    def unpack(self) -> None:
        """Collective, since a rank may have no cells."""
        for total, field in self._fields.items():
            values, comm = self._engine.read(field)[:1], self._engine.grid.comm
            self._engine.write(total, np.concatenate(comm.allgather(values))[:1] if comm.size > 1 else values)
