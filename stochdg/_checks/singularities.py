"""Where to sample a rate that may be unbounded, as 1 / r is on an axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from mpi4py import MPI

from .._base.types import Expression
from .._compiler.numeric import Sampler
from .._ldg.axes import may_be_singular
from .._mesh.cells import Points
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule
from .._ufl import algebra
from .probe import Probe


def felt_points(probe: Probe, *, velocities: Sequence[Expression] = (), rates: Sequence[Expression] = ()) -> Patch:
    """The probe's points, or points further inside the cells if these terms are far smaller there. Collective.

    A rate acts as it is at the points of quadrature. A velocity acts on a gradient, and so as it is at the smallest
    distance that the degree resolves.
    """
    grid, degree, cells = probe.ldg.grid, probe.ldg.options.degree, np.arange(probe.ldg.grid.owned)
    outer = Patch.on_cells(grid, probe.points, cells)
    if any(map(may_be_singular, rates)):
        rule = cell_rule(grid.cell, probe.ldg.integration.degree_for(2 * degree + 4))
        if _is_far_smaller(probe, rates, inner := Patch.on_cells(grid, rule, cells), outer):
            return inner
    if any(map(may_be_singular, velocities)):
        # This share of a cell gives the longest stable steps of the radial heat equation in two to four dimensions.
        margin, centre = min(3 / ((degree + 1) * (degree + 2)), 0.5), grid.cell.vertices.mean(axis=0)
        shrunk = Points(centre + (probe.points.coordinates - centre) * (1 - 2 * margin), probe.points.weights)
        if _is_far_smaller(probe, velocities, inner := Patch.on_cells(grid, shrunk, cells), outer):
            return inner
    return outer


def _is_far_smaller(probe: Probe, terms: Sequence[Expression], inner: Patch, outer: Patch) -> bool:
    grid, entries = probe.ldg.grid, [term[i] for term in map(ufl.as_ufl, terms) for i in np.ndindex(term.ufl_shape)]
    joined = probe.ldg.cell_by_cell(algebra.expanded(ufl.as_vector(entries)))
    near, far = (
        grid.reduce(np.nan_to_num(abs(Sampler(grid, joined, patch).values())).max(axis=(0, 1), initial=0), MPI.MAX)
        for patch in (outer, inner)
    )
    return bool(((near > 3 * far) & (far > 0)).any())
