"""The Functions and Constants that stand for a run's changing values in its forms."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from .._base import arguments
from .._base.agreement import require_equal
from .._base.native import Call
from .._base.types import Expression, Field, Form, Space, Symbol
from .._compiler.graph import Varies
from .._compiler.point_values import WeightedSum
from .._mesh import internals
from .._mesh.tags import indicator
from .._model.parameter import Parameter
from .._model.state import RandomField, State
from .._model.system import require_known
from .._random import brownian
from .._random.process import Process
from .._random.sampling import Seed, Source
from .._random.wiener import Brownian
from .._ufl.algebra import replaced, varies_in_space
from .._ufl.calling import RunFunction, run_constant
from .._ufl.inputs import is_number_of_the_path, symbols_in
from .._ufl.returned import Returned
from .._ufl.structure import structure
from .adaptive import PointSource
from .draws import Draw
from .expansions.base import Expansion
from .expansions.choice import expansion_of
from .input.user_input import expression_of
from .integration import Integration
from .parameters import Parameters

Quantity = Literal["increment", "value", "integral"]


@dataclass(frozen=True)
class Channel:
    """A symbol that is fed from some rows of this rank's Brownian motions: those of this term of the noise."""

    symbol: Any
    expansion: Expansion
    rows: slice
    term: int


@dataclass(frozen=True, eq=False)
class Unknown:
    """A scalar field, or one component of a vector field: its value u and its LDG gradient v."""

    name: str
    index: int | None
    u: Field
    v: Field

    @property
    def label(self) -> str:
        return self.name if self.index is None else f"{self.name}[{self.index}]"


class PlacedProcess(NamedTuple):
    """`on` are the markers of the boundary on which it lives, if it does not fill the domain."""

    process: Process
    on: tuple[int, ...] = ()


class TimeIntegral(NamedTuple):
    """What is integrated, and the field that holds the total in a path's stored state."""

    rate: Expression
    field: Field


@dataclass(frozen=True, eq=False)
class Derived:
    """A Function that `update` works out from the user's `inputs`, together with some `others`.

    `sums` gives it point by point, for its derivative. It returns the same list for as long as the points stay.
    """

    function: Field
    inputs: list[Symbol]
    update: Call
    sums: Callable[[], Sequence[WeightedSum]] | None = None
    others: Sequence[Field] = ()


class Symbols:
    """All fields are scalars until `make_vector`."""

    def __init__(self, integration: Integration, noises: Sequence[PlacedProcess], names: Sequence[str]) -> None:
        grid = integration.grid
        self.integration = integration
        self.returned = Returned(grid.comm)
        self.varying: dict[Any, Varies] = {}
        self.t, self.k = self.scalar("t"), self.scalar("k")
        self.space, self.x, self.n = (
            grid.space(integration.degree),
            ufl.SpatialCoordinate(grid.mesh),
            ufl.FacetNormal(grid.mesh),
        )
        self.fields = {name: [self._unknown(name, None)] for name in names}
        # The symbols behind s.explicit, by those whose old values they hold.
        self.old: dict[Symbol, Symbol] = {}
        self.lags, self.explicit_reads = True, 0
        # What the user's function has differentiated, although UFL made that zero at once.
        self.vanished: list[Expression] = []
        # How far in time the user's functions are examined.
        self.end_time = 0.0
        # Whether the run is a Model's, which takes derivatives by the user's Functions and Constants.
        self.are_inputs_differentiated = False
        # The forms behind s.integral, and the scalars behind s.max and s.at; and the points of the last.
        self.reductions: dict[Symbol, Form | Expression] = {}
        self.points: dict[Symbol, tuple[float, ...]] = {}
        # The fields behind s.flux; and for the symbols of s.outflow, whose it is.
        self.fluxes: dict[Unknown, Field] = {}
        self.outflows: dict[Symbol, Unknown] = {}
        self._reduced: dict[tuple[Any, ...], Symbol] = {}
        # By the symbols of their totals. Once a simulation follows them, no more can be added.
        self.time_integrals: dict[Symbol, TimeIntegral] = {}
        self.has_all_time_integrals = False
        # An equation without noise may still depend on a Brownian motion, through s.W.
        noises = noises or [PlacedProcess(Brownian())]
        self.processes = [one.process for one in noises]
        self._stated = [expansion_of(one.process._in_space, integration, one.on) for one in noises]
        self.expansions = list(self._stated)
        self.channels: dict[Quantity, list[Channel]] = {}
        self.all_draws: list[Draw] = []
        self._in_forms: dict[Quantity, list[Any]] = {}
        self._projected: dict[tuple[Expression, int], Expression | None] = {}
        self._random_fields: dict[RandomField, Any] = {}
        self.parameters = Parameters(self._lasting_number)
        # What the run has not followed so far, and so can no longer give.
        self.lost: set[str] = set()
        self._indicators: dict[str, Any] = {}
        self.deltas: dict[Any, PointSource] = {}
        self._delta_at: dict[bytes, Any] = {}
        self.derived: list[Derived] = []
        # Stands for the share of '+' in the flux of u, which is known only once the diffusion is.
        self.behind = run_constant("behind")

    def _unknown(self, name: str, index: int | None) -> Unknown:
        grid = self.integration.grid
        gradients = grid.space(self.integration.degree, (grid.dim,))
        return Unknown(name, index, self.field(self.space, name), self.field(gradients, f"grad_{name}"))

    def make_vector(self, name: str, size: int) -> None:
        self.fields[name] = [replace(self.fields[name][0], index=0), *(self._unknown(name, i) for i in range(1, size))]

    @property
    def unknowns(self) -> list[Unknown]:
        return [unknown for some in self.fields.values() for unknown in some]

    @property
    def solution(self) -> list[Field]:
        """All values, gradients and fluxes of the fields, the old ones too."""
        present = [symbol for unknown in self.unknowns for symbol in (unknown.u, unknown.v)]
        present += self.fluxes.values()
        return [*present, *(self.old[symbol] for symbol in present if symbol in self.old)]

    def shape(self, name: str) -> tuple[int, ...]:
        return () if self.fields[name][0].index is None else (len(self.fields[name]),)

    def joined(self, name: str, parts: Sequence[Expression]) -> Expression:
        """From something for each component of a field to one for the field."""
        return ufl.as_tensor(list(parts)) if self.shape(name) else parts[0]

    @property
    def state(self) -> State:
        return self.state_with({})

    def state_with(self, others: Mapping[Field, Field]) -> State:
        values = {"t": self.t}
        for name, some in self.fields.items():
            values[name] = self.joined(name, [others.get(unknown.u, unknown.u) for unknown in some])
            values[f"grad_{name}"] = self.joined(name, [unknown.v for unknown in some])
        return State(self.x, self.n, values, self)

    def lagged(self, quantity: Expression) -> Expression:
        self.explicit_reads += 1
        for symbol in symbols_in(quantity) if self.lags else ():
            if symbol in self.varying and symbol not in self.old:
                name = f"explicit.{symbol.name() if isinstance(symbol, fd.Function) else symbol.name}"
                if isinstance(symbol, fd.Function):
                    self.old[symbol] = self.field(symbol.function_space(), name)
                elif symbol is self.t:
                    self.old[symbol] = self.scalar(name)
                else:
                    self.old[symbol] = self.per_path(run_constant(name, len(symbol)))
        return replaced(quantity, self.old)

    def present(self, form_or_expression: Form | Expression) -> Form | Expression:
        """For use at one time level, where s.explicit is s."""
        return replaced(form_or_expression, {old: symbol for symbol, old in self.old.items()})

    def integral(self, form: Form) -> Symbol:
        if not isinstance(form, ufl.Form):
            raise TypeError(f"s.integral takes a form such as s.u * dx, not {type(form).__name__}")
        return self._reduction("integral", form)

    def time_integral(self, quantity: Form | Expression) -> Symbol:
        if isinstance(quantity, ufl.Form):
            quantity = self.integral(quantity)
        rate = self.present(expression_of("what s.time_integral is given", quantity, self.integration.grid.mesh, ()))
        if not is_number_of_the_path(rate):
            raise TypeError(
                "s.time_integral takes a form such as s.u**2 * dx, or one number for the path such as "
                "s.at(s.u, point). This one varies in space."
            )
        for total, known in self.time_integrals.items():
            if known.rate == rate:
                return total
        if self.has_all_time_integrals:
            raise ValueError(
                "a Stepper follows an s.time_integral only if the equation or stop_when holds it. Add up what measure "
                "gives after each step, or use ensemble."
            )
        total = self.per_path(run_constant(f"time_integral{len(self.time_integrals)}"))
        self.time_integrals[total] = TimeIntegral(rate, self.field(self.space, "time_integral"))
        return total

    def flux(self, field: str = "u") -> Expression:
        require_known("s.flux or s.outflow", [field], self.fields)
        for one in self.fields[field]:
            if one not in self.fluxes:
                self.fluxes[one] = self.field(one.v.function_space(), f"flux_{field}")
        return self.joined(field, [self.fluxes[one] for one in self.fields[field]])

    def outflow(self, tag: Any, field: str = "u") -> Expression:
        self.flux(field)
        listed = tag if isinstance(tag, tuple | list) else [tag]
        tags = tuple(one if isinstance(one, str) else arguments.whole("the tag of s.outflow", one, 0) for one in listed)
        found = []
        for one in self.fields[field]:
            found.append(self._reduction("outflow", ufl.dot(self.fluxes[one], self.n) * self.integration.ds(tags)))
            self.outflows[found[-1]] = one
        return self.joined(field, found)

    @property
    def numbers(self) -> list[Symbol]:
        """The symbols behind s.integral, s.at, s.max and s.time_integral."""
        return [*self.reductions, *self.time_integrals]

    def at(self, quantity: Expression, point: Any) -> Expression:
        position = tuple(self._position("s.at", point).tolist())
        quantity = expression_of("the expression of s.at", quantity, self.integration.grid.mesh)
        if quantity.ufl_shape:
            rest = [slice(None)] * (len(quantity.ufl_shape) - 1)
            return ufl.as_tensor([self.at(quantity[i, *rest], point) for i in range(quantity.ufl_shape[0])])
        self.points[symbol := self._reduction("value", quantity, position)] = position
        return symbol

    def extreme(self, quantity: Expression, name: str) -> Expression:
        sign = 1 if name == "max" else -1
        quantity = sign * expression_of(f"the expression of s.{name}", quantity, self.integration.grid.mesh, ())
        return sign * self._reduction("maximum", quantity)

    def _reduction(self, name: str, operand: Form | Expression, position: tuple[float, ...] = ()) -> Symbol:
        if (key := (name, operand, position)) not in self._reduced:
            self._reduced[key] = self.per_path(run_constant(f"{name}{len(self.reductions)}"))
            self.reductions[self._reduced[key]] = operand
        return self._reduced[key]

    def _position(self, title: str, point: Any) -> np.ndarray:
        dim, position = self.integration.grid.dim, np.atleast_1d(arguments.real_array(f"the point of {title}", point))
        if position.shape != (dim,):
            raise ValueError(f"the point of {title} must have {dim} coordinates, not the shape {position.shape}")
        return position

    def at_times(self, instants: Any) -> Iterator[None]:
        """Set the time to each in turn, and then back: the reference engine may be in the middle of a run."""
        before = float(self.t.values()[0])
        try:
            for instant in instants:
                self.t.assign(instant)
                yield
        finally:
            self.t.assign(before)

    @property
    def inputs_of_derived(self) -> list[Symbol]:
        return [symbol for one in self.derived for symbol in one.inputs if symbol not in self.varying]

    def follow(self, changed: list[Symbol]) -> list[Symbol]:
        """After the user has changed some symbols: those, and the Functions that have changed with them."""
        for one in self.derived:
            if not set(one.inputs).isdisjoint(changed):
                one.update()
                changed = [*changed, one.function, *one.others]
        return changed

    def trace(self, quantity: Expression, side: str) -> Expression:
        share, quantity = self.behind if side == "behind" else 1 - self.behind, ufl.as_ufl(quantity)
        if not varies_in_space(quantity):
            return quantity
        return share * quantity("+") + (1 - share) * quantity("-")

    def delta(self, point: Any) -> Field:
        """Right against polynomials of the solution's degree; `Resolution` raises that where it must."""
        grid, position = self.integration.grid, self._position("s.delta", point)
        if position.tobytes() not in self._delta_at:
            require_equal(grid.comm, {"the point of s.delta": position.tobytes()})
            source, function = PointSource(grid, position), fd.Function(self.space, name="delta")
            source.represent(function)
            self.deltas[function], self._delta_at[position.tobytes()] = source, function
        return self._delta_at[position.tobytes()]

    def inside(self, tag: Any) -> Field:
        if repr(tag) not in self._indicators:
            require_equal(self.integration.grid.comm, {"the tag of s.inside": repr(tag)})
            self._indicators[repr(tag)] = indicator(self.integration.grid, tag)
        return self._indicators[repr(tag)]

    def scalar(self, name: str) -> Symbol:
        """A new number that all paths of a block share."""
        constant = run_constant(name)
        constant.is_changing = True
        self.varying[constant] = Varies.WITH_TIME
        return constant

    def field(self, space: Space, name: str) -> Field:
        """A new Function of which each path has its own."""
        return self.per_path(RunFunction(space, name=name))

    def per_path(self, symbol: Symbol) -> Symbol:
        symbol.is_changing = True
        self.varying[symbol] = Varies.WITH_PATH
        return symbol

    @property
    def modes(self) -> list[brownian.Modes]:
        return [expansion.on_rank for expansion in self.expansions]

    @property
    def have_areas(self) -> bool:
        """Whether all processes do."""
        return all(process._has_areas for process in self.processes)

    @property
    def draws(self) -> list[Draw]:
        """The random fields that each path draws for itself."""
        return [draw for draw in self.all_draws if draw.symbol in self.varying]

    def sources(self) -> list[Source]:
        """All that is random in a path."""

        def weights(expansion: Expansion) -> np.ndarray:
            return np.ones(expansion.modes) if expansion.eigenvalues is None else expansion.eigenvalues

        terms = enumerate(zip(self.expansions, self.processes, strict=True)) if self.channels else ()
        fields = [Source(draw.label, weights(draw.expansion)) for draw in self.draws]
        return fields + [Source(term, weights(expansion), process) for term, (expansion, process) in terms]

    def process(self, quantity: Quantity) -> list[Expression]:
        """dW, W or the integral of W, for each noise term."""
        if quantity not in self._in_forms:
            if quantity in self.lost:
                name, need = ("s.W", "has noise") if quantity == "value" else ("s.W_integral", "holds it")
                raise ValueError(f"a Stepper follows {name} only if the equation {need}")
            self._in_forms[quantity], self.channels[quantity] = [], []
            ends = itertools.accumulate(some.drawn for some in self.modes)
            for term, (expansion, end) in enumerate(zip(self._stated, ends, strict=False)):
                symbol, expression = expansion.symbol()
                self._in_forms[quantity].append(expression)
                self.channels[quantity].append(
                    Channel(self.per_path(symbol), expansion, slice(end - expansion.on_rank.drawn, end), term)
                )
        return self._in_forms[quantity]

    def further_increment(self, process: Process, expansion: Expansion) -> Expression:
        """dW of a process that the method itself needs. Its modes come after the user's."""
        self.process("increment")
        first, (symbol, expression) = sum(some.drawn for some in self.modes), expansion.symbol()
        self.expansions.append(expansion)
        self.processes.append(process)
        self.channels["increment"].append(
            Channel(
                self.per_path(symbol),
                expansion,
                slice(first, first + expansion.on_rank.drawn),
                len(self.expansions) - 1,
            )
        )
        return expression

    def projected(self, increment: Expression, rule: int) -> Expression | None:
        """The projection of a dW on the solution's space, by the rule of this degree, if that is cheaper to make."""
        if (increment, rule) not in self._projected:
            self._projected[increment, rule] = None
            for channel in [one for one in self.channels["increment"] if one.symbol is increment]:
                if expansion := channel.expansion.projected(self.space, rule):
                    symbol, self._projected[increment, rule] = expansion.symbol()
                    self.channels["increment"].append(
                        replace(channel, symbol=self.per_path(symbol), expansion=expansion)
                    )
        return self._projected[increment, rule]

    def history(self) -> list[Symbol]:
        """The symbols behind s.W and s.W_integral."""
        held = [c.symbol for quantity, channels in self.channels.items() if quantity != "increment" for c in channels]
        return [*held, *(self.old[symbol] for symbol in held if symbol in self.old)]

    def wiener(self) -> Expression:
        return _one_or_vector(self.process("value"))

    def wiener_integral(self) -> Expression:
        return _one_or_vector(self.process("integral"))

    def random_field(self, field: RandomField) -> Expression:
        if field not in self._random_fields:
            require_equal(self.integration.grid.comm, {"a RandomField": structure(field)})
            draw = Draw(field, len(self._random_fields), self.integration)
            self._random_fields[field] = draw.expression
            self.all_draws.append(draw)
            # A field of each path's own holds a sample, for the checks before a run.
            internals.assign(draw.symbol, draw.values(Seed(0), 0))
            if field.per_path:
                self.per_path(draw.symbol).is_lasting = True
        return self._random_fields[field]

    def parameter(self, parameter: Parameter) -> Expression:
        return self.parameters.expression(parameter)

    def _lasting_number(self, name: str, value: float) -> Symbol:
        """The value is some path's, for the checks before a run."""
        (symbol := run_constant(name)).assign(value)
        self.per_path(symbol).is_lasting = True
        return symbol


def _one_or_vector(terms: list[Expression]) -> Expression:
    return terms[0] if len(terms) == 1 else ufl.as_vector(terms)
