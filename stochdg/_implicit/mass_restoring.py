"""Give a field the mass that rounding in a long step's matrix has moved."""

from __future__ import annotations

import functools
import itertools
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl

from .._base import native
from .._base.native import Call
from .._base.routes import summing
from .._base.types import Form
from .._compiler.block import Block
from .._engines.base import Engine
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._mesh import internals
from .._program.ops import Assemble, Native
from .._program.variables import Load
from .._ufl import algebra
from .._ufl.inputs import depends_on

LONG_STEPS = Path(__file__).with_name("long_steps.c")


class MassRestorer:
    """Adds the constant for which the equation holds when it is tested with 1. Diffusion drops out of that."""

    def __init__(self, ldg: LDG, engine: Engine, component: Component, further: Form) -> None:
        self._engine, self._u, self._volume = engine, component.u, ldg.integration.volume
        self._owned = internals.node_counts(ldg.space)[0]
        self._weights = assembled(engine, ldg.together([ldg.phi * ldg.dx]))[: self._owned, 0].copy()
        net = ldg.integration.finished(component.given_fluxes, further, shared_with=component.diffusion[0])
        slope = ufl.Form([])
        if depends_on(net, [self._u]):
            one = fd.Function(ldg.space).assign(1.0)
            slope = algebra.expanded(ufl.derivative(algebra.differentiable(net), self._u, one))
        # The net rate of the terms that act on the mass, and its derivative along a constant.
        self._loads = Load(ldg.space), Load(ldg.space)
        ops = [
            Assemble(load, algebra.sum_of_forms([form])) for load, form in zip(self._loads, (net, slope), strict=True)
        ]
        self._are_used = [not op.form.empty() for op in ops]
        self._update = native.InTurn(
            *map(engine.bind, [*ldg.projections_in(net), *itertools.compress(ops, self._are_used)])
        )
        self.restoring = functools.lru_cache(16)(self._restoring)

    def rate(self) -> float:
        """How fast the boundaries and the further terms act on a constant."""
        if not self._are_used[1]:
            return 0.0
        self._update()
        totals = self._engine.grid.reduce(self._engine.read(self._loads[1])[: self._owned].sum(axis=0))
        return float(np.nanmax(abs(totals), initial=0)) / self._volume

    def _restoring(self, load: Load, step: float) -> Call:
        """The call adds the c for which weights . (u + c) = sum(load) + step (sum(net) - |sum(slope)| c)."""
        comm, owned = self._engine.grid.comm, self._owned
        volume = float(comm.allreduce(self._weights.sum()))

        def balance(block: Block, u: np.ndarray, whole: np.ndarray, *rates: np.ndarray) -> Call:
            library, sums = block.library(LONG_STEPS), block.zeros(4)
            given = [rate if is_used else 0 for rate, is_used in zip(rates, self._are_used, strict=True)]
            return native.InTurn(
                native.bind(library, "sum_loads", len(u), owned, u.shape[1], whole, *given, self._weights, u, sums),
                *summing(comm, sums),
                native.bind(library, "balance", len(u), u.shape[1], sums, volume, float(step), u),
            )

        op = Native("restoring the mass", balance, [self._u], [load, *self._loads])
        return native.InTurn(self._update, self._engine.bind(op))


def assembled(engine: Engine, form: Form) -> np.ndarray:
    engine.bind(op := Assemble(Load(form.arguments()[0].function_space()), form))()
    return engine.read(op.target)
