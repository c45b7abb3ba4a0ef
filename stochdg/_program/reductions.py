"""One number from a whole field."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from .._base.types import Expression, Form
from .._compiler.numeric import Sampler, integrate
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

    def sampled(self, grid: Grid) -> float:
        """From the values that its symbols hold in Firedrake. Collective."""
        if self.where is None:
            return integrate(grid, self.operand)
        values = Sampler(grid, self.operand, self.where, np.arange(grid.owned)).values()
        if isinstance(self.where, Patch):
            return float(grid.comm.allreduce(values.sum()))
        return float(grid.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX))
