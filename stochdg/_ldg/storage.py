"""The left side of d b(u) = ...: what a component stores."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from mpi4py import MPI

from .._base.types import Expression, Form
from .._compiler.numeric import Sampler
from .._mesh.quadrature import cell_rule
from .._ufl import algebra
from .._ufl.inputs import current_values, depends_on, is_internal, symbols_in
from .._ufl.structure import digest
from .decisions import Decisions
from .symbols import Symbols, Unknown


class Storage:
    """`form` is (b, phi), by one rule wherever it stands, so that what one step stores the next one finds.

    If it `is_mass`, b = c u with a c > 0 that never changes. Then it merely takes the place of the mass matrix.
    Otherwise the implicit solve takes it as one of its terms. Collective.
    """

    def __init__(
        self,
        b: Expression,
        unknown: Unknown,
        symbols: Symbols,
        decisions: Decisions,
        resolved: Callable[[Expression, int], Form],
    ) -> None:
        self.b, self.capacity = b, algebra.partial(algebra.differentiable(b), unknown.u)
        self._grid, integration = symbols.integration.grid, symbols.integration
        is_polynomial = algebra.polynomial_degree(b, integration.degree_of).is_exact
        # Otherwise the rule of an observable b * dx, which then measures what the scheme conserves.
        rule = integration.needed(b, integration.degree * is_polynomial)
        self.form = resolved(b, max(rule, integration.degree_for(2 * integration.degree)))
        inputs = [one for one in symbols_in(b) if one not in symbols.varying and not is_internal(one)]
        is_fixed = not depends_on(self.capacity, symbols.varying) and not (inputs and symbols.are_inputs_differentiated)
        is_linear = is_fixed and algebra.is_zero(algebra.expanded(ufl.replace(b, {unknown.u: ufl.zero()})))
        self.is_mass = is_linear and self._is_positive()
        if is_linear:
            # An engine makes its mass matrices once.
            decisions.decide(lambda: self._grid.comm.allgather(digest(*map(current_values, inputs))), *inputs)

    def _is_positive(self) -> bool:
        values = Sampler(self._grid, self.capacity, cell_rule(self._grid.cell, 5), np.arange(self._grid.owned)).values()
        return bool(self._grid.comm.allreduce(bool((values > 0).all()), op=MPI.LAND))
