"""One number from a whole field."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from .._base.types import Expression, Form
from .._compiler.numeric import Sampler, integrate
from .._compiler.point_values import WeightedSum
from .._mesh.cells import Points
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._mesh.scattered import anywhere


class Reduction(NamedTuple):
    """A finished functional; or a scalar's largest value at some `Points` of all cells, or its sum on a `Patch`."""

    operand: Form | Expression
    where: Points | Patch | None = None

    @classmethod
    def of_observable(cls, observable: Form | Expression, grid: Grid) -> Reduction:
        """A functional, or a scalar that does not vary in space."""
        return cls(observable, None if isinstance(observable, ufl.Form) else anywhere(grid))

    @property
    def is_sum(self) -> bool:
        return not isinstance(self.where, Points)

    def sums(self, grid: Grid) -> list[WeightedSum]:
        """The same, point by point."""

        def on(scalar: Expression, patch: Patch, weights: np.ndarray | None) -> WeightedSum:
            return WeightedSum(scalar, patch, np.zeros((patch.size, 1), dtype=int), weights)

        if isinstance(self.where, Points):
            return [on(self.operand, Patch.on_cells(grid, self.where, np.arange(grid.owned)), None)]
        if isinstance(self.where, Patch):
            return [on(self.operand, self.where, np.ones((1, 1, len(self.where.points))))]
        found = []
        for part in self.operand.integrals():
            rule = part.metadata()["quadrature_degree"]
            patch = Patch.of_integral(grid, part.integral_type(), part.subdomain_id(), rule, disjoint=True)
            found.append(on(part.integrand(), patch, patch.weights()[:, None]))
        return found

    def sampled(self, grid: Grid) -> float:
        """From the values that its symbols hold in Firedrake. Collective."""
        if self.where is None:
            return integrate(grid, self.operand)
        values = Sampler(grid, self.operand, self.where, np.arange(grid.owned)).values()
        if isinstance(self.where, Patch):
            return float(grid.comm.allreduce(values.sum()))
        return float(grid.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX))
