"""A velocity with no divergence, and its pressure.

Both have the solution's degree. The divergence takes the velocity from behind each facet, and the gradient takes the
pressure from ahead, as in diffusion. So one is minus the adjoint of the other, and the pressure does no work.

A test function that has no divergence in this sense still jumps across facets, and so feels a force that is a gradient.
Therefore forces are tested with its Raviart-Thomas reconstruction, which has none in any sense. See Linke, "On the role
of the Helmholtz decomposition in mixed methods for incompressible flows and a new variational crime".
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl import dot, grad, jump

from .._base.errors import FallbackWarning, warn
from .._base.types import Expression, Form
from .._compiler.numeric import Sampler, integrate
from .._mesh.quadrature import HIGHEST_RULE, cell_rule
from .._program.ops import Project
from .._ufl import algebra
from .._ufl.inputs import depends_on
from . import fluxes
from .boundaries import BoundaryPart
from .forms import Component
from .liftings import liftings

# The share by which the flow into a closed domain may differ from that out of it, for the data's quadrature.
_IMBALANCE = 1e-3
# A force that is no polynomial gets so many degrees more, since only its quadrature error reaches the velocity.
_FURTHER_DEGREES = 4


class Incompressibility:
    """`is_closed` says that no side is open, so that the pressure is fixed only up to a constant. Collective."""

    def __init__(self, pressure: Component, velocity: Sequence[Component]) -> None:
        self.pressure, self.velocity, self._integration = pressure, list(velocity), pressure.integration
        self._u, self._n, self._sides = ufl.as_vector([one.u for one in velocity]), pressure.n, velocity[0].boundary
        opened = [part for part in self._sides if self._is_open(part)]
        self.is_closed = not opened
        # The projections that the corrections of the forces hold.
        self.moments: list[Project] = []
        # With the pressure taken from the outlet's side, each cell has a facet on which it keeps its own.
        sums = [sum(self._integral(n * part.ds) for part in opened) for n in self._n]
        least = -1e-9 * sum(self._integral(1 * part.ds) for part in opened)
        self._turned = ufl.as_vector([-n if total < least else n for n, total in zip(self._n, sums, strict=True)])
        self._behind = fluxes.alternating_weight(self._turned, 1.0)
        if not all(one.has_mass or one.is_constraint for one in velocity):
            raise ValueError(f"{velocity[0].title('storage')} must be a fixed factor times the velocity")
        if self.is_closed and self._sides:
            self._require_balance()

    @staticmethod
    def _is_open(part: BoundaryPart) -> bool:
        return not part.is_wall and part.outside is None

    def _integral(self, form: Form) -> float:
        return integrate(self.pressure.grid, self._integration.finished(form, default=9))

    def _require_balance(self) -> None:
        pressure, symbols = self.pressure, self.pressure.symbols
        flows = [(self.through(index), part.ds) for index, part in enumerate(self._sides)]
        flows = [(flow, ds) for flow, ds in flows if not algebra.is_zero(flow)]
        speeds = [
            abs(one.boundary[i].outside) * part.ds
            for one in self.velocity
            for i, part in enumerate(self._sides)
            if not part.is_wall
        ]
        if not flows or any(depends_on(flow, [*symbols.solution, *symbols.numbers]) for flow, _ in flows):
            return

        def judge() -> None:
            for _ in symbols.at_times(np.linspace(0, pressure.setting.decisions.end_time, 5)):
                net = sum(self._integral(flow * ds) for flow, ds in flows)
                if abs(net) > _IMBALANCE * self._integral(algebra.sum_of_forms(speeds)):
                    raise ValueError(
                        f"{self.velocity[0].unknown.name!r} is incompressible, but its boundary values take a net "
                        f"flow of {-net:.3g} into a closed domain. Balance them, or open a side with sd.Outflow()."
                    )

        pressure.setting.decisions.decide(judge, *(flow for flow, _ in flows))

    def through(self, index: int | None, *, is_instant: bool = False) -> Expression:
        """u_hat . n, out of the cell '+' or through the part of the boundary with this index."""
        u, n = self._u, self._n
        if index is None:
            return dot(self._behind * u("+") + (1 - self._behind) * u("-"), n("+"))
        parts = [one.boundary[index] for one in self.velocity]
        if parts[0].is_wall:
            return ufl.zero()
        if not self._is_open(parts[0]):
            return dot(ufl.as_vector([part.outside for part in parts]), n)
        return dot(u, n) + self._yielding(index, is_instant)

    def _yielding(self, index: int, is_instant: bool) -> Expression:
        """Where an open side faces the wrong way, its cells' pressure would be left open. So the flow there yields to
        what is left of the condition on the normal stress."""
        first, n, excess = self.velocity[0], self._n, self.pressure.u
        faces_back = 1 - fluxes.is_ahead(self._turned)
        if not self._integral(faces_back * self._sides[index].ds):
            return ufl.zero()
        for one, along in zip(self.velocity, n, strict=True) if not is_instant else ():
            viscous = sum(dot(dot(one.on_facets(A), other.v), n) for other, A in one.diffusions.items())
            excess = excess + along * (one.boundary[index].diffusive_flux - viscous)
        resistance = 2 * (first.options.degree + 1) ** 2 * self._integration.inverse_width * self.viscosity
        return faces_back * excess / resistance

    @functools.cached_property
    def viscosity(self) -> float:
        """A typical one, at the start; or else one."""
        first, grid = self.velocity[0], self.pressure.grid
        size = first.symbols.present(ufl.tr(first.own_diffusion) / grid.dim)

        def judge() -> float:
            values = Sampler(grid, size, cell_rule(grid.cell, 0), np.arange(grid.owned)).values()
            largest = grid.comm.allreduce(values[np.isfinite(values)].max(initial=0), op=MPI.MAX)
            return float(2.0 ** np.ceil(np.log2(largest))) if largest > 0 else 1.0

        return judge() if self.is_closed else first.setting.decisions.decide(judge, size, is_quadrature=True)

    def divergence(self, *, is_instant: bool = False) -> Form:
        """-(div u, phi)"""
        phi = self.pressure.phi
        forms = [dot(self._u, grad(phi)) * self.pressure.dx, -self.through(None) * jump(phi) * self.pressure.dS]
        forms += [-self.through(i, is_instant=is_instant) * phi * part.ds for i, part in enumerate(self._sides)]
        return algebra.sum_of_forms(forms)

    def gradient(self, component: Component) -> Form:
        """-(dp / dx_i, phi), for the component i of the velocity."""
        p, phi, i = self.pressure.u, component.phi, self.velocity.index(component)
        p_hat = (1 - self._behind) * p("+") + self._behind * p("-")
        forms = [p * phi.dx(i) * component.dx, -p_hat * self._n[i]("+") * jump(phi) * component.dS]
        forms += [-p * self._n[i] * phi * part.ds for part in self._sides if not self._is_open(part)]
        return algebra.sum_of_forms(forms)

    def reconstructed(self, forces: Sequence[Form]) -> list[Form]:
        """A form for each component, with the reconstruction as the test function of its integrals (f, phi)."""
        pressure, integration, phi, n = self.pressure, self._integration, self.pressure.phi, self._n
        chosen = [[self._exact(part) for part in form.integrals() if self._is_force(part)] for form in forces]
        if not any(chosen):
            return list(forces)
        rule = {"quadrature_degree": max(self._rule(part) for some in chosen for part in some)}
        lifts = self._liftings
        moments = pressure.symbols.field(pressure.grid.space(0, lifts.ufl_shape[:1]), "moments")
        test = fd.TestFunction(moments.function_space())
        tested = [
            part.reconstruct(ufl.replace(part.integrand(), {phi: dot(test, lifts[:, i])}), metadata=rule)
            for i, some in enumerate(chosen)
            for part in some
        ]
        self.moments.append(Project(moments, integration.mass(moments, test), integration.finished(ufl.Form(tested))))
        # For a force that is a gradient, this is what the polynomials miss of its potential.
        potential, phi_hat = dot(moments, dot(lifts, n)), self._behind * phi("+") + (1 - self._behind) * phi("-")
        found = []
        for along, form, some in zip(n, forces, chosen, strict=True):
            others = [part for part in form.integrals() if not self._is_force(part)]
            forms = [ufl.Form([*others, *(part.reconstruct(metadata=rule) for part in some)])]
            forms += [(potential * along)(side) * (phi_hat - phi(side)) * pressure.dS for side in "+-"]
            forms += [-potential * along * phi * part.ds for part in self._sides if not self._is_open(part)]
            found.append(algebra.sum_of_forms(forms))
        return found

    def _is_force(self, integral: ufl.Integral) -> bool:
        """The reconstruction changes nothing for one that is the same everywhere."""
        integrand = algebra.expanded(integral.integrand())
        is_plain = integral.integral_type() == "cell" and not algebra.has_derivative_of(integrand, self.pressure.phi)
        return is_plain and (integral.subdomain_id() != "everywhere" or algebra.varies_in_space(integrand))

    def _exact(self, force: ufl.Integral) -> ufl.Integral:
        """Fixed data are integrated once, and closely. A rule that it names is for what is left."""
        if self._integration.fixed is not None:
            return force
        title = self.velocity[0].title("the force")
        return force.reconstruct(self.pressure.setting.resolution.with_exact_moments(title, force.integrand(), 1))

    def _rule(self, integral: ufl.Integral) -> int:
        integration, integrand = self._integration, integral.integrand()
        if integration.fixed is not None:
            return integration.fixed
        is_polynomial = algebra.polynomial_degree(integrand, integration.degree_of).is_exact
        rule = max(integral.metadata().get("quadrature_degree", 0), integration.needed(integrand))
        return min(rule + (1 if is_polynomial else _FURTHER_DEGREES), HIGHEST_RULE[integration.grid.dim])

    @functools.cached_property
    def _liftings(self) -> Expression:
        if not self.pressure.grid.is_affine:
            warn(
                "on cells that are curved, or no parallelograms, some of a force that is a gradient reaches the "
                "velocity. On straight triangles or tetrahedra none does.",
                FallbackWarning,
            )
        return liftings(self._integration)
