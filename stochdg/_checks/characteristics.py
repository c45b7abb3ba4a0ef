"""What the Lax-Friedrichs flux of a system cannot take: waves from an open side, and materials that jump."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from .._base.types import Expression
from .._compiler.numeric import Sampler
from .._ldg import fluxes
from .._ldg.boundaries import BoundaryPart
from .._ldg.convection import Family
from .._ldg.discretisation import LDG
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule
from .._ufl import algebra
from .._ufl.inputs import depends_on
from .waves import STABLE_INFLOW, OpenSide

# In this many of their own times, the growing waves of an open side rise out of the rounding errors.
_FROM_ROUNDING = 100


def open_inflow(ldg: LDG) -> OpenSide | None:
    """The side at which a wave that enters with no data goes wrong first, once it is disturbed. Collective."""
    grid, n, convection, found = ldg.grid, ldg.symbols.n, ldg.convection, []
    width = ufl.CellVolume(grid.mesh) / ufl.FacetArea(grid.mesh)
    for family in (one for one in convection.families if ldg.options.degree and not one[0].is_constraint):
        for index, part in enumerate(family[0].boundary):
            if not _is_open(ldg, family, index):
                continue
            rows = [[ufl.dot(convection.velocity(a, b), n) for b in family] for a in family]
            rows += [[ufl.dot(n, ufl.dot(one.own_diffusion, n)) for one in family], [width] * len(family)]
            fastest, values = _fastest(ldg, family), np.nan_to_num(_on(ldg, part, ufl.as_matrix(rows)))
            speeds, h = np.linalg.eigvals(values[:, :-2]).real, values[:, -1, 0]
            inflow, outflow = -speeds.min(axis=1), speeds.max(axis=1)
            is_held = inflow * h <= STABLE_INFLOW[grid.cell.is_tensor] * values[:, -2].min(axis=1)
            # A velocity that the run itself works out is along a wall only to within its error.
            is_unstable = ~is_held & (inflow >= 0.1 * fastest)
            if grid.comm.allreduce(bool(is_unstable.any())):
                times = (h / (ldg.options.degree + 1))[is_unstable] / inflow[is_unstable]
                distances = _distances_from_waves(ldg, family, part)[is_unstable]
                # A shock outruns the waves ahead of it. In 1D nothing comes up against a supersonic inflow.
                can_arrive = (outflow[is_unstable] > 0) | (grid.dim > 1) | (distances == 0)
                arriving = np.maximum(outflow, np.maximum(fastest, inflow) / 2)[is_unstable]
                calm = np.where(can_arrive, distances / arriving, np.inf)
                calm = calm if grid.cell.is_tensor or grid.dim == 1 else np.minimum(calm, _FROM_ROUNDING * times)
                time = grid.comm.allreduce((calm + times).min(initial=np.inf), op=MPI.MIN)
                found.append(OpenSide(f"{part.where} of {family[0].unknown.name!r}", time, part))
    return min(found, key=lambda side: side.time, default=None)


def delayed(ldg: LDG, side: OpenSide | None) -> OpenSide | None:
    """A scalar equation's open side, with the time for which nothing disturbs it. Collective."""
    if side is None or not _keeps_uniform_states(ldg, tuple(ldg.components)) or (later := open_inflow(ldg)) is None:
        return side
    return side._replace(time=max(side.time, later.time))


def _is_open(ldg: LDG, family: Family, index: int) -> bool:
    return not ldg.convection.outside(family, index)[0] and not any(one.boundary[index].is_wall for one in family)


def _on(ldg: LDG, part: BoundaryPart, expression: Expression) -> np.ndarray:
    """An array (this rank's points of the part, *shape)."""
    samplers = [Sampler(ldg.grid, ldg.cell_by_cell(expression), patch) for patch in part.patches(ldg.grid)]
    return np.concatenate([sampler.values().reshape(-1, *expression.ufl_shape) for sampler in samplers])


def _keeps_uniform_states(ldg: LDG, family: Family) -> bool:
    """Whether it is a conservation law whose fluxes hold neither x nor t."""
    uniform = dict.fromkeys((one.u for one in [*family, *ldg.convection.closures]), fd.Constant(1.0))
    for terms in (one.coefficients for one in family):
        flux, further = ufl.replace(terms.flux, uniform), [terms.source, terms.implicit_source, terms.dispersion]
        if algebra.varies_in_space(flux) or depends_on(flux, [ldg.symbols.t, *ldg.symbols.history()]):
            return False
        has_forms = not (terms.drift_form.empty() and terms.implicit_form.empty())
        if has_forms or terms.noise or terms.diffusions or not all(map(algebra.is_zero, further)):
            return False
    return True


def _distances_from_waves(ldg: LDG, family: Family, part: BoundaryPart) -> np.ndarray:
    """From its points to the box around all places where the fields vary, and around the sides with a condition."""
    grid, x, fields = ldg.grid, ldg.symbols.x, [one.u for one in family]
    side = _on(ldg, part, x)
    if not _keeps_uniform_states(ldg, family):
        return np.zeros(len(side))
    facets = Patch.of_integral(grid, "interior_facet", "everywhere", 2, disjoint=True)
    differences = [abs(ufl.jump(u)) + ufl.avg(ufl.CellDiameter(grid.mesh) * ufl.sqrt(ufl.grad(u) ** 2)) for u in fields]
    row = ufl.as_vector([*x("+"), *differences, *(abs(u("+")) for u in fields)])
    places, changes, sizes = np.split(
        Sampler(grid, row, facets).values().reshape(-1, len(row)), [grid.dim, grid.dim + len(fields)], axis=1
    )
    sources = [places[(changes > 1e-9 * grid.reduce(sizes.max(axis=0, initial=0), MPI.MAX)).any(axis=1)]]
    sources += [_on(ldg, other, x) for i, other in enumerate(family[0].boundary) if not _is_open(ldg, family, i)]
    lower = grid.reduce(np.concatenate(sources).min(axis=0, initial=np.inf), MPI.MIN)
    upper = grid.reduce(np.concatenate(sources).max(axis=0, initial=-np.inf), MPI.MAX)
    # The facets next to a side speak for its cells.
    cell = _on(ldg, part, ufl.CellDiameter(grid.mesh)) * (1 + 1e-9)
    return (np.linalg.norm(np.maximum(lower - side, side - upper).clip(0), axis=1) - cell).clip(0)


def _fastest(ldg: LDG, family: Family) -> float:
    grid = ldg.grid
    speeds = ufl.as_vector([ldg.convection.speed(family, ufl.as_vector(axis)) for axis in np.eye(grid.dim)])
    values = Sampler(grid, ldg.cell_by_cell(speeds), cell_rule(grid.cell, 0)).values()
    return float(grid.comm.allreduce(np.nanmax(values, initial=0), op=MPI.MAX))


def with_jumping_flux(ldg: LDG) -> str | None:
    """A field of a family whose flux differs across a facet even at one state. Collective."""
    grid, solution = ldg.grid, ldg.symbols.solution
    for family in (one for one in ldg.convection.families if len(one) > 1):
        for one in family:
            if one not in ldg.convection.numerical_fluxes and fluxes.can_jump(one.coefficients.flux, solution):
                jacobian = ufl.as_vector([ufl.dot(ldg.convection.velocity(one, b), one.n) for b in family])
                slopes, state = one.on_facets(ldg.cell_by_cell(jacobian)), {b.u: ufl.avg(b.u) for b in ldg.components}
                if not any(algebra.has_derivative_of(slopes, b.u) for b in ldg.components):
                    facets = Patch.of_integral(grid, "interior_facet", "everywhere", 0, disjoint=True)
                    sides = ufl.as_tensor([fluxes.trace(slopes, side, state) for side in "+-"])
                    plus, minus = np.moveaxis(Sampler(grid, sides, facets).values(), 2, 0)
                    if grid.comm.allreduce(bool((abs(plus + minus) > 0.25 * np.maximum(abs(plus), abs(minus))).any())):
                        return one.unknown.name
    return None
