"""Raviart-Thomas functions that carry a flux through one facet of a cell, and through no other."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from scipy import linalg

from .._base.types import Field
from .._mesh import internals
from .._mesh.cells import Basis
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule, facet_rule
from .integration import Integration


def liftings(integration: Integration) -> Field:
    """A matrix field of degree r + 1, whose rows are such functions, times the root of the cell's volume.

    On each facet, the normal parts of its own rows are an orthonormal basis of the polynomials of degree r. A row's
    divergence has degree r, and it is orthogonal to the gradients of that degree. All this is exact on affine cells.
    """
    grid = integration.grid
    basis = grid.basis(grid.space(integration.degree + 1))
    reference, conormals = _on_reference_cell(grid, grid.basis(grid.space(integration.degree)), basis)
    patch, space = Patch.on_cells(grid, basis.node_points), grid.space(basis.degree, (reference.shape[1], grid.dim))
    stretches = np.linalg.norm(conormals @ patch.inverse_jacobian(), axis=-1)
    scales = np.sqrt(stretches / patch.density[..., None] * integration.cell_volumes[:, None, None])
    values = np.empty((patch.size * basis.size, *reference.shape[1:]))
    values[patch.nodes(space)] = scales[..., None] * (reference @ patch.jacobian().swapaxes(-1, -2))
    internals.assign(function := fd.Function(space), values)
    function.is_internal = True
    return function


def _on_reference_cell(grid: Grid, low: Basis, high: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The values (nodes, functions, dim); and for each function, its facet's normal times that facet's measure."""
    cell, axes = grid.cell, np.eye(grid.dim, dtype=int)
    inside, on_facet = cell_rule(cell, 2 * high.degree), facet_rule(cell, 2 * high.degree)
    points, weights = inside.coordinates, inside.weights
    table = low.table(points)
    divergence = np.stack([high.table(points, tuple(axis)) for axis in axes], axis=2).reshape(len(points), -1)
    conditions = [divergence - table @ np.linalg.solve(table.T * weights @ table, table.T * weights @ divergence)]
    conditions += [np.kron(low.table(points, tuple(axis)).T * weights @ high.table(points), axis) for axis in axes]
    without_data, traces, conormals = sum(map(len, conditions)), [], []
    for facet in range(len(cell.facets)):
        frame = grid.first_facets.tolist().index(facet)
        points, edges = (cell.seen_from(frame, x) for x in (on_facet.coordinates, np.vstack([0 * axes[0], axes])))
        conormal = -np.linalg.inv((edges[1:] - edges[0]).T)[cell.facet_axis]
        conditions.append(np.kron(high.table(points), conormal))
        roots = np.sqrt(on_facet.weights)[:, None]
        traces.append(linalg.orth(roots * low.table(points), rcond=1e-10) / roots)
        conormals += [conormal] * traces[-1].shape[1]
    data = np.pad(linalg.block_diag(*traces), [(without_data, 0), (0, 0)])
    values = np.linalg.lstsq(np.vstack(conditions), data, rcond=None)[0]
    values[abs(values) < 1e-13 * abs(values).max()] = 0
    return values.reshape(high.size, grid.dim, -1).swapaxes(1, 2), np.array(conormals)
