"""Write the program of a step, op by op.

All forms are stated on the same symbols: the fields, the time and the noise. So a scheme puts a state into those,
assembles what it needs there, and solves into them again.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import ufl

from .._base.types import Expression, Field, Form
from .._ldg.forms import Component
from .._ldg.subsystems import Subsystems
from .._ldg.symbols import Channel
from .._program import variables
from .._program.dependencies import Lagged, Update, with_dependencies, without_idle
from .._program.ops import Assemble, Copy, Feed, Iterate, Op, Program, Project
from .._program.variables import Load, Signal, Slot, Var
from .._ufl import algebra
from .._ufl.inputs import depends_on, is_lasting


class Forms:
    """A linear form for each evolving component. They add, and scale by numbers that do not vary in space."""

    def __init__(self, parts: Iterable[Form]) -> None:
        self.parts = list(parts)

    def __add__(self, other: Forms) -> Forms:
        return Forms(map(algebra.sum_of_forms, zip(self.parts, other.parts, strict=True)))

    def __rmul__(self, factor: float | Expression) -> Forms:
        return Forms(ufl.Form([i.reconstruct(factor * i.integrand()) for i in part.integrals()]) for part in self.parts)


@dataclass(frozen=True, eq=False)
class _Increment(Op):
    """Stands for the feeds of dW. Which symbols those have is known only once all forms are made."""

    signal: Signal


class Builder:
    """`limiters` are the ops that apply those. `age` counts the steps before this one that a path remembers."""

    def __init__(
        self, subsystems: Subsystems, limiters: Sequence[Op] = (), *, has_areas: bool = False, age: int = 0
    ) -> None:
        self.subsystems, self.limiters, self.has_areas, self.age = subsystems, limiters, has_areas, age
        self.ldg = ldg = subsystems.ldg
        self.k, self.fields = ldg.symbols.k, [one.u for one in ldg.evolving]
        self.checks: list[Op] = []
        self._ops: list[Op] = []
        self._scratch: list[Var] = []
        self._is_beginning = False

    def program(self) -> Program:
        ops: list[Op] = []
        channels = self.ldg.symbols.channels.get("increment", ())
        for op in self._ops:
            ops += [_feed(channel, op.signal) for channel in channels] if isinstance(op, _Increment) else [op]
        ops = with_dependencies(ops, functools.cache(self.ldg.definition))
        return Program(without_idle(ops, [*self._scratch, *(channel.symbol for channel in channels)]), self.checks)

    def add(self, *ops: Op) -> None:
        self._ops += ops

    @contextlib.contextmanager
    def collecting(self) -> Iterator[list[Op]]:
        """What is added in the block goes into this list, and not into the step."""
        outer, self._ops = self._ops, []
        yield self._ops
        self._ops = outer

    @contextlib.contextmanager
    def on(self, subsystems: Subsystems) -> Iterator[None]:
        """In the block, the terms are split into explicit and implicit ones in this other way."""
        own, self.subsystems, self.ldg = self.subsystems, subsystems, subsystems.ldg
        yield
        self.subsystems, self.ldg = own, own.ldg

    def each(self, form_of: Callable[[Component], Form]) -> Forms:
        return Forms(map(form_of, self.ldg.evolving))

    def mass(self, values: Sequence[Expression] | None = None) -> Forms:
        """(b(value), phi), where b is the storage; by default of the fields."""
        given = {u: value for u, value in zip(self.fields, values or self.fields, strict=True) if value is not u}
        return self.each(lambda one: algebra.replaced(one.stored, given))

    def tested(self, values: Sequence[Expression]) -> Forms:
        """(value, phi)"""
        return Forms(value * self.ldg.phi * self.ldg.dx for value in values)

    @property
    def has_mass(self) -> bool:
        """Whether what the fields store is linear in them, and constant in time."""
        return all(one.has_mass for one in self.ldg.evolving)

    def require_storage_of_fields_alone(self, title: str) -> None:
        """For a scheme that weighs a state at another time than its own."""
        ldg = self.ldg
        changing = [one for one in ldg.symbols.varying if one not in self.fields and not is_lasting(one)]
        if any(depends_on(one.stored, changing) for one in ldg.evolving):
            raise ValueError(
                f"{title} cannot take a storage that depends on s.t, s.W or a constraint. "
                'Use "imex-euler", "implicit-euler" or "runge-kutta".'
            )

    def new_fields(self, name: str) -> list[Field]:
        """Scratch, one for each evolving component."""
        self._scratch += (fields := [self.ldg.symbols.field(self.ldg.space, name) for _ in self.fields])
        return fields

    def new_load(self) -> Load:
        return Load(self.ldg.space_of(len(self.fields)))

    def assembly(self, forms: Forms, shared_with: Forms | None = None) -> Assemble:
        """Into a new load. With `shared_with`, by the quadrature that they would get in a sum with those."""
        return Assemble(self.new_load(), self.ldg.together(forms.parts, shared_with.parts if shared_with else ()))

    def assemble(self, forms: Forms, shared_with: Forms | None = None) -> Load:
        if not (op := self.assembly(forms, shared_with)).form.empty():
            self.add(op)
        return op.target

    def copy(self) -> list[Field]:
        """Of the fields as they are now."""
        self.add(*Copy.whole(copies := self.new_fields("copy"), self.fields))
        return copies

    def set_increment(self, signal: Signal = variables.INCREMENT) -> None:
        """What the forms see as dW."""
        self.add(_Increment(signal))

    def move(self, share: float, w: Signal | None = None, integral: Signal | None = None) -> None:
        """Go this far into the step. s.W and s.W_integral get the signals, or else stay as they are."""
        self._go(variables.START + share * variables.K, w, integral)

    def move_to(self, share: float) -> None:
        """The same, with s.W and s.W_integral on their chords."""
        ends = [(variables.OLD_W, variables.W), (variables.OLD_W_INTEGRAL, variables.W_INTEGRAL)]
        if share == 1:
            self._go(variables.END, variables.W, variables.W_INTEGRAL)
        else:
            self.move(share, *((1 - share) * old + share * new for old, new in ends))

    def _go(self, time: Signal, w: Signal | None, integral: Signal | None) -> None:
        channels = self.ldg.symbols.channels
        self.add(Feed(self.ldg.symbols.t, time))
        self.add(*(_feed(channel, w) for channel in channels.get("value", ()) if w))
        self.add(*(_feed(channel, integral) for channel in channels.get("integral", ()) if integral))
        self.add(Lagged([one for one in self.ldg.materials if not is_lasting(one.target)]))

    def lag(self) -> None:
        """Take s.explicit, and the s.integral, s.at and s.max of the implicit terms, from the present state."""
        old = self.subsystems.old
        self.add(Update(self.subsystems.reductions), *Copy.whole(list(old.values()), list(old)))

    def solve(self, load: Load, weight: float = 1.0) -> None:
        """fields - weight k (implicit terms) = load, together with the constraints."""
        self.add(Lagged(self.subsystems.solving(self.subsystems.changing(self.ldg.components), load, weight)))

    def solve_constraints(self) -> None:
        self.add(Lagged(self.subsystems.solving(self._constraints)))

    @property
    def _constraints(self) -> list[Component]:
        return self.ldg.constraints if self._is_beginning else self.subsystems.changing(self.ldg.constraints)

    def remove_divergence(self) -> None:
        """Project the incompressible velocities that evolve. Their pressures stay as they are."""
        flows = [flow for flow in self.ldg.pressures.values() if not flow.velocity[0].is_constraint]
        if not flows:
            return
        pressures = [flow.pressure.u for flow in flows]
        kept = [self.ldg.symbols.field(self.ldg.space, "kept") for _ in flows]
        solved = [one for one in self.ldg.components if one.u in pressures or any(one in a.velocity for a in flows)]
        solving = self.subsystems.only("pressure").solving(solved, self.assemble(self.mass()))
        self.add(*Copy.whole(kept, pressures), Lagged(solving), *Copy.whole(pressures, kept))

    def begin(self) -> None:
        """Make fields that have just been set fit for a step."""
        self._is_beginning = True
        self.remove_divergence()
        self.settle_constraints()

    def settle_constraints(self) -> None:
        """Solve them with no step behind them, so that their s.explicit is s."""
        if not self.ldg.constraints:
            return
        with self.collecting() as body:
            self.lag()
            self.solve_constraints()
        reason = "the constraints, iterated on their own s.explicit and s.integral, do not settle"
        fields = [one.u for one in self.ldg.constraints]
        self.add(*([Iterate(body, fields, reason)] if self.subsystems.are_constraints_circular else body))

    def inverse_mass(self, load: Load, fields: Sequence[Field] | None = None) -> list[Op]:
        """The ops that solve (b(fields), phi) = load."""
        if self.has_mass:
            return self._inverse(self.mass(), load, fields or self.fields)
        ops: list[Op] = [Lagged(self.subsystems.only("storage").solving(self.ldg.evolving, load))]
        if fields is None or fields is self.fields:
            return ops
        kept = self.new_fields("kept")
        return [*Copy.whole(kept, self.fields), *ops, *Copy.whole(fields, self.fields), *Copy.whole(self.fields, kept)]

    def projection(self, load: Load, fields: Sequence[Field]) -> list[Op]:
        """The ops that solve (fields, phi) = load."""
        return self._inverse(self.tested(self.fields), load, fields)

    def _inverse(self, mass: Forms, load: Load, fields: Sequence[Field]) -> list[Op]:
        whole = fields[0] if len(fields) == 1 else self.ldg.symbols.field(load.space, "together")
        entries = dict(zip(self.fields, whole if len(fields) > 1 else [whole], strict=True))
        project = Project(whole, algebra.replaced(self.ldg.together(mass.parts), entries), load)
        parts = [Copy(Slot(field), Slot(whole, place, len(fields))) for place, field in enumerate(fields)]
        return [project, *(parts if len(fields) > 1 else ())]


def _feed(channel: Channel, signal: Signal) -> Feed:
    return Feed(channel.symbol, signal, channel.expansion, channel.rows)
