"""The local discontinuous Galerkin forms. Both engines and all schemes are built from these.

u, v = grad u and w = A v are polynomials of the same degree on each cell. Each method gives one
term of the right-hand side of du/dt, tested with phi.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import avg, div, dot, grad, jump

from .._equation.equation import Equation
from . import algebra, fluxes
from .boundaries import boundary_parts
from .coefficients import Coefficients
from .evaluation.inputs import depends_on
from .evaluation.patches import Patch, require_unfolded
from .grid import Grid
from .integration import Integration
from .quadrature import cell_rule
from .symbols import Symbols
from .systems import ImplicitSystem, Projection
from .user_input import called, expression_of


@dataclasses.dataclass(frozen=True)
class SpaceOptions:
    degree: int
    quadrature_degree: int | None = None
    theta: float = 1.0
    penalty: float | None = None
    numerical_flux: Callable[..., Any] | None = None


class LDG:
    def __init__(self, equation: Equation, grid: Grid, options: SpaceOptions) -> None:
        require_unfolded(grid)
        self.grid, self.options = grid, options
        self.integration = Integration(grid, options.degree, options.quadrature_degree)
        self.symbols = Symbols(self.integration, [term.wiener for term in equation.noise])
        self.u, self.v, self.n = self.symbols.u, self.symbols.v, self.symbols.state.n
        self.space = self.u.function_space()
        self.phi, self.z = fd.TestFunction(self.space), fd.TestFunction(self.v.function_space())
        self.dx, self.dS = self.integration.dx, self.integration.dS
        self.coefficients = Coefficients(equation, self.symbols, self.phi)
        self.boundary = boundary_parts(equation.boundary, grid, self.symbols)
        self.behind = fluxes.alternating_weight(self.n, options.theta)

    def projection(self, target: Any, *forms: Any) -> Projection:
        test = self.z if target.ufl_shape else self.phi
        return Projection(target, self.integration.mass(target, test), self.integration.finished(*forms))

    @functools.cached_property
    def gradient(self) -> Projection:
        """(v, z) = -(u, div z) + <u_hat, z . n>, with u_hat from the cell behind the facet."""
        u, z, n = self.u, self.z, self.n
        u_hat = self.behind * u("+") + (1 - self.behind) * u("-")
        boundary = [(u if part.value is None else part.value) * dot(z, n) * part.ds for part in self.boundary]
        return self.projection(self.v, -u * div(z) * self.dx, u_hat * jump(z, n) * self.dS, *boundary)

    def diffusive_flux(self, matrix: Any) -> Projection:
        """(w, z) = (A v, z), for a new field w."""
        w = self.symbols.field(self.v.function_space(), "w")
        return self.projection(w, dot(dot(matrix, self.v), self.z) * self.dx)

    def divergence(self, w: Any, boundary_fluxes: list[Any]) -> Any:
        """-(w, grad phi) + <w_hat . n, phi>, with w_hat from the cell ahead of the facet."""
        phi = self.phi
        w_hat = (1 - self.behind) * w("+") + self.behind * w("-")
        boundary = [flux * phi * part.ds for part, flux in zip(self.boundary, boundary_fluxes, strict=True)]
        return algebra.sum_of_forms([-dot(w, grad(phi)) * self.dx, dot(w_hat, jump(phi, self.n)) * self.dS, *boundary])

    def diffusion(self) -> tuple[Any, list[Projection]]:
        """div(A grad u) with its boundary conditions, and the projections for v and w that it needs."""
        matrix, u, n = self.coefficients.diffusion, self.u, self.n
        if algebra.is_zero(matrix):
            given = [part.diffusive_flux * self.phi * part.ds for part in self.boundary if part.value is None]
            return algebra.sum_of_forms(given), []
        flux = self.diffusive_flux(matrix)
        normal_diffusivity = dot(n, dot(matrix, n))
        boundary_fluxes = []
        for part in self.boundary:
            if part.value is None:
                boundary_fluxes.append(part.diffusive_flux)
            else:
                # The mean over both states lets a front enter a region in which A(u) = 0.
                mean = (normal_diffusivity + ufl.replace(normal_diffusivity, {u: part.value})) / 2
                sigma = (self.options.penalty or 1.0) * (self.options.degree + 1) * self.inverse_width * mean
                boundary_fluxes.append(dot(flux.target, n) - sigma * (u - part.value))
        return self.divergence(flux.target, boundary_fluxes) + self._jump_penalty(normal_diffusivity), [
            self.gradient,
            flux,
        ]

    @functools.cached_property
    def penalty(self) -> float:
        """Cartesian meshes reach the optimal order without one, and the paper's periodic scheme has none.

        But where A(u) = 0 ahead of a front, the alternating flux is zero and only a penalty moves it on.
        """
        if self.options.penalty is not None:
            return self.options.penalty
        is_needless = self.grid.is_closed or not depends_on(self.coefficients.diffusion, [self.u])
        return 0.0 if self.grid.is_cartesian and is_needless else 1.0

    def _jump_penalty(self, normal_diffusivity: Any) -> Any:
        """-<sigma [u], [phi]>"""
        strength = self.penalty
        if not strength:
            return ufl.Form([])
        # At degree 0 jumps are of size h, so a penalty of size 1/h would add a diffusion of its own.
        constants_scale = 1 / float(np.linalg.norm(self.grid.upper - self.grid.lower))
        scale = (self.options.degree + 1) * avg(self.inverse_width) if self.options.degree else constants_scale
        return -strength * scale * avg(normal_diffusivity) * jump(self.u) * jump(self.phi) * self.dS

    @functools.cached_property
    def inverse_width(self) -> Any:
        """1/h on each cell, where h = volume / diameter^(dim - 1) is its thinnest width."""
        return self.grid.cellwise(self.grid.diameters ** (self.grid.dim - 1) / self.cell_volumes)

    @functools.cached_property
    def cell_volumes(self) -> np.ndarray:
        return Patch.on_cells(self.grid, cell_rule(self.grid.cell, 0)).cell_volume()[:, 0]

    @functools.cached_property
    def volume(self) -> float:
        """Collective."""
        return float(self.grid.comm.allreduce(self.cell_volumes[: self.grid.owned].sum()))

    def convection(self) -> Any:
        """-div F(u) = (F(u), grad phi) - <F_hat, phi>"""
        flux, u, phi, n = self.coefficients.flux, self.u, self.phi, self.n
        if algebra.is_zero(flux) and self.options.numerical_flux is None:
            return ufl.Form([])
        # The wave speed is no polynomial, but it asks for no more points than F does.
        degree = self.integration.needed(dot(flux, n) * phi)
        forms = [dot(flux, grad(phi)) * self.dx]
        forms.append(-self._convective_flux(u("+"), u("-"), ("+", "-")) * jump(phi) * self.dS(degree=degree))
        for part in self.boundary:
            if part.outside is not None:
                with_data = max(degree, self.integration.needed(part.outside * phi))
                forms.append(-self._convective_flux(u, part.outside, (None, None)) * phi * part.ds(degree=with_data))
            elif not part.is_wall:
                forms.append(-dot(flux, n) * phi * part.ds(degree=degree))
        return algebra.sum_of_forms(forms)

    def _convective_flux(self, inside: Any, outside: Any, sides: tuple[str | None, str | None]) -> Any:
        u, n = self.u, self.n
        if self.options.numerical_flux is None:
            return fluxes.lax_friedrichs(
                self.coefficients.flux, u, inside, outside, n(sides[0]) if sides[0] else n, sides
            )
        other = fd.Function(self.space)
        state = self.symbols.state
        given = called("numerical_flux", self.options.numerical_flux, state, dataclasses.replace(state, u=other))
        given = algebra.expanded(expression_of("numerical_flux", given, self.grid.mesh, (), on_facets=True))
        if depends_on(given, [self.v]):
            raise ValueError("numerical_flux may not depend on the gradient")
        outwards = fluxes.trace(given, sides[0], {u: inside, other: outside})
        if sides[0] is None:
            return outwards
        # Averaging with the view from the other cell keeps the answer free of the labels '+' and '-'.
        return (outwards - fluxes.trace(given, sides[1], {u: outside, other: inside})) / 2

    def drift(self) -> Any:
        """All deterministic terms but diffusion: -div F + psi, and the user's form."""
        source = self.coefficients.source * self.phi * self.dx
        return algebra.sum_of_forms([self.convection(), source, self.coefficients.drift_form])

    def noise(self) -> Any:
        """(g dW, phi), with dW evaluated at the quadrature points."""
        forms = []
        for term in self.coefficients.noise:
            if term.g is None:
                forms.append(term.form)
            else:
                oscillation = term.expansion.degree
                dx = self.dx(degree=self.integration.needed(term.g * self.phi, oscillation)) if oscillation else self.dx
                forms.append(term.g * term.increment * self.phi * dx)
        return algebra.sum_of_forms(forms)

    def implicit_system(self, *further: Any, weight: float = 1.0) -> ImplicitSystem:
        """u - weight k (diffusion + further terms) = load"""
        diffusion, auxiliaries = self.diffusion()
        operator = self.integration.finished(diffusion, *further)
        if not auxiliaries and depends_on(operator, [self.v]):
            auxiliaries = [self.gradient]
        mass = self.integration.mass(self.u, self.phi)
        return ImplicitSystem(self.u, mass, operator, tuple(auxiliaries), self.symbols.k, weight)
