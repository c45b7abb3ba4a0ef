"""The initial value: by default, a Gauss-Radau projection on Cartesian meshes, and the L2 projection elsewhere."""

from __future__ import annotations

import functools

import numpy as np

from .._base.types import Expression
from .._compiler.numeric import Sampler
from .._compiler.point_values import WeightedSum
from .._mesh.cells import Basis, Points
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule, gauss_line
from .integration import Integration
from .resolution import Resolution

PROJECTIONS = ("l2", "radau-", "radau+")


class InitialValue:
    def __init__(
        self, expression: Expression, integration: Integration, resolution: Resolution, projection: str | None
    ) -> None:
        grid = self._grid = integration.grid
        self._is_radau = projection != "l2" if projection else grid.is_cartesian
        if self._is_radau and not grid.is_cartesian:
            raise ValueError(
                f"projection={projection!r} needs intervals, or rectangles or boxes along the axes. "
                'On this mesh, use "l2".'
            )
        space = grid.space(integration.degree)
        self._basis, self._nodes = grid.basis(space), grid.nodes(space)
        # This is done once, so it can afford many points.
        degree = max(
            integration.needed(expression, integration.degree), integration.degree_for(2 * integration.degree + 9)
        )
        # At degree 0 the Gauss-Radau projection is one value, which resolves less than any rule.
        expression = resolution.initial(expression, degree if integration.degree or projection == "l2" else 5)
        if self._is_radau:
            # The end is approached from inside, which matters for data that jump there.
            inset = grid.rounding / grid.thinnest
            line, self._line_projection = gauss_radau(
                self._basis, degree, inset if projection == "radau+" else 1 - inset
            )
            points = Points.product([line] * grid.dim)
        else:
            points = cell_rule(grid.cell, degree)
        self._sampler = Sampler(grid, expression, points, keeps_moments=degree)

    def values(self) -> np.ndarray:
        """At the local nodes, for the present values of the expression's symbols. Collective."""
        values = np.empty(self._nodes.size)
        for patch, samples in self._sampler.chunks():
            with np.errstate(invalid="ignore", over="ignore"):
                project = self._gauss_radau if self._is_radau else self._least_squares
                values[self._nodes[patch.cells[:, 0]]] = project(patch, samples)
        return values

    def sums(self) -> list[WeightedSum]:
        """The same, point by point."""
        patch = self._sampler.patch
        if self._is_radau:
            weights = functools.reduce(np.kron, [self._line_projection] * self._grid.dim)[None]
        else:
            table, weighted = self._tables(patch)
            weights = np.linalg.inv(weighted @ table) @ weighted
        return [WeightedSum(self._sampler.expression, patch, self._nodes, weights)]

    def _gauss_radau(self, patch: Patch, samples: np.ndarray) -> np.ndarray:
        values = samples.reshape(patch.size, *[self._line_projection.shape[1]] * self._grid.dim)
        for _ in range(self._grid.dim):
            values = np.tensordot(values, self._line_projection, axes=(1, 1))
        return values.reshape(patch.size, self._basis.size)

    def _least_squares(self, patch: Patch, samples: np.ndarray) -> np.ndarray:
        table, weighted = self._tables(patch)
        return (np.linalg.inv(weighted @ table) @ (weighted @ samples[:, :, None]))[:, :, 0]

    def _tables(self, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        """The basis at the points, and its transpose times their weights."""
        table = self._basis.table(patch.points.coordinates)
        density = np.ones((1, 1)) if self._grid.is_affine else patch.density
        if self._grid.radial_power:
            density = density * self._grid.weight(patch.positions()[..., 0])
        return table, table.T * (density * patch.points.weights)[:, None, :]


def gauss_radau(basis: Basis, quadrature_degree: int, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Points of the unit interval, and the matrix from samples there to nodal values.

    The projection keeps the moments up to degree r - 1 and the value at the `end`.
    """
    gauss, weights = gauss_line(quadrature_degree)
    points = np.append(gauss, end)
    conditions = np.zeros((basis.degree + 1, len(points)))
    conditions[:, :-1] = np.polynomial.legendre.legvander(2 * gauss - 1, basis.degree).T * weights
    conditions[-1] = np.eye(len(points))[-1]
    return points, np.linalg.solve(conditions @ basis.line_table(points), conditions)
