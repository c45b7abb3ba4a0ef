"""A program run backwards.

Each op is replaced by its transpose, in reverse order. A transpose may read values that later ops have overwritten. The
noise is fed again, gradients are projected again, and all else is saved on a tape by the forward sweep.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.errors import UnsupportedFormError
from .._ldg.subsystems import SubsystemSolve
from .._mesh.patches import Patch
from .._program.ops import Assemble, Combine, Compound, Copy, Feed, Iterate, Op, Project, Reduce, Repeat
from .._program.variables import Load, Slot, Var
from .._ufl.inputs import is_number_of_the_path
from .forms import FormDerivatives
from .tape import Tape
from .transposes import Transposes
from .variables import read_first
from .weighing import Weigh, Weighing


class _Value(NamedTuple):
    """What the op at this place wrote to a variable. The place -1 stands for the start."""

    place: int
    variable: Var


class Adjoint:
    """`recording` does what the ops do, and `backward` then takes the adjoints from their end to their start.

    Only the adjoints of the `carried` variables pass both ends, and those of the `seeds` the first. `backward` finds
    the carried variables as the ops left them, and leaves them as the ops found them. `at_start` has feeds that give
    some their values of then.

    If the increments are an input, `backward` saves on `noise` the adjoint of what each of the `feeds` has written.
    """

    def __init__(
        self,
        ops: Sequence[Op],
        forms: FormDerivatives,
        active: Collection[Var],
        carried: Sequence[Var],
        *,
        seeds: Sequence[Var] = (),
        at_start: Mapping[Var, Feed] | None = None,
        is_loop_body: bool = False,
    ) -> None:
        self._ops, self._forms, self._variables, self._active = ops, forms, forms.variables, active
        self._transposes, self._adjoint, self._at_start = (
            Transposes(forms, active),
            forms.variables.adjoint,
            at_start or {},
        )
        self.tape, self.noise, self.feeds = Tape(), Tape(), list[tuple[int, Feed]]()
        self._before = _values_before(ops)
        kept = [] if is_loop_body else [one for one in carried if one in self._before[-1]]
        # What each variable holds at this point of the backward sweep, as far as is known.
        self._held = {one: self._before[-1][one] for one in kept}
        self._saved: dict[_Value, None] = {}
        # The variables whose adjoints are not zero, each with the components of it that are, and so hold anything.
        self._live = {one: set[Slot]() for one in [*carried, *seeds] if one in active}
        self.backward: list[Op] = []
        for place in reversed(range(len(ops))):
            if any(one in self._live for one in ops[place].writes()):
                self._reverse(ops[place], place)
        for variable in (one for one in carried if one in active):
            self._make_whole(variable)
        self._restore(kept, self._before[0])
        self.recording = self._with_saves()
        self.backward = [*[self.noise.open] * bool(self.feeds), *_fused(self.backward), self.tape.close]

    def _with_saves(self) -> list[Op]:
        saves = defaultdict(list)
        for value in self._saved:
            saves[value.place].append(self.tape.save(value, value.variable))
        found = [self.tape.open, *saves[-1]]
        for place, op in enumerate(self._ops):
            found += [*[op] * (not isinstance(op, Weigh)), *saves[place]]
        return found

    # The values of the forward sweep.

    def _add(self, ops: Sequence[Op], values: Mapping[Var, _Value]) -> None:
        """Ops that read the program's own variables with these values."""
        self._restore(read_first(ops), values)
        self.backward += ops
        for variable in Compound(ops).writes():
            self._held.pop(variable, None)

    def _restore(self, variables: Sequence[Var], values: Mapping[Var, _Value]) -> None:
        for variable in variables:
            if variable not in values or self._held.get(variable) == (value := values[variable]):
                continue
            op = self._ops[value.place] if value.place >= 0 else self._at_start.get(value.variable)
            if isinstance(op, Feed):
                self.backward.append(op if variable is op.target else replace(op, target=variable))
            elif self._can_repeat(op, value, values) and variable is value.variable:
                assert op is not None
                self._add([op], values)
            else:
                self._saved[value] = None
                self.backward.append(self.tape.restore(value, variable))
            self._held[variable] = value

    def _can_repeat(self, op: Op | None, value: _Value, values: Mapping[Var, _Value]) -> bool:
        """Whether it is a projection of what is wanted now in any case."""
        if not isinstance(op, Project) or isinstance(op.form, Load):
            return False
        return all(self._before[value.place].get(one) == values.get(one) for one in op.reads())

    # The adjoints.

    def _make_whole(self, variable: Var) -> None:
        """With zeros where it has had no contribution."""
        for slot in self._live.get(variable, [Slot(variable)]):
            self.backward.append(self._variables.clearing(slot.of_the(self._adjoint)))
        self._live[variable] = set()

    def _take(self, variable: Var) -> bool:
        """For the op that wrote it. Says whether its adjoint is not zero."""
        if is_live := variable in self._live:
            self._make_whole(variable)
            del self._live[variable]
        return is_live

    def _adds_to(self, slot: Slot) -> bool:
        """For a contribution. Says whether it must add, and not overwrite."""
        variable, _, count = slot
        if variable not in self._live:
            self._live[variable] = {Slot(variable, place, count) for place in range(count)} - {slot}
            return False
        if count == 1:
            self._make_whole(variable)
        is_first = slot in self._live[variable]
        self._live[variable].discard(slot)
        return not is_first

    def _reverse(self, op: Op, place: int) -> None:
        match op:
            case Copy():
                self._reverse_copy(op)
            case Combine():
                self._reverse_combination(op)
            case Feed():
                self._take(op.target)
                if self._variables.is_active_feed(op):
                    self.feeds.append((place, op))
                    self.backward.append(self.noise.save(place, self._adjoint(op.target)))
            case Reduce() if not _is_in_the_engine(op):
                self._reverse(Weigh(op.target, op.reduction.sums(self._variables.grid)), place)
            case Weigh():
                self._take(op.target)
                weighing = Weighing(op, self._active, self._variables, self._forms.data)
                for variable in weighing.moved:
                    self._make_whole(variable)
                self._add([weighing.adjoint()], self._before[place])
            case Assemble() | Project() | Reduce():
                self._take(op.target)
                self._pull(op, self._before[place])
            case SubsystemSolve():
                assert self._live.keys().isdisjoint(op.system.fields[1:])
                self._take(unknown := op.system.unknown)
                self._pull(op, {**self._before[place], unknown: self._before[place + 1][unknown]})
            case Repeat():
                self._reverse_repetition(op, place)
            case Iterate():
                self._reverse_iteration(op, place)
            case _:
                raise UnsupportedFormError(f"{getattr(op, 'name', type(op).__name__)} has no derivative")

    def _pull(self, op: Assemble | Project | Reduce | SubsystemSolve, values: Mapping[Var, _Value]) -> None:
        transpose, adjoint = self._transposes.of(op), self._adjoint
        self._add(transpose.ops, values)
        accumulated = set(Compound(transpose.accumulations).writes())
        for number in (one for one in op.reads() if self._variables.adjoints.get(one) in accumulated):
            self._make_whole(number)
        ops: list[Op] = [*transpose.accumulations]
        for load in (one for one in transpose.loads if one in self._active):
            ops.append(Copy(Slot(adjoint(load)), Slot(transpose.loads[load]), self._adds_to(Slot(load))))
        # Gradients come last, since their own projections are next.
        for field in sorted(transpose.forms, key=lambda field: bool(field.ufl_shape)):
            ops.append(self._transposes.assembly(op, field, self._adds_to(Slot(field))))
        fresh = set(Compound(transpose.ops).writes())
        self._add(ops, {variable: value for variable, value in values.items() if variable not in fresh})

    def _reverse_copy(self, op: Copy) -> None:
        target, source = op.target, op.source
        if target in self._live[target.variable]:
            return
        if target.of == 1:
            self._take(target.variable)
        elif len(missing := self._live[target.variable] | {target}) < target.of:
            self._live[target.variable] = missing
        else:
            del self._live[target.variable]
        if source.variable in self._active:
            adds = self._adds_to(source)
            self.backward.append(Copy(source.of_the(self._adjoint), target.of_the(self._adjoint), adds))

    def _reverse_combination(self, op: Combine) -> None:
        rows = [row for row, target in enumerate(op.targets) if self._take(target)]
        targets, factors = [op.targets[row] for row in rows], np.array(op.factors, dtype=float)[rows]
        columns: dict[Var, np.ndarray] = {}
        for source, column in [
            *zip(op.sources, factors.T, strict=True),
            *zip(targets * op.adds, np.eye(len(rows)), strict=False),
        ]:
            if source in self._active and column.any():
                columns[source] = columns.get(source, 0) + column
        groups = defaultdict(list)
        for source in (one for one in columns if one not in targets):
            groups[self._adds_to(Slot(source))].append(source)
        adjoints = list(map(self._adjoint, targets))
        for adds, sources in groups.items():
            self.backward.append(
                Combine(list(map(self._adjoint, sources)), np.array([columns[a] for a in sources]), adjoints, adds)
            )
        for row, target in enumerate(targets):
            if target in columns:
                self._live[target] = set()
                if (own := columns[target][row]) != 1:
                    self.backward.append(Combine([adjoints[row]], [[own]], [adjoints[row]]))

    def _of_body(self, op: Compound) -> tuple[Adjoint, list[Var]]:
        """Its adjoint, and the active variables that one round hands to the next."""
        written, read = set(op.writes()), [one for one in read_first(op.body) if self._is_followed(one)]
        carried = list(dict.fromkeys([*read, *(one for one in self._live if one in written)]))
        for variable in carried:
            self._make_whole(variable)
        body = Adjoint(op.body, self._forms, self._active, carried, is_loop_body=True)
        assert not body.feeds
        for variable in set(carried).difference(read):
            del self._live[variable]
        return body, [one for one in read if one in written]

    def _is_followed(self, variable: Var) -> bool:
        return variable in self._active and (isinstance(variable, Load) or self._variables.moves(variable))

    def _reverse_repetition(self, op: Repeat, place: int) -> None:
        """The rounds are taken again, since their number is not known before."""
        body, _ = self._of_body(op)
        assert body.recording[-1] is op.body[-1]
        self._add([Repeat(body.recording), Repeat(body.backward)], self._before[place])

    def _reverse_iteration(self, op: Iterate, place: int) -> None:
        """At a fixed point, the adjoint is the sum of all powers of one round's transpose."""
        body, iterated = self._of_body(op)
        adjoints = [self._adjoint(one) for one in op.fields if one in iterated]
        totals = list(map(self._variables.like, adjoints))
        adding = [Copy(Slot(total), Slot(one), adds=True) for total, one in zip(totals, adjoints, strict=True)]
        rounds = body.backward[:-1]
        rounds = [Iterate([*rounds, *adding], totals, op.reason)] if totals else rounds
        self._restore(op.reads(), self._before[place + 1])
        self._add([*body.recording, *Copy.whole(totals, adjoints), *rounds, body.tape.close], self._before[place + 1])
        for variable in iterated:
            del self._live[variable]


def _is_in_the_engine(op: Reduce) -> bool:
    operand, where = op.reduction
    return where is None or (isinstance(where, Patch) and is_number_of_the_path(operand))


def _values_before(ops: Sequence[Op]) -> list[dict[Var, _Value]]:
    """Before each op, and after the last, those of all variables that any op writes. A copy has its source's."""
    found = [{one: _Value(-1, one) for one in Compound(ops).writes()}]
    for place, op in enumerate(ops):
        values = found[-1] | {one: _Value(place, one) for one in op.writes()}
        if isinstance(op, Copy) and op.target.of == op.source.of == 1 and op.source.variable in values:
            values[op.target.variable] = values[op.source.variable]
        found.append(values)
    return found


def _fused(ops: Sequence[Op]) -> list[Op]:
    """A load that is assembled only to be projected need not be stored."""
    found: list[Op] = []
    for op in ops:
        last = found[-1] if found else None
        if isinstance(op, Project) and isinstance(last, Assemble) and last.target is op.form and not last.adds:
            found[-1] = replace(op, form=last.form)
        else:
            found.append(op)
    return found
