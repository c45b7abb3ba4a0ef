"""s.flux and s.outflow: the fluxes that the scheme itself uses.

In a cell, s.flux is a field: the projection of F - A grad u. On a facet, its normal part is replaced by the numerical
flux. So c s.flux with c = 1 has the very terms of the field that carries it, and they cancel as that field's do.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes, dot
from ufl.algorithms.apply_restrictions import apply_restrictions

from .._base.types import Expression, Field, Form
from .._mesh.tags import Tags
from .._program.ops import Project
from .._ufl import algebra
from .._ufl.inputs import depends_on, symbols_in
from .convection import Convection
from .forms import Component, Setting


class OwnFluxes:
    """`carriers` are the components whose flux the equations hold. Collective."""

    def __init__(self, setting: Setting, convection: Convection, carriers: Sequence[Component]) -> None:
        self._setting, self._symbols, self._convection = setting, setting.symbols, convection
        self._integration, self._components = setting.symbols.integration, list(setting.components.values())
        self._made: dict[Component, list[Project]] = {}
        self._own_w = functools.cache(lambda one: self._symbols.field(one.v.function_space(), "w"))
        self._within = functools.cache(self._markers_within)
        for one in carriers:
            self._require_no_circle([one])
        held = [self._symbols.fluxes[one.unknown] for one in carriers]
        carried = [one for one in self._components if depends_on(one.coefficients.flux, held)]
        self._with_common_rules = list(dict.fromkeys([*carriers, *carried]))

    def held_in(self, *expressions: Form | Expression) -> list[Component]:
        """Those whose flux the expressions hold."""
        fluxes = self._symbols.fluxes
        held = set(symbols_in(*expressions)) if fluxes else ()
        return [one for one in self._components if fluxes.get(one.unknown) in held]

    def _require_no_circle(self, chain: list[Component]) -> None:
        last = chain[-1]
        data = [one for part in last.boundary for one in (part.value, part.diffusive_flux, part.outside)]
        for one in self.held_in(last.coefficients.flux, *last.diffusions.values(), *(a for a in data if a is not None)):
            if one in chain:
                raise ValueError(f"s.flux({one.unknown.name!r}) stands in a term of which that flux itself is made")
            self._require_no_circle([*chain, one])

    def all_projections(self) -> list[Project]:
        asked = (one for one in self._components if one.unknown in self._symbols.fluxes)
        return [op for one in asked for op in self.projections(one)]

    def projections(self, component: Component) -> list[Project]:
        if component not in self._made:
            self._made[component] = self._projections(component)
        return self._made[component]

    def _projections(self, component: Component) -> list[Project]:
        """For s.flux in the cells. Unless that is -w, the one for a w of its own comes first."""
        if not algebra.is_zero(component.coefficients.dispersion):
            raise ValueError(f"s.flux and s.outflow cannot take {component.title('dispersion')}")
        flux, diffusive = self._symbols.fluxes[component.unknown], component.diffusion[1]
        if algebra.is_zero(component.coefficients.flux):
            return [component.projection(flux, *([-algebra.sum_of_forms([diffusive.form])] if diffusive else []))]
        convective = self.with_rules(component, self._convective_part(component))
        if diffusive is None:
            return [component.projection(flux, convective)]
        w = self._own_w(component)
        return [
            component.projection(w, diffusive.form),
            component.projection(flux, convective, -dot(w, component.z) * component.dx),
        ]

    def _convective_part(self, component: Component) -> Form:
        return component.resolved(
            "flux", dot(self._symbols.present(component.coefficients.flux), component.z) * component.dx
        )

    def _with_own_w(self, component: Component, term: Form | Expression) -> Form | Expression:
        """A solve leaves its w as it likes."""
        if (diffusive := component.diffusion[1]) is None:
            return term
        is_alone = algebra.is_zero(component.coefficients.flux)
        w = -self._symbols.fluxes[component.unknown] if is_alone else self._own_w(component)
        return algebra.replaced(term, {diffusive.target: w})

    def _normal(self, component: Component, index: int | None) -> Expression:
        """Out of the cell '+', or through the part of the boundary with this index."""
        convective, diffusive = self._convection.through(component, index), ufl.as_ufl(component.through(index))
        # The penalty between cells takes any s.flux in A as it is in each.
        whole = self._on_facet(convective, index) - (diffusive if index is None else self._on_facet(diffusive, index))
        return self._symbols.present(self._with_own_w(component, whole))

    def _on_facet(self, integrand: Expression, index: int | None) -> Expression:
        if not (held := self.held_in(integrand)):
            return integrand
        n, normals = self._symbols.n, {self._symbols.fluxes[one.unknown]: self._normal(one, index) for one in held}
        if index is not None:
            return ufl.replace(integrand, {q: q + (normal - dot(q, n)) * n for q, normal in normals.items()})

        def corrected(node: Expression, _: list[Expression]) -> Expression | None:
            if isinstance(node, classes.Restricted) and (normal := normals.get(node.ufl_operands[0])) is not None:
                return node + (normal - dot(node, n("+"))) * n("+")
            return None

        return algebra.rewritten(apply_restrictions(algebra.expanded(integrand)), corrected)

    def on_facets(self, form: Form) -> Form:
        """With the numerical fluxes wherever an integral over facets holds s.flux."""
        if not self.held_in(form):
            return form
        found = []
        for part in form.integrals():
            if part.integral_type() == "cell" or not self.held_in(part.integrand()):
                found.append(part)
            elif part.integral_type() == "interior_facet":
                found.append(part.reconstruct(self._on_facet(part.integrand(), None)))
            else:
                found += [
                    part.reconstruct(self._on_facet(part.integrand(), index), subdomain_id=marker)
                    for index, side in enumerate(self._components[0].boundary)
                    for marker in self._within(part.subdomain_id(), side.ds.subdomain_id())
                ]
        return ufl.Form(found)

    @functools.cached_property
    def _tags(self) -> Tags:
        return Tags(self._integration.grid, "exterior_facet")

    def _markers_within(self, marker: Any, others: Any) -> tuple[Any, ...]:
        """For the facets that have the marker and one of the others."""
        if others == "everywhere":
            return (marker,)
        tags, listed = self._tags, np.ravel([others]).tolist()
        if marker == "everywhere":
            return tuple(listed)
        own, theirs = tags.members[marker], np.any([tags.members[one] for one in listed], axis=0)
        return tags.cover(own & theirs) if tags.anywhere(own & ~theirs) else (marker,)

    def _transport(self, component: Component) -> Iterator[Form]:
        yield component.resolved("flux", self._convection.form(component))
        yield component.diffusion[0]

    @functools.cached_property
    def _rules(self) -> dict[tuple[str, Component | None], int]:
        found: dict[tuple[str, Component | None], int] = defaultdict(int)
        for one in self._with_common_rules:
            for part in self._integration.with_rules(*self._transport(one), self._convective_part(one)).integrals():
                key = self._key(one, part)
                found[key] = max(found[key], part.metadata()["quadrature_degree"])
        return found

    @staticmethod
    def _key(component: Component, integral: Any) -> tuple[str, Component | None]:
        return integral.integral_type(), component if integral.integral_type() == "cell" else None

    def with_rules(self, component: Component, form: Form) -> Form:
        """A flux that is no polynomial cancels only if the carrier and the carried take it at the same points."""
        if component not in self._with_common_rules:
            return form
        rules = ({"quadrature_degree": self._rules[self._key(component, part)]} for part in form.integrals())
        return ufl.Form([part.reconstruct(metadata=rule) for part, rule in zip(form.integrals(), rules, strict=True)])

    def outflow(self, component: Component, markers: Sequence[Any], beside: Callable[[], Form]) -> Form:
        """The boundary terms of its equation for phi = 1. `beside` gives the terms whose rules diffusion shares."""
        self.projections(component)
        convective, diffusive = (self.with_rules(component, form) for form in self._transport(component))
        shared = None if component in self._with_common_rules else beside()
        whole = self._integration.with_rules(convective, diffusive, shared_with=shared)
        parts = [
            part.reconstruct(-ufl.replace(part.integrand(), {component.phi: 1}), subdomain_id=within)
            for part in whole.integrals_by_type("exterior_facet")
            for marker in markers
            for within in self._within(part.subdomain_id(), marker)
        ]
        return self._integration.finished(self._symbols.present(self._with_own_w(component, ufl.Form(parts))))

    def cell_by_cell(self) -> dict[Field, Expression]:
        """Each s.flux as its formula."""
        found: dict[Field, Expression] = {}
        for unknown, flux in self._symbols.fluxes.items():
            one = self._setting.components[unknown]
            found[flux] = one.coefficients.flux - sum((dot(A, a.v) for a, A in one.diffusions.items()), 0 * flux)
        for _ in range(len(found) - 1):
            found = {flux: algebra.replaced(formula, found) for flux, formula in found.items()}
        return found
