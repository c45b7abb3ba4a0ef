"""Processes whose modes the user writes in UFL."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import ufl

from ..._base import arguments
from ..._base.agreement import require_equal
from ..._base.memory import require_room
from ..._base.types import Expression
from ..._compiler.maps import Contraction
from ..._compiler.numeric import Sampler
from ..._mesh.quadrature import cell_rule
from ..._random.wiener import QWiener
from ..._ufl.algebra import balanced_sum, varies_in_space
from ..._ufl.calling import called, run_constant
from ..._ufl.inputs import symbols_in
from ..._ufl.structure import structure
from ..decisions import Decisions
from ..input.user_input import expression_of
from ..integration import Integration
from .base import HIGHEST_MODE_DEGREE, Expansion, NodalExpansion


class SymbolicExpansion(Expansion):
    """The sum over modes, written in UFL."""

    def __init__(self, scaled_modes: list[Expression], integration: Integration, eigenvalues: Any = None) -> None:
        self.eigenvalues = None if eigenvalues is None else np.array(eigenvalues)
        self.scaled_modes = self.stated = scaled_modes
        self.modes = len(scaled_modes)
        self.variance = balanced_sum([mode**2 for mode in scaled_modes])
        self._integration = integration

    def choose_degree(self, decisions: Decisions) -> None:
        if self._integration.fixed is None and varies_in_space(self.variance):
            modes = ufl.as_vector(self.scaled_modes)
            self.degree = decisions.decide(
                lambda: _resolving_degree(modes, self._integration), modes, is_quadrature=True
            )

    def symbol(self) -> tuple[Expression, Expression]:
        brownian = run_constant("B", self.modes)
        return brownian, balanced_sum([mode * brownian[m] for m, mode in enumerate(self.scaled_modes)])


def modes_on_mesh(wiener: QWiener, integration: Integration) -> list[Expression]:
    mesh = integration.grid.mesh
    modes = called("modes", wiener.modes, ufl.SpatialCoordinate(mesh))
    if mesh.comm.size > 1:
        require_equal(mesh.comm, {"the list of modes": structure(modes)})
    if not arguments.is_sequence(modes) and len(getattr(modes, "ufl_shape", ())) != 1:
        raise TypeError(f"modes must return a list of UFL expressions, not {type(modes).__name__}")
    if len(modes) != len(wiener.eigenvalues):
        raise ValueError(f"QWiener has {len(wiener.eigenvalues)} eigenvalues, but modes returned {len(modes)} modes")
    return [
        math.sqrt(eigenvalue) * expression_of("each of the modes", mode, mesh, shape=())
        for eigenvalue, mode in zip(wiener.eigenvalues, modes, strict=True)
    ]


def _resolving_degree(modes: Expression, integration: Integration) -> int:
    """The lowest degree at which aliasing changes the modes' projections by under 1e-4 of their size."""
    grid = integration.grid
    basis = grid.basis(grid.space(integration.degree))
    # An odd multiplier scatters the sample, the same on any partition.
    cells = np.flatnonzero(grid.position[: grid.owned] * 2654435761 % 2**32 < 2**32 * 48 / grid.total)
    sampler = Sampler(grid, modes, cell_rule(grid.cell, 0), cells)

    def moments(degree: int) -> tuple[np.ndarray, float]:
        rule = cell_rule(grid.cell, integration.degree + degree)
        values = sampler.at(rule).values()
        table = basis.table(rule.coordinates)
        return (table / np.sqrt(rule.weights @ table**2)).T * rule.weights @ values, (rule.weights @ values**2).sum()

    highest = HIGHEST_MODE_DEGREE[grid.dim]
    exact, size = moments(highest + 2)
    for degree in range(2, highest, 2):
        error, scale = grid.reduce(np.array([((moments(degree)[0] - exact) ** 2).sum(), size]))
        if not np.isfinite(scale):
            raise ValueError("the modes of QWiener are not finite everywhere on the mesh")
        if error <= 1e-8 * scale:
            return degree
    return highest


class TabulatedExpansion(NodalExpansion):
    """Many modes of the user's own, summed by one matrix product."""

    def __init__(self, symbolic: SymbolicExpansion, integration: Integration) -> None:
        grid = integration.grid
        self.modes, self.variance, self.stated = symbolic.modes, symbolic.variance, symbolic.stated
        self.eigenvalues = symbolic.eigenvalues
        symbolic.choose_degree(Decisions(0))
        self._choose_space(max(symbolic.degree, 2), integration)
        self._sampler = Sampler(grid, ufl.as_vector(symbolic.scaled_modes), grid.basis(self.space).node_points)
        self._nodes = grid.nodes(self.space)
        nodes = grid.comm.allreduce(self._nodes.size, op=max)
        what = f"a table of the {self.modes:,} modes of QWiener at {nodes:,} nodes"
        require_room(8 * nodes * self.modes, what, "Use fewer modes, or sd.FourierWiener.", grid.comm)
        self._table = np.empty((self._nodes.size, self.modes))
        self.inputs, self.maps = symbols_in(self.variance), [Contraction(self._table)]
        self.refresh()

    def refresh(self) -> None:
        for patch, values in self._sampler.chunks():
            self._table[self._nodes[patch.cells[:, 0]]] = values
