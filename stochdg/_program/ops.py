"""The operations that programs are made of. Each is a value that says what it reads and what it writes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import ufl

from .._base.native import Call
from .._base.types import Expression, Field, Form, Symbol
from .._compiler.maps import LinearMap
from .._mesh.patches import Patch
from .._ufl.algebra import differentiable, expanded, replaced, sum_of_forms
from .._ufl.inputs import symbols_in
from .reductions import Reduction
from .variables import Load, Signal, Slot, Var


class Op:
    def reads(self) -> Sequence[Var]:
        """In an order that all ranks share."""
        return ()

    def writes(self) -> Sequence[Var]:
        return ()


@dataclass(frozen=True, eq=False)
class Assemble(Op):
    """target = form(test), or if it `adds`, target += form(test)"""

    target: Load
    form: Form
    adds: bool = False

    def reads(self) -> Sequence[Var]:
        return [*symbols_in(self.form), *[self.target] * self.adds]

    def writes(self) -> Sequence[Var]:
        return [self.target]


class Addend(NamedTuple):
    """The row is a number; None, for each point's own; or, in an `Array` that is shared, a scalar that works it out."""

    target: Var
    row: int | Expression | None
    value: Expression


@dataclass(frozen=True, eq=False)
class Accumulate(Op):
    """Adds scalars at the points of a patch to rows of variables. If it `is_integral`, times the points' weights."""

    patch: Patch
    addends: Sequence[Addend]
    is_integral: bool

    @property
    def scalars(self) -> list[Expression]:
        rows = [one.row for one in self.addends if not isinstance(one.row, int | None)]
        return [*(one.value for one in self.addends), *rows]

    def reads(self) -> Sequence[Var]:
        return [*symbols_in(*self.scalars), *self.writes()]

    def writes(self) -> Sequence[Var]:
        return [one.target for one in self.addends]


@dataclass(frozen=True, eq=False)
class Project(Op):
    """(target, test) = form(test), which may be assembled already. `mass` is the left side; it couples no two cells."""

    target: Field
    mass: Form
    form: Form | Load

    def reads(self) -> Sequence[Var]:
        return [self.form] if isinstance(self.form, Load) else symbols_in(self.form)

    def writes(self) -> Sequence[Var]:
        return [self.target]


@dataclass(frozen=True, eq=False)
class ImplicitSystem:
    """(unknown, test) - weight step operator(test) = load(test).

    The operator may hold the targets of the auxiliary projections. Each of those may hold the
    unknown and the targets before it. `step` is a Constant that no form here holds.

    If `is_algebraic`, the mass leaves out some components of the unknown, or all.
    """

    unknown: Field
    mass: Form
    operator: Form
    auxiliaries: tuple[Project, ...]
    step: Symbol
    weight: float = 1.0
    is_algebraic: bool = False

    @property
    def fields(self) -> list[Field]:
        return [self.unknown, *(auxiliary.target for auxiliary in self.auxiliaries)]

    @property
    def forms(self) -> list[Form]:
        return [*(auxiliary.form for auxiliary in self.auxiliaries), self.operator]

    def linearised(self, direction_of: Callable[[Field], Field], *, is_affine: bool = False) -> ImplicitSystem:
        """The derivative at the present fields. `direction_of` makes the new field that varies each one."""
        directions = {field: direction_of(field) for field in self.fields}

        def derivative(form: Form) -> Form:
            form = expanded(form) if is_affine else differentiable(form)
            held = [field for field in self.fields if field in form.coefficients()]
            return sum_of_forms(expanded(ufl.derivative(form, field, directions[field])) for field in held)

        auxiliaries = tuple(
            Project(directions[old.target], ufl.replace(old.mass, directions), derivative(old.form))
            for old in self.auxiliaries
        )
        mass, operator = replaced(self.mass, directions), derivative(self.operator)
        return replace(self, unknown=directions[self.unknown], mass=mass, operator=operator, auxiliaries=auxiliaries)


@dataclass(frozen=True, eq=False)
class Solve(Op):
    """The system's unknown for this load. A nonlinear solve starts from the unknown's present value."""

    system: ImplicitSystem
    load: Load

    def reads(self) -> Sequence[Var]:
        data = [symbol for symbol in symbols_in(*self.system.forms) if symbol not in self.system.fields]
        return [self.load, self.system.unknown, self.system.step, *data]

    def writes(self) -> Sequence[Var]:
        return self.system.fields


@dataclass(frozen=True, eq=False)
class Combine(Op):
    """Each target becomes, or if it `adds` gains, the sum of the sources times its row of the factors.

    All are loads, or all are fields. A lone target may be one of the first two sources.
    """

    targets: Sequence[Var]
    factors: np.ndarray | Sequence[Sequence[float]]
    sources: Sequence[Var]
    adds: bool = False

    def reads(self) -> Sequence[Var]:
        return [*self.sources, *(self.targets if self.adds else ())]

    def writes(self) -> Sequence[Var]:
        return self.targets


@dataclass(frozen=True, eq=False)
class Copy(Op):
    target: Slot
    source: Slot
    adds: bool = False

    @classmethod
    def whole(cls, targets: Sequence[Var], sources: Sequence[Var]) -> list[Op]:
        return [cls(Slot(target), Slot(source)) for target, source in zip(targets, sources, strict=True)]

    def reads(self) -> Sequence[Var]:
        return [self.source.variable, *[self.target.variable] * self.adds]

    def writes(self) -> Sequence[Var]:
        return [self.target.variable]


@dataclass(frozen=True, eq=False)
class Reduce(Op):
    """One number for each path. Without a target, the call returns them."""

    reduction: Reduction
    target: Symbol | None = None

    def reads(self) -> Sequence[Var]:
        return symbols_in(self.reduction.operand)

    def writes(self) -> Sequence[Var]:
        return [] if self.target is None else [self.target]


@dataclass(frozen=True, eq=False)
class Evaluate(Op):
    """The call returns a scalar on this rank's patch, as a new array (paths, points)."""

    expression: Expression
    patch: Patch

    def reads(self) -> Sequence[Var]:
        return symbols_in(self.expression)


class Maps(Protocol):
    """Linear maps to apply in turn. They hold the present values of some `inputs` of the user's."""

    maps: Sequence[LinearMap]
    inputs: Sequence[Symbol]


@dataclass(frozen=True, eq=False)
class Feed(Op):
    """target = a number from the step's data; or what the maps make of some rows of an array (modes, paths) there."""

    target: Symbol
    signal: Signal
    through: Maps | None = None
    rows: slice | None = None

    def writes(self) -> Sequence[Var]:
        return [self.target]


@dataclass(frozen=True, eq=False)
class Native(Op):
    """Any function of a block's vectors. `bind` takes the block, the outputs' vectors and the inputs', and gives it.

    An output is read too. If the function is C, steps that hold it need no Python. A step that holds it can be
    differentiated only if it `is_piecewise_constant`, as a count is.
    """

    name: str
    bind: Callable[..., Call]
    outputs: Sequence[Var] = ()
    inputs: Sequence[Var] = ()
    is_piecewise_constant: bool = False

    def reads(self) -> Sequence[Var]:
        return [*self.outputs, *self.inputs]

    def writes(self) -> Sequence[Var]:
        return self.outputs


@dataclass(frozen=True, eq=False)
class ShareGhosts(Op):
    """Bring a field's ghost nodes up to date, after its owned ones have changed."""

    field: Field


@dataclass(frozen=True, eq=False)
class Compound(Op):
    """An op that is made of others."""

    body: Sequence[Op]

    def reads(self) -> Sequence[Var]:
        return [variable for op in self.body for variable in op.reads()]

    def writes(self) -> Sequence[Var]:
        return [variable for op in self.body for variable in op.writes()]


@dataclass(frozen=True, eq=False)
class Repeat(Compound):
    """The body, again and again while its last op, which is `Native`, returns a number that is not zero."""


@dataclass(frozen=True, eq=False)
class Iterate(Compound):
    """The body, until it leaves the fields as they are. A path on which it does not fails for this reason."""

    fields: Sequence[Field]
    reason: str


@dataclass(frozen=True, eq=False)
class Exponential(Op):
    """fields = the sum of phi_j(k L) v_j, for the linear part L of some implicit terms. `loads` has each M v_j.

    The functions give the ops that take a load to the fields, by (M - weight k L)^-1 and by M^-1. `weigh` is M times
    the fields, and `copies` are scratch for them.
    """

    fields: Sequence[Field]
    copies: Sequence[Field]
    k: Symbol
    loads: Mapping[int, Load]
    solve: Callable[[Load, float], Sequence[Op]]
    invert_mass: Callable[[Load], Sequence[Op]]
    weigh: Assemble

    def reads(self) -> Sequence[Var]:
        return [*self.loads.values(), *self.copies, *Compound(self.solve(self.weigh.target, 1.0)).reads()]

    def writes(self) -> Sequence[Var]:
        return Compound(self.solve(self.weigh.target, 1.0)).writes()


@dataclass(frozen=True)
class Program:
    """One time step. Its `checks` come after the ops, and return the paths that have failed."""

    ops: Sequence[Op]
    checks: Sequence[Op] = ()
