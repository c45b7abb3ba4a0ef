"""The local discontinuous Galerkin forms of one scalar component. Both engines and all schemes are built from these.

u, v = grad u and w = A v are polynomials of the same degree on each cell. Each method gives one
term of the right-hand side of du/dt, tested with phi.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import avg, div, dot, grad, jump

from .._base.types import Expression, Field, Form
from .._model.equation import Evolving
from .._model.system import System, pressures_of
from .._program.ops import Project
from .._ufl import algebra
from .._ufl.inputs import depends_on
from . import dispersion, fluxes
from .boundaries import BoundaryPart
from .coefficients import Coefficients, NoiseTerm, owned
from .contrast import Contrast
from .decisions import Decisions
from .options import SpaceOptions
from .resolution import Resolution
from .storage import Storage
from .symbols import Symbols, Unknown

_MOST_ABOVE_MEAN = 3


@dataclass(frozen=True)
class Setting:
    """What all components share."""

    system: System
    symbols: Symbols
    options: SpaceOptions
    resolution: Resolution
    decisions: Decisions
    components: Mapping[Unknown, Component]
    # Puts the numerical fluxes in the place of s.flux.
    with_own_fluxes: Callable[[Form], Form]


class Component:
    def __init__(
        self, setting: Setting, unknown: Unknown, coefficients: Coefficients, boundary: list[BoundaryPart]
    ) -> None:
        self.setting, self.unknown, self.coefficients, self.boundary = setting, unknown, coefficients, boundary
        symbols = self.symbols = setting.symbols
        self.options, self.integration, self.grid = setting.options, symbols.integration, symbols.integration.grid
        self.stated = setting.system.fields[unknown.name]
        self.is_constraint = not isinstance(self.stated, Evolving)
        self.is_velocity = unknown.name in pressures_of(setting.system).values()
        self.u, self.v, self.n = unknown.u, unknown.v, symbols.n
        self.phi, self.z = fd.TestFunction(symbols.space), fd.TestFunction(self.v.function_space())
        self.dx, self.dS = self.integration.dx, self.integration.dS
        self.diffusions = coefficients.stepped_diffusions
        self.own_diffusion = coefficients.diffusions.get(unknown, ufl.zero(self.grid.dim, self.grid.dim))
        self.contrast = Contrast(
            self.u, self.own_diffusion, coefficients.initial, symbols, setting.resolution, setting.decisions
        )
        self._alternating = self.behind = fluxes.alternating_weight(self.n, self.options.theta)
        # The shares of the jump of u that the gradient sees in the cells '+' and '-'.
        self._lifts = 1 - self.behind, self.behind
        if caps := self.contrast.caps:
            self.behind = ufl.max_value(ufl.min_value(self.behind, caps[1]), 1 - caps[0])
            # At degree 0 a cell has no gradient of its own, so its neighbour cannot take the rest.
            shrunk = tuple(ufl.min_value(lift, ufl.sqrt(cap)) for lift, cap in zip(self._lifts, caps, strict=True))
            self._lifts = (1 - self.behind, self.behind) if self.options.degree else shrunk
        self._distance = fd.Constant(self.grid.tolerance)
        self.storage = None
        if (b := coefficients.storage) is not None:
            self.storage = Storage(
                b,
                unknown,
                symbols,
                setting.decisions,
                lambda b, rule: self.resolved("storage", b * self.phi * self.dx(degree=rule)),
            )

    @property
    def stored(self) -> Form:
        """(b(u), phi), of which the equation gives the rate."""
        return self.storage.form if self.storage else self.u * self.phi * self.dx

    @property
    def has_mass(self) -> bool:
        """Whether that is a fixed matrix times u."""
        return not self.is_constraint and (self.storage is None or self.storage.is_mass)

    def title(self, term: str) -> str:
        return owned(self.setting.system, term, self.unknown.name)

    def resolved(self, term: str, *forms: Form) -> Form:
        form = self.setting.with_own_fluxes(algebra.sum_of_forms(forms))
        return self.setting.resolution.form(self.title(term), form)

    def own_form(self, title: str, form: Form) -> Form:
        """One of the user's, ready to be integrated."""
        form = self.setting.with_own_fluxes(algebra.replaced(form, {self.symbols.behind: self.behind}))
        return self.setting.resolution.form(title, form, keeps_degrees=True)

    def on_facets(self, coefficient: Expression) -> Expression:
        return fluxes.from_inside(coefficient, self.n, self._distance)

    def projection(self, target: Field, *forms: Form) -> Project:
        test = self.z if target.ufl_shape else self.phi
        return Project(target, self.integration.mass(target, test), self.integration.finished(*forms))

    @functools.cached_property
    def gradient(self) -> Project:
        """(v, z) = -(u, div z) + <u_hat, z . n>, with u_hat from the cell behind the facet."""
        return self._gradient(self.v, *self._lifts)

    @functools.cached_property
    def centred(self) -> Field:
        return self.symbols.field(self.v.function_space(), "centred")

    @functools.cached_property
    def centred_gradient(self) -> Project:
        """The same with the mean of both sides for u_hat."""
        return self._gradient(self.centred, 0.5, 0.5)

    def _gradient(self, target: Field, plus: Expression, minus: Expression) -> Project:
        u, z, n = self.u, self.z, self.n
        u_hat = {"+": (1 - plus) * u("+") + plus * u("-"), "-": minus * u("+") + (1 - minus) * u("-")}
        if self.grid.radial_power:
            # Integrated by parts once more, it needs no divergence in these coordinates.
            facets = [(u_hat[side] - u(side)) * dot(z, n)(side) * self.dS for side in "+-"]
            boundary = [(part.value - u) * dot(z, n) * part.ds for part in self.boundary if part.value is not None]
            return self.projection(
                target, dot(grad(u), z) * self.dx, *facets, self.resolved("a boundary value", *boundary)
            )
        facets = [u_hat[side] * dot(z, n)(side) * self.dS for side in "+-"]
        boundary = [(u if part.value is None else part.value) * dot(z, n) * part.ds for part in self.boundary]
        return self.projection(target, -u * div(z) * self.dx, *facets, self.resolved("a boundary value", *boundary))

    def diffusive_flux(self, diffusions: Mapping[Unknown, Expression], *further: Form) -> Project:
        """(w, z) = (sum_a A_a grad a, z), for a new field w."""
        w = self.symbols.field(self.v.function_space(), "w")
        terms = [dot(dot(matrix, other.v), self.z) * self.dx for other, matrix in diffusions.items()]
        return self.projection(w, self.resolved("diffusion", *terms), *further)

    def divergence(self, w: Expression, boundary_fluxes: list[Expression]) -> Form:
        """-(w, grad phi) + <w_hat . n, phi>, with w_hat from the cell ahead of the facet."""
        phi, w_hat = self.phi, self._ahead(w)
        boundary = [flux * phi * part.ds for part, flux in zip(self.boundary, boundary_fluxes, strict=True)]
        inside = -dot(w, grad(phi)) * self.dx, dot(w_hat, jump(phi, self.n)) * self.dS
        return algebra.sum_of_forms([*inside, self.resolved("a boundary condition", *boundary)])

    def _ahead(self, w: Expression) -> Expression:
        plus, minus = (fluxes.trace(self.on_facets(w), side, {}) for side in "+-")
        return self._lifts[0] * plus + self._lifts[1] * minus

    def through(self, index: int | None) -> Expression:
        """w_hat . n with its penalty, for the cell '+' or on the part of the boundary with this index."""
        flux = self.diffusion[1]
        if index is not None:
            return self._through_boundary(flux.target if flux else ufl.zero(self.grid.dim), index)
        penalties = sum(self._penalty_factor(other) * jump(other.u) for other in self.diffusions)
        return dot(self._ahead(flux.target), self.n("+")) - penalties if flux else ufl.zero()

    def _through_boundary(self, w: Expression, index: int) -> Expression:
        given = self.boundary[index].diffusive_flux
        return dot(w, self.n) - self._boundary_penalty(index) if given is None else given

    @functools.cached_property
    def given_fluxes(self) -> Form:
        """<(A grad u) . n, phi> on the boundaries that prescribe it."""
        given = [part for part in self.boundary if part.diffusive_flux is not None]
        return self.resolved("a boundary condition", *(part.diffusive_flux * self.phi * part.ds for part in given))

    @functools.cached_property
    def diffusion(self) -> tuple[Form, Project | None]:
        """div(sum_a A_a grad a) and the dispersion, with their boundary conditions; and the projection for w."""
        diffusions, (third_order, remainder) = self.diffusions, dispersion.forms(self)
        if not diffusions and third_order.empty():
            return self.given_fluxes, None
        flux = self.diffusive_flux(diffusions, third_order)
        boundary_fluxes = [self._through_boundary(flux.target, index) for index in range(len(self.boundary))]
        penalties = [self._jump_penalty(other) for other in diffusions]
        return algebra.sum_of_forms([self.divergence(flux.target, boundary_fluxes), *penalties, remainder]), flux

    @functools.cached_property
    def layers(self) -> tuple[Form, Project | None]:
        """Diffusion in layers that the quadrature misses; and the projection for the cells' mean of A(u).

        Where a wet cell's side meets dry soil, A(u) may be large at the side and nearly zero at all points of the rule.
        No water would enter the cell. So what A has at a side beyond a few times its mean counts too, with the weight
        of an end in Lobatto's rule. Where the mesh resolves A, that is nothing.
        """
        degree, integration = self.options.degree, self.integration
        if not (self.storage and degree and depends_on(self.own_diffusion, [self.u])):
            return ufl.Form([]), None
        mean, size = (
            self.symbols.field(self.grid.space(0), "mean_diffusion"),
            ufl.tr(self.own_diffusion) / self.grid.dim,
        )
        test = fd.TestFunction(mean.function_space())
        excess = ufl.max_value(self.on_facets(size) - _MOST_ABOVE_MEAN * mean, 0)
        weight = 1 / ((degree + 1) * (degree + 2) * integration.inverse_width)
        term = algebra.expanded(-weight * excess * dot(grad(self.u), self.n) * dot(grad(self.phi), self.n))
        form = (term("+") + term("-")) * self.dS + (ufl.Form([]) if self.grid.is_closed else term * integration.ds)
        return form, Project(mean, integration.mass(mean, test), integration.finished(size * test * self.dx))

    def _normal_diffusivity(self, other: Unknown) -> Expression:
        return dot(self.n, dot(self.on_facets(self.diffusions[other]), self.n))

    @functools.cached_property
    def boundary_scale(self) -> Expression:
        """sigma over n . A n, where a value is prescribed."""
        return (self.options.penalty or 1.0) * (self.options.degree + 1) * self.integration.inverse_width

    def _boundary_penalty(self, index: int) -> Expression:
        """sigma (a - its value), for each diffused a that has one on this part."""
        total, own = ufl.zero(), self.boundary[index].value
        for other in self.diffusions:
            value, diffusivity = self.setting.components[other].boundary[index].value, self._normal_diffusivity(other)
            if value is not None:
                # The mean over both states lets a front enter a region in which A(u) = 0.
                mean = (diffusivity + ufl.replace(diffusivity, {other.u: value})) / 2
                total += self.boundary_scale * mean * (other.u - value)
            elif own is not None:
                total += self._clamping(self.setting.components[other]) * (self.u - own)
        if own is not None and not algebra.is_zero(b := self.coefficients.dispersion):
            total += self.boundary_scale**2 * ufl.sqrt(dot(b, b)) * (self.u - own)
        return total

    def _clamping(self, other: Component) -> Expression:
        """sigma in a term of fourth order, where u and its slope are prescribed, and so `other` is not."""
        if self.unknown not in other.diffusions:
            return ufl.zero()
        product = abs(self._normal_diffusivity(other.unknown) * other._normal_diffusivity(self.unknown))
        if self.is_constraint:
            # The order needs a penalty that grows as 1/h, so a length of the domain's makes up the units.
            length = float(np.linalg.norm(self.grid.upper - self.grid.lower)) / 8
            return -algebra.partial(self.coefficients.source, self.u) * length**2 * self.boundary_scale
        if not other.is_constraint:
            return self.boundary_scale * ufl.sqrt(product)
        slope = algebra.partial(other.coefficients.source, other.u)
        return ufl.zero() if algebra.is_zero(slope) else self.boundary_scale**3 * product / abs(slope)

    @functools.cached_property
    def penalty(self) -> float:
        """Cartesian meshes reach the optimal order without one, and the paper's periodic scheme has none.

        But where A(u) = 0 ahead of a front, the alternating flux is zero and only a penalty moves it on.
        """
        if self.options.penalty is not None:
            return self.options.penalty
        matrices = map(self.symbols.present, self.diffusions.values())
        is_needless = self.grid.is_closed or not any(depends_on(matrix, [self.u]) for matrix in matrices)
        return 0.0 if self.grid.is_cartesian and is_needless else 1.0

    @functools.cached_property
    def interior_scale(self) -> Expression:
        """sigma over n . A n, between cells."""
        strength: Any = self.penalty
        if caps := self.contrast.caps:
            # Where the flux has turned round, the gradient alone does not hold the jump.
            turned = abs(self.behind - self._alternating) if self.options.degree else 0
            strength = (strength + max(1 - strength, 0) * turned) * caps[0] * caps[1]
        if not self.options.degree:
            # Jumps are of size h, so a penalty of size 1/h would add a diffusion of its own.
            return ufl.as_ufl(strength / float(np.linalg.norm(self.grid.upper - self.grid.lower)))
        return strength * ((self.options.degree + 1) * avg(self.integration.inverse_width))

    def _jump_penalty(self, other: Unknown) -> Form:
        """-<sigma [a], [phi]>"""
        if algebra.is_zero(self.interior_scale):
            return ufl.Form([])
        return -self._penalty_factor(other) * jump(other.u) * jump(self.phi) * self.dS

    def _penalty_factor(self, other: Unknown) -> Expression:
        return self.interior_scale * avg(self._normal_diffusivity(other))

    @functools.cached_property
    def stiffness(self) -> Expression:
        """About the largest eigenvalue of its own diffusion and dispersion in each cell."""
        degree, b = self.options.degree, self.coefficients.dispersion
        wavenumber = (degree + 1) * (degree + 2) * self.integration.inverse_width
        second = wavenumber**2 * abs(ufl.tr(self.own_diffusion)) / self.grid.dim
        return second if algebra.is_zero(b) else second + wavenumber**3 * ufl.sqrt(dot(b, b))

    def source(self, term: str, psi: Expression) -> Form:
        """(psi, phi)"""
        components = self.setting.components.values() if self.options.source_gradient == "centred" else ()
        if centred := {one.v: one.centred for one in components if depends_on(psi, [one.v])}:
            psi = ufl.replace(algebra.expanded(psi), centred)
        return self.resolved(term, psi * self.phi * self.dx)

    def noise(self, term: NoiseTerm) -> Form:
        """(g dW, phi), with dW evaluated at the quadrature points; or div(g dW), with the flux of diffusion."""
        if term.g is None:
            return self.own_form(self.title("the noise form"), term.form)
        may_project = not self.grid.radial_power and not self.is_velocity
        if term.is_pointwise and not algebra.varies_in_space(term.g) and may_project:
            rule = self.integration.needed(self.phi, term.expansion.degree)
            if (projected := self.symbols.projected(term.increment, rule)) is not None:
                return term.g * projected * self.phi * self.dx(degree=2 * self.options.degree)
        if term.is_conservative:
            w = term.g * term.increment
            through = [dot(self.on_facets(w), self.n) * int(part.diffusive_flux is None) for part in self.boundary]
            form = self.divergence(w, through)
        else:
            form = term.g * term.increment * self.phi * self.dx
        return self.resolved("noise", self.with_noise_rule(form, term))

    def with_noise_rule(self, form: Form, term: NoiseTerm) -> Form:
        """With the quadrature that the modes of this noise need."""
        if not (oscillation := term.expansion.degree):
            return form
        rule = {"quadrature_degree": self.integration.needed(term.g * self.phi, oscillation)}
        return ufl.Form([part.reconstruct(metadata=rule) for part in form.integrals()])

    @property
    def has_penalty(self) -> bool:
        is_open = any(part.diffusive_flux is None for part in self.boundary)
        return bool(self.diffusions) and (is_open or not algebra.is_zero(self.interior_scale))

    def penalty_noise(self, g: Expression, white: Expression) -> Form:
        """<sqrt(sigma) g dW, [phi]>: the fluctuation that belongs to the penalty's dissipation.

        The normal component of `white` is white noise on each cell's boundary.
        """
        n, phi, g = self.n, self.phi, self.on_facets(g)
        amplitude = ufl.sqrt(dot(dot(n, g), dot(n, g))) if g.ufl_shape else g
        both_sides = sum(fluxes.trace(amplitude * white, side, {}) for side in "+-")
        forms = [ufl.sqrt(self.interior_scale / 2) * dot(both_sides, jump(phi, n)) * self.dS]
        for index, part in enumerate(self.boundary):
            values = [self.setting.components[other].boundary[index].value for other in self.diffusions]
            if part.diffusive_flux is None and any(value is not None for value in values):
                forms.append(ufl.sqrt(self.boundary_scale) * amplitude * dot(white, n) * phi * part.ds)
        return algebra.sum_of_forms(forms)
