"""The implicit terms, as the smallest systems that can be solved one after another."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import firedrake as fd
import ufl

from .._base import graphs
from .._base.types import Expression, Field, Form, Symbol
from .._program.ops import Copy, Feed, ImplicitSystem, Op, Project, Solve
from .._program.variables import K, Load, Slot
from .._ufl import algebra
from .._ufl.inputs import depends_on, is_lasting, symbols_in
from .discretisation import LDG
from .forms import Component
from .options import Treatment


@dataclass(frozen=True)
class ImplicitTerms:
    """Of one component. The operator holds the projections' targets, and `further` is its part beyond diffusion."""

    further: Form
    operator: Form
    projections: tuple[Project, ...]
    # Its storage, unless that is a mass.
    stored: Form

    @functools.cached_property
    def symbols(self) -> set[Symbol]:
        return set(symbols_in(self.operator, self.stored, *(projection.form for projection in self.projections)))


class Subsystem(NamedTuple):
    """Components that must be solved together, their system, and the projections that hold none of them."""

    whole: Subsystems
    components: tuple[Component, ...]
    system: ImplicitSystem
    known: tuple[Project, ...]

    @property
    def suffix(self) -> str:
        """Names its fields in a message."""
        names = ", ".join(dict.fromkeys(repr(one.unknown.name) for one in self.components))
        return f" for {names}" if len(self.whole.ldg.system.fields) > 1 else ""


@dataclass(frozen=True, eq=False)
class SubsystemSolve(Solve):
    """`earlier` are the fields that have been solved for just before."""

    subsystem: Subsystem
    earlier: Sequence[Field]


@dataclass(frozen=True, eq=False)
class LinearisedSolve(Solve):
    """Of the derivative of a subsystem at its solution, or of the transpose of that."""

    subsystem: Subsystem
    is_transposed: bool


class Subsystems:
    """The implicit terms take s.explicit and s.integral from before the solve: they lag.

    `old` has the symbols behind s.explicit, by those whose values they keep, and `reductions` the others.
    With `only`, no time passes, and there are no terms but the storages, or but those of the pressures.
    """

    def __init__(self, ldg: LDG, only: Literal["storage", "pressure"] | None = None) -> None:
        self.ldg, self.subsystem, self.under = ldg, functools.cache(self._subsystem), functools.cache(self._under)
        self._only, self.only = only, functools.cache(lambda kind: Subsystems(ldg, kind))
        self.terms = {one: self._terms_of(one) for one in ldg.components}
        self.symbols = symbols_in(*(symbol for terms in self.terms.values() for symbol in terms.symbols))
        self.old = {symbol: old for symbol, old in ldg.symbols.old.items() if old in set(self.symbols)}
        self.reductions = [symbol for symbol in self.symbols if symbol in ldg.symbols.reductions]
        held, late = (
            {s for one in ldg.constraints for s in self.terms[one].symbols},
            {*self.old.values(), *self.reductions},
        )
        behind = [symbol for symbol, old in self.old.items() if old in held]
        behind += [one.operand for one in ldg.reductions_in(*held).values()]
        # Then the constraints hold their own earlier values, which at the start are only a guess.
        self.are_constraints_circular = any(depends_on(x, [one.u, one.v]) for x in behind for one in ldg.constraints)
        self.do_constraints_lag = not late.isdisjoint(held)
        late |= {one.u for one in ldg.constraints if self.do_constraints_lag}
        # Whether a solve for the evolving fields holds anything from before it.
        self.do_solves_lag = any(not late.isdisjoint(self.terms[one].symbols) for one in ldg.evolving)

    def _terms_of(self, component: Component) -> ImplicitTerms:
        nothing = ufl.Form([])
        stored = nothing if component.has_mass or component.is_constraint else component.stored
        if self._only == "storage":
            return ImplicitTerms(nothing, nothing, (), stored)
        if self._only == "pressure":
            operator = self.ldg.pressure_gradient(component)
            if flow := self.ldg.pressures.get(component):
                operator = self.ldg.own_fluxes.with_rules(
                    component, component.resolved("flux", flow.divergence(is_instant=True))
                )
            return ImplicitTerms(operator, operator, tuple(self.ldg.projections_in(operator)), nothing)
        (diffusion, flux), further = component.diffusion, self.ldg.further_implicit(component)
        diffusion, (layers, mean) = self.ldg.own_fluxes.with_rules(component, diffusion), component.layers
        operator, fluxes = algebra.sum_of_forms([diffusion, layers, further]), list(filter(None, [flux, mean]))
        gradients = self.ldg.projections_in(operator, *(projection.form for projection in fluxes))
        return ImplicitTerms(further, operator, (*gradients, *fluxes), stored)

    def changing(self, components: Sequence[Component]) -> list[Component]:
        """Without the constraints that hold nothing that changes in time. Those stay as they were first solved."""
        return [one for one in components if one not in self._steady]

    @functools.cached_property
    def _steady(self) -> list[Component]:
        found, varying = list[Component](), self.ldg.symbols.varying
        for some in self.among(self.ldg.constraints):
            own = {*(one.u for one in [*found, *some]), *(op.target for a in some for op in self.terms[a].projections)}
            held = {symbol for one in some for symbol in self.terms[one].symbols if symbol in varying}
            found += some if all(map(is_lasting, held - own)) else ()
        return found

    def among(self, components: Sequence[Component]) -> list[tuple[Component, ...]]:
        """In the order of solving. All other components count as known."""
        return graphs.cycles_in_order({a: [b for b in components if b.u in self.terms[a].symbols] for a in components})

    def constraints_in(self, *expressions: Form | Expression) -> list[Component]:
        """Those that the expressions hold, and those that these hold in turn."""
        found, constraints = list[Component](), self.ldg.constraints
        fluxes = [
            flux.form
            for one in self.ldg.evolving
            if (flux := one.diffusion[1]) and flux.target in symbols_in(*expressions)
        ]
        held = set(symbols_in(*self.ldg.behind(*expressions, *fluxes)))
        while new := [one for one in constraints if one.u in held and one not in found]:
            found += new
            held.update(*(self.terms[one].symbols for one in new))
        return [one for one in constraints if one in found]

    def linear_part(self, title: str) -> list[Component]:
        """The components that the evolving ones' implicit terms need. Refuses terms that are not L u + data."""
        ldg, symbols = self.ldg, self.ldg.symbols
        if ldg.pressures:
            raise ValueError(f'{title} cannot take sd.Incompressible. Use a scheme that solves, such as "runge-kutta".')
        if not all(one.has_mass for one in ldg.evolving):
            raise ValueError(f'{title} needs a storage that is a fixed factor times the field. Use "imex-euler".')
        needed = self.constraints_in(*(self.terms[one].operator for one in ldg.evolving))
        components = [one for one in ldg.components if not one.is_constraint or one in needed]
        system = self.subsystem(tuple(components)).system
        tangent = system.linearised(lambda field: fd.Function(field.function_space()))
        changing = [one for one in symbols_in(*tangent.forms) if one in symbols.varying and not is_lasting(one)]
        if changing:
            is_nonlinear = not set(system.fields).isdisjoint(changing)
            fault = (
                "is nonlinear"
                if is_nonlinear
                else "has a coefficient that changes with s.t, s.W, s.explicit or s.integral"
            )
            raise ValueError(
                f"{title} needs an implicit part that is linear and constant in time, but this equation's {fault}. "
                'Move such terms to source, flux or drift_form, or use a scheme that solves, such as "imex-euler".'
            )
        return components

    def _under(self, treatment: Treatment) -> Subsystems:
        """For a scheme that takes single steps in this one's run."""
        return self if treatment == self.ldg.treatment else Subsystems(self.ldg.under(treatment))

    def solving(self, components: Sequence[Component], load: Load | None = None, weight: float = 1.0) -> list[Op]:
        """The ops that solve u - weight k (implicit terms) = load, with no u and no load for a constraint."""
        evolving, ops, earlier = self.ldg.evolving, list[Op](), list[Field]()
        if not all(self.terms[one].stored.empty() for one in components):
            ops.append(Feed(self.ldg.inverse_step, K.times_k(-2)))
        for some in self.among(components):
            is_algebraic = all(one.is_constraint for one in some)
            subsystem = self.subsystem(some) if is_algebraic else self.subsystem(some, weight)
            unknown, count = subsystem.system.unknown, len(some)
            own = load if load is not None and list(some) == evolving else Load(unknown.function_space())
            together = [(Slot(unknown, place, count), Slot(one.u)) for place, one in enumerate(some) if count > 1]
            ops += [*subsystem.known, *(Copy(slot, field) for slot, field in together)]
            ops += [
                Copy(Slot(own, place, count), Slot(load, evolving.index(one), len(evolving)))
                for place, one in enumerate(some)
                if own is not load and not one.is_constraint
            ]
            ops.append(SubsystemSolve(subsystem.system, own, subsystem, earlier))
            ops += [Copy(field, slot) for slot, field in together]
            earlier = [*earlier, *(one.u for one in some)]
        return ops

    def _subsystem(self, components: tuple[Component, ...], weight: float = 1.0) -> Subsystem:
        """The unknown is a lone component's own u, or else a new vector field."""
        ldg = self.ldg
        unknown = (
            components[0].u if len(components) == 1 else ldg.symbols.field(ldg.space_of(len(components)), "subsystem")
        )
        packed = {one.u: unknown[place] for place, one in enumerate(components)} if len(components) > 1 else {}
        solved: list[Field] = [one.u for one in components]
        auxiliaries, known = [], []
        for projection in {p.target: p for one in components for p in self.terms[one].projections}.values():
            if depends_on(projection.form, solved):
                solved.append(projection.target)
                auxiliaries.append(
                    Project(projection.target, projection.mass, algebra.replaced(projection.form, packed))
                )
            else:
                known.append(projection)
        masses = [one.stored if one.has_mass else ufl.Form([]) for one in components]
        operators = [
            terms.operator if terms.stored.empty() else terms.operator + (-ldg.inverse_step / weight) * terms.stored
            for terms in map(self.terms.__getitem__, components)
        ]
        mass, operator = (algebra.replaced(ldg.together(forms), packed) for forms in (masses, operators))
        is_algebraic = not all(one.has_mass for one in components)
        is_timeless = self._only == "pressure" or all(one.is_constraint for one in components)
        step = ldg.symbols.scalar("one") if is_timeless else ldg.symbols.k
        system = ImplicitSystem(unknown, mass, operator, tuple(auxiliaries), step, weight, is_algebraic)
        return Subsystem(self, components, system, tuple(known))

    def holds_value(self, components: Sequence[Component], component: Component) -> bool:
        """Whether the components' built-in terms change when a constant is added to this component."""
        parts = [part for one in components for part in one.boundary]
        terms = [term for one in components for term in one.coefficients.diffusions.values()]
        for one in components:
            has_drift = one.is_constraint or self.ldg.is_drift_implicit
            terms += one.coefficients.pointwise if has_drift else [one.coefficients.implicit_source]
        terms += [data for part in parts for data in (part.value, part.diffusive_flux) if data is not None]
        is_pinned = any(part.value is not None for part in component.boundary)
        return is_pinned or any(depends_on(term, [component.u]) for term in terms)
