"""A program together with its derivative along one direction."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import ufl

from .._base.errors import UnsupportedFormError
from .._ldg.subsystems import LinearisedSolve, SubsystemSolve
from .._program.ops import (
    Assemble,
    Combine,
    Copy,
    Feed,
    ImplicitSystem,
    Iterate,
    Native,
    Op,
    Project,
    Reduce,
    Repeat,
)
from .._program.variables import Load, Signal, Slot, Var
from .._ufl.algebra import replaced
from .forms import FormDerivatives
from .weighing import Weigh, Weighing

# The names of the direction's data in a step's, after this.
PREFIX = "tangent "


def with_tangents(ops: Sequence[Op], forms: FormDerivatives, active: Collection[Var]) -> list[Op]:
    """Each op that writes an active variable gets another beside it, for that variable's tangent."""
    return _Pass(forms, active).of_all(ops)


def needed_auxiliaries(system: ImplicitSystem, ops: Sequence[Op]) -> list[Op]:
    """A solve need not leave its auxiliary fields right. These work out the ones that the ops read."""
    read, found = {one for op in ops for one in op.reads()}, list[Op]()
    for auxiliary in reversed(system.auxiliaries):
        if auxiliary.target in read:
            read.update(auxiliary.reads())
            found.insert(0, auxiliary)
    return found


class _Pass:
    def __init__(self, forms: FormDerivatives, active: Collection[Var]) -> None:
        self._forms, self._variables, self._active = forms, forms.variables, active
        self._of, self._system = functools.cache(self._ops_for), functools.cache(self._tangent_system)
        self._tangent = forms.variables.tangent

    def of_all(self, ops: Sequence[Op]) -> list[Op]:
        return [part for op in ops for part in self._of(op)]

    def _ops_for(self, op: Op) -> list[Op]:
        if not any(one in self._active for one in op.writes()):
            return [] if isinstance(op, Weigh) else [op]
        match op:
            case Iterate():
                return [replace(op, body=self.of_all(op.body), fields=[*op.fields, *map(self._tangent, op.fields)])]
            case Repeat():
                return [replace(op, body=self.of_all(op.body))]
            case SubsystemSolve():
                load = self._tangent(op.load) if op.load in self._active else Load(op.load.space)
                solve = LinearisedSolve(self._system(op.system), load, op.subsystem, is_transposed=False)
                return [op, *needed_auxiliaries(op.system, [solve]), solve]
            case Weigh():
                return [self._before(op)]
        # First, since the op may overwrite what it reads.
        return [self._before(op), op]

    def _before(self, op: Op) -> Op:
        tangent, active, variables = self._tangent, self._active, self._variables
        match op:
            case Assemble() | Project() if isinstance(op.form, ufl.Form):
                if not (form := self._forms.tangent(op.form, active)).empty():
                    return self._projection(op, form) if isinstance(op, Project) else Assemble(tangent(op.target), form)
            case Project() if op.form in active:
                return self._projection(op, tangent(op.form))
            case Copy() if op.source.variable in active:
                return Copy(op.target.of_the(tangent), op.source.of_the(tangent))
            case Copy():
                return variables.clearing(op.target.of_the(tangent))
            case Combine():
                # The tangent of a source that is not active stays zero.
                return Combine(
                    list(map(tangent, op.targets)), np.array(op.factors), list(map(tangent, op.sources)), op.adds
                )
            case Reduce() if op.reduction.is_sum:
                operand = self._forms.tangent(op.reduction.operand, active)
                return Reduce(op.reduction._replace(operand=operand), tangent(op.target))
            case Reduce():
                return self._before(Weigh(op.target, op.reduction.sums(variables.grid)))
            case Weigh():
                return Weighing(op, active, variables, self._forms.data).tangent()
            case Feed() if variables.is_active_feed(op):
                signal = Signal(tuple((PREFIX + name, factor, power) for name, factor, power in op.signal.terms))
                return replace(op, target=tangent(op.target), signal=signal)
            case Native():
                raise UnsupportedFormError(f"{op.name} has no derivative")
        return variables.clearing(Slot(tangent(op.writes()[0])))

    def _projection(self, op: Project, form: ufl.Form | Load) -> Project:
        return Project(target := self._tangent(op.target), replaced(op.mass, {op.target: target}), form)

    def _tangent_system(self, system: ImplicitSystem) -> ImplicitSystem:
        """It is affine: the tangents of all that the system reads are its data."""
        unknown = self._tangent(system.unknown)
        self._variables.guesses.append(unknown)
        return replace(
            system,
            unknown=unknown,
            mass=replaced(system.mass, {system.unknown: unknown}),
            operator=self._forms.tangent(system.operator, self._active),
            auxiliaries=tuple(
                self._projection(one, self._forms.tangent(one.form, self._active)) for one in system.auxiliaries
            ),
        )
