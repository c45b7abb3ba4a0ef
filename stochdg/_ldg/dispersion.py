"""The term -b . grad(laplace u), as div w with w = -b . grad v.

The trace of v is the downwind one, which makes the term dissipate energy for any direction of b. In 1D this is the
scheme of Yan and Shu (A local discontinuous Galerkin method for KdV type equations, 2002).
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
import ufl
from mpi4py import MPI
from ufl import dot, grad

from .._base.types import Form
from .._compiler.numeric import Sampler
from .._ufl import algebra
from . import fluxes
from .boundaries import BoundaryPart
from .phases import Phases

if TYPE_CHECKING:
    from .forms import Component


def forms(component: Component) -> tuple[Form, Form]:
    """Its part of (w, z); and what is left of the term if b varies in space, tested with phi. Collective."""
    b, v, z, n, dim = component.coefficients.dispersion, component.v, component.z, component.n, component.grid.dim
    for part in component.boundary:
        component.setting.decisions.decide(functools.partial(_require_conditions, component, part), b)
    if algebra.is_zero(b):
        return ufl.Form([]), ufl.Form([])
    outflow, slopes = ufl.max_value(dot(b, n), 0), algebra.gradient(b, dim)
    terms = [dot(dot(slopes, v) - dot(grad(v), b), z) * component.dx]
    for here, there in ("+-", "-+"):
        terms.append(fluxes.trace(outflow, here, {}) * dot(v(here) - v(there), z(here)) * component.dS)
    for part in component.boundary:
        if part.slope is not None:
            along = algebra.gradient(part.value, dim)
            v_hat = along + (part.slope - dot(along, n)) * n
            terms.append(outflow * dot(v - v_hat, z) * part.ds)
    remainder = -dot(v, algebra.gradient(ufl.tr(slopes), dim)) * component.phi * component.dx
    return component.resolved("dispersion", *terms), algebra.sum_of_forms([remainder])


def _require_conditions(component: Component, part: BoundaryPart) -> None:
    """A third derivative needs the value wherever b crosses the boundary, and the slope too where it points out."""
    b, symbols, grid = component.coefficients.dispersion, component.symbols, component.grid
    found = [np.zeros(3)]
    for patch in [] if algebra.is_zero(b) else part.patches(grid):
        sampler = Sampler(grid, ufl.as_vector([dot(b, component.n), -dot(b, component.n), ufl.sqrt(dot(b, b))]), patch)
        for _ in Phases(symbols, dot(b, component.n), patch).visit(component.setting.decisions.end_time):
            found.append(sampler.values().max(axis=(0, 1), initial=0))
    *crossing, size = grid.reduce(np.max(found, axis=0), MPI.MAX)
    leaves, enters = (normal > 1e-9 * size for normal in crossing)
    if part.slope is not None and not leaves:
        raise ValueError(
            f"{component.title('boundary')} gives {part.where} two conditions. It takes one, since no dispersion b "
            "points out there."
        )
    if (leaves and part.slope is None) or (enters and part.value is None):
        wanted = "two conditions, [sd.Dirichlet(value), sd.Neumann(slope)]" if leaves else "sd.Dirichlet(value)"
        raise ValueError(
            f"{component.title('dispersion')} points {'out' if leaves else 'in'} at {part.where}, which needs {wanted}."
        )
