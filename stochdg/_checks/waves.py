"""Transport with its coefficients frozen, point by point: what a von Neumann analysis needs, and inflow."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from .._base.types import Expression
from .._ldg import fluxes
from .._ldg.boundaries import BoundaryPart
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule
from .._ufl import algebra
from .probe import Probe
from .singularities import felt_points

# From degree 1 on, a simplex is as stable as an interval with this much less outflow for its volume.
# The figures are the smallest found in the spectra of the true matrices, over degrees and directions.
_SIMPLEX_GAIN = {2: 1.4, 3: 1.7}
# The cell Peclet numbers up to which inflow through an open side is stable, on tensor cells and on simplices.
STABLE_INFLOW = {True: 16, False: 8}


class Waves(NamedTuple):
    """An entry for each kind of point of the mesh. All are rates, apart from the last two."""

    # The flow out of the cell, over its volume: c / h in 1D.
    outflow: np.ndarray
    # a / h^2 along the flow, and the part of it that gradient noise cancels.
    diffusion: np.ndarray
    roughening: np.ndarray
    decay: np.ndarray
    # 1 for an upwind flux, 0 for a central one and -1 for a downwind one.
    upwinding: np.ndarray
    # How long a wave stays in the domain.
    residence: np.ndarray

    def part(self, chosen: np.ndarray) -> Waves:
        return Waves(*(column[chosen] for column in self))


class OpenSide(NamedTuple):
    """A boundary through which the flow enters with no data, and the time in which that goes wrong."""

    name: str
    time: float
    part: BoundaryPart


def transport(degree: int, upwinding: float, angles: np.ndarray) -> np.ndarray:
    """-d/dx on periodic cells of unit length in the Legendre basis, for waves that turn by these angles in a cell."""
    order = np.arange(degree + 1)
    right = np.sqrt(2 * order + 1)
    left = right * (-1.0) ** order
    stiffness = np.where((order[:, None] > order) & ((order[:, None] - order) % 2 == 1), 2 * np.outer(right, right), 0)
    shift = np.exp(1j * angles)[..., None, None]
    flux = (1 + upwinding) / 2 * right + (1 - upwinding) / 2 * shift * left
    return stiffness - (right[:, None] - left[:, None] / shift) * flux


@functools.cache
def spectrum(degree: int, upwinding: float) -> np.ndarray:
    angles = np.concatenate([np.geomspace(1e-3, 0.1, 16), np.linspace(0.125, np.pi, 48)])
    return np.linalg.eigvals(transport(degree, upwinding, angles)).ravel()


def waves_of(probe: Probe) -> Waves:
    """Collective."""
    component = probe.component
    grid, options, dim = component.grid, component.options, component.grid.dim
    source, broken = probe.source_and_broken_gradient
    # The flux, and the source through the LDG gradient and through the broken one, each carry u along.
    velocities = [probe.velocity, -algebra.partial(source, component.v), -algebra.partial(source, broken)]
    if all(map(algebra.is_zero, velocities)):
        return Waves(*np.zeros((len(Waves._fields), 0)))
    source_upwinding = 0.0 if options.source_gradient == "centred" else 2 * options.theta - 1
    lengths = _open_lengths(probe, sum(velocities))
    parts = [*velocities, component.own_diffusion, probe.roughening]
    parts += [_flux_upwinding(probe), -algebra.partial(source, component.u)]
    where = felt_points(probe, velocities=velocities)

    def rows() -> Iterator[np.ndarray]:
        for patch, (flow, carried, loose, matrix, cancelled, upwinding, decay) in probe.samples(parts, where):
            normals = scaled_normals(patch, options.degree)
            outflows = [np.einsum("cqd,cfd->cqf", velocity, normals).clip(0) for velocity in (flow, carried, loose)]
            is_behind = (normals @ fluxes.DIRECTIONS[0][:dim] > 0)[:, None]
            by_flux, ahead, back = (
                outflows[0].sum(2),
                (outflows[1] * is_behind).sum(2),
                (outflows[1] * ~is_behind).sum(2),
            )
            unhelped = outflows[2].sum(2)
            total = by_flux + ahead + back + unhelped
            damped = upwinding * by_flux + source_upwinding * (ahead - back) - unhelped
            against = (back if source_upwinding > 0 else ahead) + unhelped
            slowness = [sum(_norm_against(m, v) for v in (flow, carried, loose)) for m in (matrix, matrix - cancelled)]
            diffusion, left = (total / one for one in slowness)
            crossings = np.where(np.isfinite(lengths), lengths / abs(flow + carried + loose), np.inf).min(axis=2)
            common = [diffusion**2, (diffusion**2 - left**2).clip(0), decay.clip(0)]
            yield _distinct([total, *common, damped / total, crossings])
            if dim > 1 and against.any():
                # A wave along the one direction in which the gradient looks downwind gets no help from the others.
                share, worst = (against / total) ** 2, -np.where(unhelped > 0, 1, abs(source_upwinding))
                yield _distinct([against, share * common[0], share * common[1], common[2], worst, crossings])

    with np.errstate(all="ignore"):
        local = _distinct(list(np.concatenate(list(rows())).T))
        return Waves(*_distinct(list(np.concatenate(grid.comm.allgather(local)).T)).T)


def _flux_upwinding(probe: Probe) -> Expression:
    """Of the user's own numerical flux, along the flow."""
    component, velocity = probe.component, probe.velocity
    if (given := probe.ldg.convection.numerical_fluxes.get(component)) is None or algebra.is_zero(velocity):
        return ufl.as_ufl(1.0)
    other = probe.ldg.convection.beyond[component.u]
    speed = ufl.sqrt(ufl.dot(velocity, velocity))
    dissipation = algebra.partial(given, component.u) - algebra.partial(given, other)
    along = ufl.replace(dissipation, {component.n: velocity / speed, other: component.u})
    return ufl.as_ufl(1.0) if algebra.needs_facets(along) else along / speed


def _open_lengths(probe: Probe, velocity: Expression) -> np.ndarray:
    """The domain's extent along the axes in which the flow never turns back, and infinity along the others."""
    grid = probe.component.grid
    signs = np.zeros((2, grid.dim), dtype=int)
    for _, (values,) in [] if grid.may_be_periodic else probe.samples([velocity]):
        signs |= [(values > 0).any(axis=(0, 1)), (values < 0).any(axis=(0, 1))]
    return np.where(grid.reduce(signs, MPI.MAX).sum(axis=0) == 1, grid.upper - grid.lower, np.inf)


def scaled_normals(patch: Patch, degree: int) -> np.ndarray:
    """Each facet's outward normal times its area over the cell's volume, as (cells, facets, dim)."""
    grid = patch.grid
    slopes = Patch.on_cells(grid, cell_rule(grid.cell, 0), patch.cells[:, 0]).inverse_jacobian()[:, 0]
    if grid.cell.is_tensor:
        normals = np.concatenate([slopes, -slopes], axis=1)
    else:
        normals = grid.dim * np.concatenate([slopes.sum(axis=1, keepdims=True), -slopes], axis=1)
        normals = normals / (_SIMPLEX_GAIN[grid.dim] if degree else 1)
    return np.broadcast_to(normals, (patch.size, *normals.shape[1:]))


def _norm_against(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """sqrt(c . A^-1 c), which is infinite if nothing diffuses along some direction in which c points."""
    if not vectors.any():
        return np.zeros(vectors.shape[:-1])
    if (matrices == matrices[:1, :1]).all():
        matrices = matrices[:1, :1]
    size = np.nan_to_num(abs(matrices).max(axis=(-1, -2), keepdims=True))
    regular = np.nan_to_num(matrices / size) + 3e-13 * np.eye(vectors.shape[-1])
    squares = np.einsum("...i,...ij,...j->...", vectors, np.linalg.inv(regular), vectors) / size[..., 0, 0]
    return np.where(vectors.any(axis=-1), np.where(squares > 0, np.sqrt(squares), np.inf), 0)


def _distinct(columns: list[Any]) -> np.ndarray:
    """Of the points that are alike to within 5 %, the one with the largest outflow, as a row."""
    rows = np.stack([np.ravel(column) for column in np.broadcast_arrays(*columns)], axis=1)
    rows = rows[(rows[:, 0] > 0) & np.isfinite(rows[:, :5]).all(axis=1)]
    rows[:, 4] = np.round(20 * rows[:, 4].clip(-1, 50)) / 20
    if not len(rows):
        return rows
    relative = [rows[:, 0] / rows[:, 0].max(), *(rows[:, 1:4].T / rows[:, 0]), rows[:, 5] * rows[:, 0]]
    keys = np.zeros(len(rows), dtype=np.uint64)
    for column in [np.exp(rows[:, 4]), *relative]:
        keys = keys * np.uint64(1021) + np.rint(20 * np.log(np.clip(column, 1e-6, 1e16)) + 280).astype(np.uint64)
    order = np.lexsort((rows[:, 1], -rows[:, 0], keys))
    return rows[order[np.unique(keys[order], return_index=True)[1]]]


def unstable_inflow(probe: Probe) -> OpenSide | None:
    """A boundary that lets the flow in without saying what it brings.

    The polynomial of the first cell is then continued outwards, which only enough diffusion keeps stable.
    """
    component, n, degree = probe.component, probe.component.n, probe.component.options.degree
    peclet = STABLE_INFLOW[component.grid.cell.is_tensor]
    carried = -algebra.partial(probe.source_and_broken_gradient[0], component.v)
    for part in component.boundary if degree else ():
        is_open = part.outside is None and not part.is_wall
        velocity = (probe.velocity if is_open else 0 * carried) + (carried if part.value is None else 0 * carried)
        if algebra.is_zero(velocity):
            continue
        held = -algebra.partial(algebra.differentiable(part.diffusive_flux), component.u)
        width = ufl.CellVolume(component.grid.mesh) / ufl.FacetArea(component.grid.mesh)
        parts = [-ufl.dot(velocity, n), ufl.dot(n, ufl.dot(component.own_diffusion, n)), held, width]
        rates = []
        for patch in part.patches(component.grid):
            for _, (inflow, diffusion, robin, h) in probe.samples(parts, patch, [component.coefficients.initial]):
                is_unstable = (inflow * h > peclet * diffusion) & (inflow > 2 * robin)
                rates.append([np.where(is_unstable, inflow / h, 0).max(initial=0)])
        (rate,) = probe.largest(rates, 1)
        if rate > 0:
            return OpenSide(part.where, float(1 / (rate * (degree + 1))), part)
    return None
