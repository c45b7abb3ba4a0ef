"""The transpose of each op that has forms. An op that stands in a program several times is transposed once."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import ufl

from .._base.types import Field, Form
from .._ldg.subsystems import LinearisedSolve, SubsystemSolve
from .._mesh.patches import Patch
from .._program.ops import Accumulate, Assemble, Copy, ImplicitSystem, Op, Project, Reduce
from .._program.variables import Load, Slot, Var
from .._ufl.algebra import replaced
from .._ufl.scalars import written_out
from .forms import FormDerivatives, Slopes
from .tangent import needed_auxiliaries


class Transpose(NamedTuple):
    """After the ops, each field's adjoint gains its form, and a load's its field. The accumulations do the rest."""

    ops: Sequence[Op]
    forms: Mapping[Field, Form]
    accumulations: Sequence[Accumulate]
    loads: Mapping[Load, Field] = {}


class Transposes:
    """Each begins with the adjoint of the op's target."""

    def __init__(self, forms: FormDerivatives, active: Collection[Var]) -> None:
        self._forms, self._variables, self._active = forms, forms.variables, active
        self.of, self._of_system = functools.cache(self._of), functools.cache(self._system)
        self.assembly = functools.cache(self._assembly)

    def _assembly(self, op: Op, field: Field, adds: bool) -> Assemble:
        return Assemble(self._variables.adjoint(field), self.of(op).forms[field], adds)

    def _of(self, op: Assemble | Project | Reduce | SubsystemSolve) -> Transpose:
        variables = self._variables
        if isinstance(op, SubsystemSolve):
            system, rest = self._of_system(op.system)
            solve = LinearisedSolve(system, variables.adjoint(op.system.unknown), op.subsystem, is_transposed=True)
            users = [*rest.accumulations, *(Assemble(op.load, form) for form in rest.forms.values())]
            later = needed_auxiliaries(system, users)
            ops = [*needed_auxiliaries(op.system, [solve, *later, *users]), solve, *later]
            return rest._replace(ops=ops, loads={op.load: system.unknown})
        adjoint = variables.adjoint(op.target)
        if isinstance(op, Assemble):
            return self._pulled([], self._forms.slopes([(op.form, adjoint)], self._active))
        weight = variables.like(op.target)
        if isinstance(op, Project):
            weighing = Project(weight, replaced(op.mass, {op.target: weight}), adjoint)
            if isinstance(op.form, Load):
                return Transpose([weighing], {}, [], {op.form: weight})
            return self._pulled([weighing], self._forms.slopes([(op.form, weight)], self._active))
        # The operand may hold the target, whose adjoint is then written too.
        keep, (operand, patch) = Copy(Slot(weight), Slot(adjoint)), op.reduction
        if isinstance(operand, ufl.Form):
            return self._pulled([keep], self._forms.slopes([(operand, weight)], self._active))
        assert isinstance(patch, Patch)
        slopes = self._forms.of_scalar(weight * written_out(operand), self._active)
        addends = [self._forms.addend(node, slope, patch) for node, slope in slopes.items()]
        return Transpose([keep], {}, [Accumulate(patch, addends, is_integral=False)] if addends else [])

    @staticmethod
    def _pulled(ops: Sequence[Op], slopes: Slopes, factor: Any = 1, but: Collection[Field] = ()) -> Transpose:
        forms = {field: slopes.by(field, factor) for field in slopes.fields if field not in but}
        return Transpose(ops, {a: form for a, form in forms.items() if not form.empty()}, slopes.accumulations(factor))

    def _system(self, system: ImplicitSystem) -> tuple[ImplicitSystem, Transpose]:
        """The system for the adjoint of its load, with the auxiliary fields in reverse order; and what follows it."""
        weights = {field: self._variables.like(field) for field in system.fields}
        pairs = [(system.operator, weights[system.unknown]), *((a.form, weights[a.target]) for a in system.auxiliaries)]
        slopes = self._forms.slopes(pairs, self._active)
        self._variables.guesses.append(weights[system.unknown])
        transposed = replace(
            system,
            unknown=weights[system.unknown],
            mass=replaced(system.mass, weights),
            operator=slopes.by(system.unknown),
            auxiliaries=tuple(
                Project(weights[one.target], replaced(one.mass, weights), slopes.by(one.target))
                for one in reversed(system.auxiliaries)
            ),
        )
        return transposed, self._pulled([], slopes, system.weight * system.step, but=system.fields)
