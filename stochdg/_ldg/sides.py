"""Values at a point on a facet, all from the same side."""

from __future__ import annotations

import functools

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from .._base.types import Expression, Form
from .._compiler.numeric import Sampler
from .._mesh import internals
from .._mesh.cells import Points
from .._ufl import algebra
from .._ufl.inputs import depends_on, terminals
from .._ufl.lookup import conditions_in
from .symbols import Symbols

# The share of the way to the cell's centre. It is far above the rounding with which points are given to cells.
_INWARDS = 1e-6


class Sides:
    """On a facet a field has the value of one cell, but x is the same in both, and so is a condition on it."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols, self._grid = symbols, symbols.integration.grid
        self._centre = Points(self._grid.cell.vertices.mean(axis=0, keepdims=True), np.ones(1))

    def within_cells(self, expression: Expression) -> Expression:
        """With the conditions on x that divide the cells asked just inside each. Collective."""
        if self._symbols.x not in terminals(expression):
            return expression
        expanded = algebra.expanded(expression)
        found = conditions_in(expanded)
        chosen = {one for one in self._on_x(found.stated) if self._divides_the_cells(one)}
        chosen |= {one for one in found.searches if self._symbols.x in terminals(one)}
        if not chosen:
            return expression
        inside = {self._symbols.x: self._inside}

        def moved(node: Expression, _: list[Expression]) -> Expression | None:
            return algebra.rewritten(node, lambda part, _: inside.get(part)) if node in chosen else None

        return algebra.rewritten(expanded, moved)

    def in_traces(self, observable: Form | Expression) -> Form | Expression:
        """The same within each ('+') and ('-') of a functional. Collective."""

        def traced(node: Expression, _: list[Expression]) -> Expression | None:
            if not isinstance(node, classes.Restricted):
                return None
            (operand,) = node.ufl_operands
            moved = self.within_cells(operand)
            return None if moved is operand else moved(node.side())

        parts = observable.integrals() if isinstance(observable, ufl.Form) else ()
        if not any(part.integral_type() == "interior_facet" for part in parts):
            return observable
        return ufl.Form([part.reconstruct(algebra.rewritten(part.integrand(), traced)) for part in parts])

    def _on_x(self, conditions: list[Expression]) -> list[Expression]:
        """Their largest parts that hold x, but no field and no normal."""
        found = []
        for condition in conditions:
            held = terminals(condition)
            has_field = any(isinstance(one, fd.Function) and one in self._symbols.varying for one in held)
            if has_field or algebra.needs_facets(condition):
                found += self._on_x([one for one in condition.ufl_operands if isinstance(one, classes.Condition)])
            elif self._symbols.x in held:
                found.append(condition)
        return found

    def _divides_the_cells(self, condition: Expression) -> bool:
        """One that picks a line or the boundary, as x >= 1 may, would hold nowhere if it were moved."""
        if depends_on(condition, self._symbols.varying):
            return True
        grid = self._grid
        holds = Sampler(grid, ufl.conditional(condition, 1, 0), self._centre, np.arange(grid.owned)).values()
        return bool(0 < grid.comm.allreduce(holds.sum()) < grid.total)

    @functools.cached_property
    def _inside(self) -> Expression:
        grid, x = self._grid, self._symbols.x
        space = grid.space(0, (grid.dim,))
        centres, values = fd.Function(space), np.empty((len(grid.frames), grid.dim))
        values[grid.nodes(space)[:, 0]] = Sampler(grid, x, self._centre).values()[:, 0]
        internals.assign(centres, values)
        centres.is_internal = True
        return x + _INWARDS * (centres - x)
