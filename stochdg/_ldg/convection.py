"""-div F for all components. Those whose fluxes hold each other form a family, with one wave speed."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import dot, grad, jump

from .._base import graphs
from .._base.types import Expression, Field, Form
from .._model.system import System, by_name, require_known
from .._ufl import algebra
from .._ufl.calling import called
from .._ufl.inputs import depends_on
from . import fluxes
from .coefficients import owned
from .forms import Component, Setting
from .incompressibility import Incompressibility
from .input.reading import read_expression, split
from .input.user_input import expression_of
from .options import SpaceOptions
from .symbols import Symbols, Unknown
from .walls import Reflection, named_vectors, reflected_vectors

Sides = tuple[str | None, str | None]
Family = tuple[Component, ...]
# The value of some components on one side of a facet.
Traces = Mapping[Field, Expression]


class StatedFluxes(NamedTuple):
    """The user's numerical fluxes, the symbols in them for the other side's values, and the user's wave speed."""

    numerical: dict[Unknown, Expression]
    others: dict[Field, Field]
    speed: Expression | None

    @classmethod
    def read(cls, system: System, symbols: Symbols, options: SpaceOptions) -> StatedFluxes:
        numerical, others, speed = dict[Unknown, Expression](), dict[Field, Field](), None
        if options.numerical_flux is not None:
            others = {one.u: fd.Function(symbols.space) for one in symbols.unknowns}
            given = called("numerical_flux", options.numerical_flux, symbols.state, symbols.state_with(others))
            for name, value in by_name("what numerical_flux returns", given, system).items():
                numerical |= _numerical_flux(owned(system, "numerical_flux", name), value, symbols, name)
        if system.wave_speed is not None:
            speed = read_expression("wave_speed", system.wave_speed, symbols, (), on_facets=True)
            speed = algebra.expanded(symbols.present(speed))
        return cls(numerical, others, speed)


def _numerical_flux(title: str, value: Any, symbols: Symbols, name: str) -> dict[Unknown, Expression]:
    unknowns, shape = symbols.fields[name], symbols.shape(name)
    flux = algebra.expanded(expression_of(title, value, symbols.integration.grid.mesh, shape, on_facets=True))
    if depends_on(flux, [one.v for one in unknowns]):
        raise ValueError(f"{title} may not depend on the gradient")
    if depends_on(flux, symbols.old.values()):
        raise ValueError(f"{title} may not depend on s.explicit")
    return dict(zip(unknowns, split(flux, shape), strict=True))


class Convection:
    def __init__(
        self, setting: Setting, stated: StatedFluxes, pressures: Mapping[Component, Incompressibility]
    ) -> None:
        self._pressures = pressures
        self._setting, self._symbols, self._n = setting, setting.symbols, setting.symbols.n
        self._components = list(setting.components.values())
        self.numerical_fluxes = {setting.components[unknown]: flux for unknown, flux in stated.numerical.items()}
        self.beyond, self.given_speed = stated.others, stated.speed
        self.closures = _closures(self._components)
        moving = [
            one
            for one in self._components
            if not algebra.is_zero(one.coefficients.flux) or one in self.numerical_fluxes
        ]
        self.velocity = functools.cache(self._velocity)
        self._needs = {
            a: [b for b in moving if not (a.is_constraint or b.is_constraint or algebra.is_zero(self.velocity(a, b)))]
            for a in moving
        }
        self.families = graphs.connected(self._needs, "weak")
        self._blocks = graphs.connected(self._needs, "strong")
        self._speeds: dict[tuple[Any, ...], Expression] = {}
        self._require_reflectable()
        self._reflected = functools.cache(self._reflected_vectors)

    def _velocity(self, a: Component, b: Component) -> Expression:
        """dF_a / du_b, through the constraints that give a value point by point, such as a pressure."""
        flux = algebra.differentiable(a.coefficients.flux)
        terms = [algebra.partial(flux, b.u)]
        for closure, slopes in self.closures.items():
            if b in slopes and depends_on(flux, [closure.u]):
                terms.append(algebra.partial(flux, closure.u) * slopes[b])
        return algebra.balanced_sum(terms)

    def family_of(self, component: Component) -> Family:
        return next((family for family in self.families if component in family), ())

    def form(self, component: Component) -> Form:
        """(F, grad phi) - <F_hat, phi>"""
        if component in self._pressures:
            return self._pressures[component].divergence()
        if not (family := self.family_of(component)):
            return ufl.Form([])
        flux, phi, needed = component.coefficients.flux, component.phi, component.integration.needed
        # The wave speed is no polynomial, but it asks for no more points than F does.
        degree = max(needed(dot(one.coefficients.flux, self._n) * phi) for one in family)
        if len(family) > 1:
            degree = max(degree, needed(component.u * phi))
        forms = [dot(flux, grad(phi)) * component.dx]
        forms.append(-self.through(component, None) * jump(phi) * component.dS(degree=degree))
        for index, part in enumerate(component.boundary):
            with_data = max([degree, *(needed(value * phi) for value in self.outside(family, index)[0].values())])
            forms.append(-self.through(component, index) * phi * part.ds(degree=with_data))
        return algebra.sum_of_forms(forms)

    def through(self, component: Component, index: int | None) -> Expression:
        """F_hat . n, out of the cell '+' or through the part of the boundary with this index."""
        if component in self._pressures:
            return self._pressures[component].through(index)
        if not (family := self.family_of(component)):
            return ufl.zero()
        if index is None:
            plus, minus = ({one.u: one.u(side) for one in family} for side in "+-")
            return self._numerical(component, plus, minus, ("+", "-"))
        (outside, mirrored), inside = self.outside(family, index), {one.u: one.u for one in family}
        if component.boundary[index].is_wall and component.u not in mirrored:
            return ufl.zero()
        if outside:
            return self._numerical(component, inside, inside | outside, (None, None))
        return dot(self._on_facets(component), self._n)

    def outside(self, family: Family, index: int) -> tuple[dict[Field, Expression], dict[Field, Expression]]:
        """What a part of the boundary says of the state beyond it; and how much of that is a wall's mirror image."""
        mirrored: dict[Field, Expression] = {}
        walls = {one for one in family if one.boundary[index].is_wall and not one.is_velocity}
        # One field's wall closes it for those that move with it, unless they say otherwise.
        blocks = [block for block in self._blocks if not walls.isdisjoint(block)]
        walls |= {one for block in blocks for one in block if not one.boundary[index].is_listed}
        for vector in self._reflected(family, index) if walls else ():
            if all(one in walls or one.is_constraint for one in vector):
                normal = sum(one.u * n for one, n in zip(vector, self._n, strict=True))
                mirrored |= {one.u: one.u - 2 * normal * n for one, n in zip(vector, self._n, strict=True)}
        given = {one.u: one.boundary[index].outside for one in family}
        return {u: value for u, value in given.items() if value is not None} | mirrored, mirrored

    def _reflected_vectors(self, family: Family, index: int) -> Reflection:
        closures = [one for one in self.closures if any(depends_on(a.coefficients.flux, [one.u]) for a in family)]
        walls = {one for one in family if one.boundary[index].is_wall}
        stated = dict.fromkeys(one.boundary[index].reflects for one in family)
        named = list(dict.fromkeys(one for names in stated for one in named_vectors(names, [*family, *closures])))
        chosen = {one for vector in named for one in vector}
        blocks = [
            block for block in self._blocks if chosen & set(block) or (len(block) > 1 and not walls.isdisjoint(block))
        ]
        coupled = [one for one in family if any(one in block for block in blocks)]
        if not coupled:
            return ()
        given = [one.boundary[index].outside for one in coupled]
        is_alone = not any(value is not None and depends_on(value, [one.u for one in coupled]) for value in given)
        return reflected_vectors(coupled, closures, named, coupled[0].boundary[index], is_alone=is_alone)

    def _require_reflectable(self) -> None:
        movable = {one.unknown.name for one in [*self._needs, *self.closures]}
        for name in (name for one in self._components for part in one.boundary for name in part.reflects):
            require_known("sd.Wall's reflects", [name], self._setting.system.fields)
            if name not in movable:
                raise ValueError(f"sd.Wall cannot reflect {name!r}, which has no flux")

    def _on_facets(self, component: Component) -> Expression:
        flux = component.coefficients.flux
        return flux if component in self.numerical_fluxes else component.on_facets(flux)

    def _numerical(self, component: Component, inside: Traces, outside: Traces, sides: Sides) -> Expression:
        """F_hat . n, seen from the first side."""
        if component in self.numerical_fluxes:
            return self._users(component, inside, outside, sides)
        family, u, flux = self.family_of(component), component.u, self._on_facets(component)
        normal, solution = self._n(sides[0]) if sides[0] else self._n, self._symbols.solution
        if len(family) > 1 or (self.given_speed is not None and not component.is_constraint):
            traces = [
                fluxes.trace(flux, side, {**values}) for side, values in zip(sides, (inside, outside), strict=True)
            ]
            speed = self._speed(family, inside, outside, sides)
            return (dot(traces[0] + traces[1], normal) + speed * (inside[u] - outside[u])) / 2
        velocity = algebra.partial(algebra.differentiable(flux), u)
        if depends_on(flux, [one.u for one in self.closures]):
            velocity = component.on_facets(self.velocity(component, component))
        is_interior, is_periodic = sides[0] is not None, component.grid.may_be_periodic
        jumps = is_interior and fluxes.can_jump(component.coefficients.flux, solution, is_periodic=is_periodic)
        is_two_sided = is_interior and depends_on(velocity, [symbol for symbol in solution if symbol is not u])
        return fluxes.lax_friedrichs(
            flux, velocity, u, inside[u], outside[u], normal, sides, jumps=jumps, is_two_sided=is_two_sided
        )

    def _users(self, component: Component, inside: Traces, outside: Traces, sides: Sides) -> Expression:
        def seen_from(own: Traces, other: Traces, here: str | None, there: str | None) -> Expression:
            beyond = {symbol: other.get(u, u(there) if there else u) for u, symbol in self.beyond.items()}
            return fluxes.trace(self.numerical_fluxes[component], here, {**own, **beyond})

        outwards = seen_from(inside, outside, *sides)
        # Averaging with the view from the other cell keeps the answer free of the labels '+' and '-'.
        return outwards if sides[0] is None else (outwards - seen_from(outside, inside, *sides[::-1])) / 2

    def _speed(self, family: Family, inside: Traces, outside: Traces, sides: Sides) -> Expression:
        """The largest over both traces and their mean."""
        key = family, *outside.items()
        if key not in self._speeds:
            middle, speeds = {u: (inside[u] + outside[u]) / 2 for u in inside}, []
            for side, values in zip(sides, (inside, outside), strict=True):
                states = [values] if self.given_speed is not None else [values, middle]
                speed = family[0].on_facets(self.speed(family, self._n))
                speeds += [fluxes.trace(speed, side, {**state}) for state in states]
                speeds += self._peaks(family, inside, outside, values, side)
            self._speeds[key] = functools.reduce(ufl.max_value, speeds)
        return self._speeds[key]

    def _peaks(self, family: Family, inside: Traces, outside: Traces, at: Traces, side: str | None) -> list[Expression]:
        """Of the scalar laws in a family, whose speed may be highest anywhere between the traces."""
        found = []
        for one in (block[0] for block in self._blocks if len(block) == 1 and block[0] in family):
            if self.given_speed is None and depends_on(velocity := one.on_facets(self.velocity(one, one)), [one.u]):
                frozen = fluxes.trace(velocity, side, {**at, one.u: one.u})
                normal = self._n(side) if side else self._n
                found.append(fluxes.wave_speed(frozen, one.u, inside[one.u], outside[one.u], normal, None))
        return found

    def speed(self, family: Family, direction: Expression) -> Expression:
        """At one state: the user's, or a bound on the eigenvalues of dF/du along a direction."""
        if self.given_speed is not None:
            return abs(algebra.replaced(self.given_speed, {self._n: direction}))
        jacobians = [
            [[dot(self.velocity(a, b), direction) for b in block] for a in block]
            for block in self._blocks
            if block[0] in family
        ]
        return functools.reduce(ufl.max_value, map(fluxes.spectral_bound, jacobians))


def _closures(components: list[Component]) -> dict[Component, dict[Component, Expression]]:
    """The constraints without derivatives, each with its slope in the evolving components that it follows."""
    local = [
        one
        for one in components
        if one.is_constraint and not one.coefficients.diffusions and algebra.is_zero(one.coefficients.flux)
    ]
    evolving = [one for one in components if not one.is_constraint]
    sources = {one: algebra.differentiable(one.symbols.present(one.coefficients.source)) for one in local}
    needs = {a: [b for b in local if depends_on(sources[a], [b.u])] for a in local}
    found: dict[Component, dict[Component, Expression]] = {}
    for group in graphs.cycles_in_order(needs):
        jacobian = [[algebra.partial(sources[a], b.u) for b in group] for a in group]
        if len(group) > 4 or all(map(algebra.is_zero, jacobian[0])):
            continue
        inverse = ufl.inv(ufl.as_matrix(jacobian)) if len(group) > 1 else ufl.as_matrix([[1 / jacobian[0][0]]])
        if depends_on(inverse, [one.u for one in group]):
            # Where a constraint is flat in its field, as in saturated soil, that field follows no other.
            inverse = algebra.differentiable(inverse)
        slopes: dict[Component, dict[Component, Expression]] = {one: {} for one in group}
        for b in evolving:
            changes = [
                algebra.partial(sources[a], b.u)
                + sum(algebra.partial(sources[a], c.u) * known[b] for c, known in found.items() if b in known)
                for a in group
            ]
            for row, a in enumerate(group if not all(map(algebra.is_zero, changes)) else ()):
                slopes[a][b] = -sum(inverse[row, column] * change for column, change in enumerate(changes))
        found |= slopes
    return found
