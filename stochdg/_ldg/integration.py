"""Give every integral its quadrature degree, so that both engines use the same points."""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from .._base.types import Expression, Field, Form
from .._compiler.numeric import integrate
from .._mesh import internals
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._mesh.quadrature import HIGHEST_RULE, cell_rule, require_affordable
from .._ufl.algebra import polynomial_degree, sum_of_forms
from .._ufl.inputs import depends_on


class Integration:
    """`fixed` is the user's `quadrature_degree`; `degree` is that of the solution."""

    def __init__(self, grid: Grid, degree: int, fixed: int | None) -> None:
        require_affordable("quadrature_degree", fixed or 0, grid.mesh)
        self.grid, self.degree, self.fixed = grid, degree, fixed
        self.dx, self.dS, self.ds = (ufl.Measure(name, domain=grid.mesh) for name in ("dx", "dS", "ds"))
        self._map_degree = grid.basis(grid.coordinate_space).degree
        bent = grid.dim * self._map_degree - (1 if grid.cell.is_tensor else grid.dim)
        self.weight_degree = grid.radial_power * self._map_degree
        self._jacobian_degree = (0 if grid.is_affine else bent) + self.weight_degree

    def polynomial(self, integrand: Expression) -> int:
        """The degree of a polynomial. Other functions get a bounded one, since estimates grow without limit."""
        estimate = polynomial_degree(integrand, self.degree_of)
        is_affordable = estimate.is_exact and estimate.value <= HIGHEST_RULE[self.grid.dim]
        return estimate.value if is_affordable else min(estimate.value, max(4 * self.degree + 2, 2 * self.degree + 4))

    def needed(self, integrand: Expression, unseen: int = 0) -> int:
        """The rule for an integrand; `unseen` is the degree of a further factor."""
        return self.degree_for(self.polynomial(integrand) + unseen)

    def degree_for(self, polynomial: int) -> int:
        """The rule for an integrand of this degree."""
        return polynomial + self._jacobian_degree if self.fixed is None else self.fixed

    def degree_of(self, terminal: Expression) -> int:
        if isinstance(terminal, classes.FormArgument):
            return internals.highest_degree(terminal.ufl_element())
        return self._map_degree if isinstance(terminal, classes.SpatialCoordinate) else 0

    def finished(self, *forms: Form, default: int | None = None, shared_with: Form | None = None) -> Form:
        """The sum of the forms, with their rules, and with the weight of the mesh's coordinates."""
        form, weight = self.with_rules(*forms, default=default, shared_with=shared_with), self._weight
        if weight is None:
            return form
        parts = [
            (part, weight("+") if part.integral_type() == "interior_facet" else weight) for part in form.integrals()
        ]
        return ufl.Form(
            [
                part if depends_on(part.integrand(), [weight]) else part.reconstruct(w * part.integrand())
                for part, w in parts
            ]
        )

    @functools.cached_property
    def _weight(self) -> Field | None:
        """As a Function that nothing else holds, which shows whether an integral has it already."""
        if not self.grid.radial_power:
            return None
        space = self.grid.space(self.weight_degree)
        patch, values = (
            Patch.on_cells(self.grid, self.grid.basis(space).node_points),
            np.empty(self.grid.nodes(space).size),
        )
        values[patch.nodes(space)] = self.grid.weight(patch.positions()[..., 0])
        internals.assign(function := fd.Function(space), values)
        function.is_internal = True
        return function

    def with_rules(self, *forms: Form, default: int | None = None, shared_with: Form | None = None) -> Form:
        """The sum of the forms. Integrals over one set that name no degree share one, and so one kernel.

        With `shared_with`, the degrees are those that the forms would get in a sum with that one.
        """
        integrals = sum_of_forms(forms).integrals()
        shared: dict[Any, int] = defaultdict(int)
        for integral in [*integrals, *(() if shared_with is None else shared_with.integrals())]:
            if "quadrature_degree" not in integral.metadata():
                key = integral.integral_type(), integral.subdomain_id()
                needed = self.needed(integral.integrand()) if default is None else self.degree_for(default)
                shared[key] = max(shared[key], needed)
        return ufl.Form(
            [
                part.reconstruct(
                    metadata={"quadrature_degree": shared[part.integral_type(), part.subdomain_id()], **part.metadata()}
                )
                for part in integrals
            ]
        )

    def mass(self, function: Field, test: Expression) -> Form:
        """(function, test)"""
        return self.finished(ufl.inner(function, test) * self.dx)

    @functools.cached_property
    def inverse_width(self) -> Field:
        """1/h on each cell, where h = volume / diameter^(dim - 1) is its thinnest width."""
        function = self.grid.cellwise(self.grid.diameters ** (self.grid.dim - 1) / self.cell_volumes)
        function.is_internal = True
        return function

    @functools.cached_property
    def cell_volumes(self) -> np.ndarray:
        return Patch.on_cells(self.grid, cell_rule(self.grid.cell, 0)).cell_volume()[:, 0]

    @functools.cached_property
    def volume(self) -> float:
        """With the weight of the coordinates. Collective."""
        return integrate(self.grid, self.finished(1 * self.dx)) if self.weight_degree else self.mesh_volume

    @functools.cached_property
    def mesh_volume(self) -> float:
        """Without it. Collective."""
        return float(self.grid.comm.allreduce(self.cell_volumes[: self.grid.owned].sum()))
