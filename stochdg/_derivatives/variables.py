"""Each variable's tangent and adjoint, and which variables have one."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from .._base.types import Symbol
from .._ldg.discretisation import LDG
from .._program.ops import Compound, Copy, Feed, Native, Op, Solve
from .._program.variables import NOISE, Array, Load, Slot, Var
from .._ufl.calling import run_constant
from .._ufl.inputs import is_lasting
from .._ufl.lookup import Entries


class Variables:
    """A variable is *active* if it depends on the `inputs`, or on the increments if they are an input.

    A field's adjoint is a load, and a load's is a field. *Data* stay the same throughout a path, and have no adjoint
    in the engine: see `Data`.
    """

    def __init__(self, ldg: LDG, inputs: Collection[Symbol], *, has_increments: bool) -> None:
        self._symbols, self.grid, self.has_increments = ldg.symbols, ldg.grid, has_increments
        self._materials = {one.target for one in ldg.materials}
        self.inputs = dict.fromkeys(inputs)
        for derived in ldg.symbols.derived:
            if not self.inputs.keys().isdisjoint(derived.inputs):
                self.inputs[derived.function] = None
        self.tangents: dict[Any, Any] = {}
        self.adjoints: dict[Var, Any] = {}
        # The unknowns of derived solves, from which an iteration starts.
        self.guesses: list[Var] = []
        self._zero = functools.cache(self.like)

    def moves(self, symbol: Any) -> bool:
        """Whether it changes along a path, or is worked out by a program. All other symbols are data."""
        return symbol in self._materials or (symbol in self._symbols.varying and not is_lasting(symbol))

    def is_of_each_path(self, symbol: Any) -> bool:
        return symbol in self._symbols.varying

    def is_active_feed(self, op: Feed) -> bool:
        return self.has_increments and any(name in NOISE for name, _, _ in op.signal.terms)

    def active(self, ops: Sequence[Op], at_start: Collection[Var], results: Collection[Var]) -> set[Var]:
        """Those that are so anywhere in these ops. One that matters to none of the results is left out."""
        flat = [op for op in _flattened(ops) if not (isinstance(op, Native) and op.is_piecewise_constant)]
        links = [(set(op.reads()), set(op.writes())) for op in flat]
        fed = [op.target for op in flat if isinstance(op, Feed) and self.is_active_feed(op)]
        moved = _reached({*self.inputs, *at_start, *fed}, links)
        # A solve's fields stand or fall together.
        needed = _reached(set(results), [(written, read | written) for read, written in links])
        return {*self.inputs, *at_start, *(moved & needed)}

    def like(self, variable: Var) -> Any:
        """A new variable of the same kind."""
        if isinstance(variable, Load):
            return Load(variable.space)
        if isinstance(variable, Array):
            return Array(variable.rows)
        if isinstance(variable, fd.Function):
            return self._symbols.field(variable.function_space(), "derivative")
        return self._symbols.per_path(run_constant("derivative", *variable.ufl_shape))

    def adjoint(self, variable: Var) -> Any:
        if variable not in self.adjoints:
            if isinstance(variable, Load):
                self.adjoints[variable] = self._symbols.field(variable.space, "adjoint")
            elif isinstance(variable, fd.Function):
                self.adjoints[variable] = Load(variable.function_space())
            else:
                self.adjoints[variable] = self.like(variable)
        return self.adjoints[variable]

    def tangent(self, variable: Var) -> Any:
        if variable not in self.tangents:
            is_shared = variable in self.inputs and not self.is_of_each_path(variable)
            self.tangents[variable] = twin = _shared_twin(variable) if is_shared else self.like(variable)
            if is_lasting(variable):
                twin.is_lasting = True
        return self.tangents[variable]

    def clearing(self, slot: Slot) -> Op:
        return Copy(slot, slot.of_the(self._zero))


def _shared_twin(symbol: Symbol) -> Symbol:
    if isinstance(symbol, Entries):
        twin = Entries(np.zeros_like(symbol.array))
        twin.may_change = True
    elif isinstance(symbol, fd.Function):
        twin = fd.Function(symbol.function_space())
    else:
        twin = fd.Constant(np.zeros(symbol.ufl_shape))
    twin.is_internal = True
    return twin


def _reached(found: set[Var], links: Sequence[tuple[set[Var], set[Var]]]) -> set[Var]:
    """Any variable on a link's left reaches all on its right."""
    count = -1
    while count < (count := len(found)):
        for left, right in links:
            found |= set() if found.isdisjoint(left) else right
    return found


def _true_reads(op: Op) -> list[Var]:
    """Those on which its result depends. That of a solve does not depend on its first guess."""
    return [one for one in op.reads() if not (isinstance(op, Solve) and one is op.system.unknown)]


def _flattened(ops: Sequence[Op]) -> list[Op]:
    return [part for op in ops for part in (_flattened(op.body) if isinstance(op, Compound) else [op])]


def read_first(ops: Sequence[Op]) -> list[Var]:
    """The variables whose values from before these ops matter to them."""
    found, written = dict[Var, None](), set[Var]()
    for op in _flattened(ops):
        found |= dict.fromkeys(one for one in _true_reads(op) if one not in written)
        written.update(op.writes())
    return list(found)
