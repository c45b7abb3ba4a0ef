"""Terms that are unbounded along a facet, as u_r / r is on an axis."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.types import Expression
from .._compiler.numeric import Sampler
from .._mesh.cells import Points
from .._ufl import algebra
from .._ufl.inputs import depends_on, terminals
from .symbols import Symbols


def has_axis(integrand: Expression, symbols: Symbols) -> bool:
    """Whether a factor of the solution has no integral across some facet. Collective.

    The solution makes up for such a factor by vanishing there, so a finer rule would only make the term stiffer.
    """
    if not depends_on(integrand, symbols.solution) or not may_be_singular(integrand):
        return False
    grid, cell = symbols.integration.grid, symbols.integration.grid.cell
    held = [*symbols.solution, *(ufl.grad(one.u) for one in symbols.unknowns)]
    made_up = {one: fd.Constant(np.full(one.ufl_shape, 0.7)) for one in held}
    factor, centre = ufl.replace(algebra.with_test_as_one(integrand), made_up), cell.vertices.mean(axis=0)
    middles = cell.vertices[cell.facets].mean(axis=1)

    def largest(distance: float) -> float:
        points = Points(middles + distance * (centre - middles), np.ones(len(middles)))
        values = abs(Sampler(grid, factor, points, np.arange(grid.owned)).values())
        return grid.comm.allreduce(np.nanmax(values, initial=0), op=MPI.MAX)

    return largest(1e-9) > 500 * largest(1e-6) > 0


def may_be_singular(term: Expression) -> bool:
    """Whether it divides by something that holds x, or takes its tangent."""
    for node in unique_post_traversal(ufl.as_ufl(term)):
        operands = node.ufl_operands
        is_inverse = (
            isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue) and operands[1].value() < 0
        )
        divisors = (
            operands[1:]
            if isinstance(node, classes.Division)
            else operands[:1]
            if is_inverse or isinstance(node, classes.Tan)
            else ()
        )
        if any(isinstance(part, classes.SpatialCoordinate) for part in terminals(*divisors)):
            return True
    return False
