"""The implicit terms, as the smallest systems that can be solved one after another."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import ufl

from .._base import graphs
from .._program.systems import ImplicitSystem, Projection
from .._ufl import algebra
from .._ufl.inputs import depends_on, symbols_in
from .._ufl.types import Field, Form, Symbol
from .discretisation import LDG
from .forms import Component


@dataclass(frozen=True)
class ImplicitTerms:
    """Of one component. The operator holds the projections' targets, and `further` is its part beyond diffusion."""

    further: Form
    operator: Form
    projections: tuple[Projection, ...]

    @functools.cached_property
    def symbols(self) -> set[Symbol]:
        return set(symbols_in(self.operator, *(projection.form for projection in self.projections)))


class Subsystems:
    def __init__(self, ldg: LDG) -> None:
        self._ldg = ldg
        self.terms = {one: self._terms_of(one) for one in ldg.components}

    def _terms_of(self, component: Component) -> ImplicitTerms:
        (diffusion, flux), further = component.diffusion, self._ldg.further_implicit(component)
        operator, fluxes = algebra.sum_of_forms([diffusion, further]), [flux] if flux else []
        gradients = self._ldg.gradients_in(operator, *(projection.form for projection in fluxes))
        return ImplicitTerms(further, operator, (*gradients, *fluxes))

    def among(self, components: Sequence[Component]) -> list[tuple[Component, ...]]:
        """In the order of solving. All other components count as known."""
        return graphs.cycles_in_order({a: [b for b in components if b.u in self.terms[a].symbols] for a in components})

    def system(
        self, components: Sequence[Component], step: Symbol, weight: float
    ) -> tuple[ImplicitSystem, list[Projection]]:
        """u - weight step (implicit terms) = load, with no u for a constraint; and the projections to do first.

        The unknown is a lone component's own u, or else a new vector field.
        """
        ldg = self._ldg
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
                    Projection(projection.target, projection.mass, algebra.replaced(projection.form, packed))
                )
            else:
                known.append(projection)
        masses = [ufl.Form([]) if one.is_constraint else ufl.inner(one.u, ldg.phi) * ldg.dx for one in components]
        mass, operator = (
            algebra.replaced(ldg.together(forms), packed)
            for forms in (masses, [self.terms[a].operator for a in components])
        )
        is_algebraic = any(one.is_constraint for one in components)
        return ImplicitSystem(unknown, mass, operator, tuple(auxiliaries), step, weight, is_algebraic), known

    def holds_value(self, components: Sequence[Component], component: Component) -> bool:
        """Whether the components' built-in terms change when a constant is added to this component."""
        parts = [part for one in components for part in one.boundary]
        terms = [term for one in components for term in one.coefficients.diffusions.values()]
        for one in components:
            has_drift = one.is_constraint or self._ldg.is_drift_implicit
            terms += one.coefficients.pointwise if has_drift else [one.coefficients.implicit_source]
        terms += [data for part in parts for data in (part.value, part.diffusive_flux) if data is not None]
        is_pinned = any(part.value is not None for part in component.boundary)
        return is_pinned or any(depends_on(term, [component.u]) for term in terms)
