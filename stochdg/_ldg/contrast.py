"""Facets across which the diffusion jumps by a large factor.

The alternating flux lifts the jump of u into the cell ahead. If that cell diffuses far more than its
neighbour, it then ties the neighbour's value to its own, and mass leaks. So the share that a cell
takes is capped by the ratio of the two diffusivities, as in a harmonic mean.
"""

from __future__ import annotations

import functools
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.errors import FallbackWarning, warn
from .._base.types import Expression
from .._compiler.numeric import Sampler
from .._compiler.point_values import WeightedSum
from .._mesh import internals
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule
from .._program.ops import Project
from .._ufl import algebra
from .._ufl.inputs import depends_on, is_lasting, symbols_in, terminals
from . import fluxes
from .adaptive import AdaptiveMoments
from .decisions import Decisions
from .phases import Phases
from .resolution import Resolution
from .symbols import Derived, Symbols

# Up to this ratio between neighbours, the paper's flux is left alone.
_MILD = 10.0


class Contrast:
    """`caps` holds the cap of '+' and of '-', or is None if there is no such facet. Collective.

    If the materials differ between paths or times, `projection` must be run after each change.
    """

    def __init__(
        self,
        u: Expression,
        matrix: Expression,
        initial: Expression,
        symbols: Symbols,
        resolution: Resolution,
        decisions: Decisions,
    ) -> None:
        self._u = u
        self._symbols, self._grid = symbols, symbols.integration.grid
        self.caps: tuple[Any, Any] | None = None
        self.projection: Project | None = None
        matrix, integration = algebra.expanded(symbols.present(matrix)), symbols.integration
        others = [symbol for symbol in [*symbols.solution, *symbols.numbers] if symbol is not u]
        matrix = algebra.replaced(matrix, {symbol: fd.Constant(np.full(symbol.ufl_shape, 0.7)) for symbol in others})
        if not any(algebra.varies_in_space(part) for part in terminals(matrix) if part is not u):
            return
        # Jumps of u itself are left to the penalty, which keeps the gradient linear.
        material = ufl.replace(matrix, {u: fd.Constant(self._typical_u(matrix, initial))})
        # The cells' means for the present values. Paths with materials of their own get another field for them.
        self._means = means = fd.Function(self._grid.space(0, material.ufl_shape))
        self._entries = []
        for place, index in enumerate(np.ndindex(material.ufl_shape)):
            for part in integration.with_rules(
                resolution.form("diffusion", material[index] * integration.dx)
            ).integrals():
                rule = cell_rule(self._grid.cell, max(part.metadata()["quadrature_degree"], integration.degree_for(3)))
                self._entries.append((place, Sampler(self._grid, part.integrand(), rule)))
        is_varying = depends_on(material, symbols.varying)
        self._average()
        if not is_varying and fluxes.can_jump(material, []):
            self._warn_of_thin_barriers(material)
        if not self._may_be_sharp(matrix, material) and not self._is_sharp(material, decisions):
            return
        if is_varying:
            means = symbols.field(means.function_space(), "material")
            means.is_lasting = all(is_lasting(s) for s in symbols_in(material) if s in symbols.varying)
            test = fd.TestFunction(means.function_space())
            form = integration.finished(resolution.form("diffusion", ufl.inner(material, test) * integration.dx))
            self.projection = Project(means, integration.mass(means, test), form)
        else:
            symbols.derived.append(Derived(means, symbols_in(material), self._average, functools.cache(self._sums)))
        plus, minus = self._normal_diffusivities(means)
        self.caps = _cap(plus, minus), _cap(minus, plus)

    def _may_be_sharp(self, matrix: Expression, material: Expression) -> bool:
        """Whether other paths, or the user's later values, may have jumps of which the present ones say nothing."""
        symbols = self._symbols
        if depends_on(material, [*symbols.parameters.symbols.values(), *symbols.history()]):
            return True
        conditions = (node for node in unique_post_traversal(material) if isinstance(node, classes.Condition))
        if any(depends_on(condition, [draw.symbol for draw in symbols.draws]) for condition in conditions):
            return True
        is_given = any(symbol not in symbols.varying for symbol in symbols_in(matrix))
        return is_given and not depends_on(material, symbols.varying) and fluxes.can_jump(material, [])

    def _is_sharp(self, material: Expression, decisions: Decisions) -> bool:
        symbols, phases = self._symbols, Phases(self._symbols, material)
        # Other paths may have a larger jump than the one that is seen here.
        allowed = _MILD / 5 if depends_on(material, symbols.varying.keys() - {symbols.t}) else _MILD
        facets = Patch.of_integral(self._grid, "interior_facet", "everywhere", 0, disjoint=True)
        sampler = Sampler(self._grid, ufl.as_vector(self._normal_diffusivities(self._means)), facets)

        def judge() -> bool:
            largest = 1.0
            for _ in phases.visit(decisions.end_time):
                self._average()
                sides = sampler.values()
                with np.errstate(all="ignore"):
                    largest = np.fmax.reduce((sides.max(axis=2) / sides.min(axis=2)).ravel(), initial=largest)
            return bool(self._grid.comm.allreduce(largest, op=MPI.MAX) > allowed)

        return decisions.decide(judge, material)

    def _typical_u(self, matrix: Expression, initial: Expression) -> float:
        """One at which the diffusion is positive in as many cells as can be."""
        grid, u = self._grid, self._u
        if not depends_on(matrix, [u]):
            return 1.0
        centres = functools.partial(Sampler, grid, points=cell_rule(grid.cell, 0), cells=np.arange(grid.owned))
        values = np.nan_to_num(centres(initial).values())
        highest, lowest = grid.reduce(np.array([values.max(initial=-np.inf), -values.min(initial=np.inf)]), MPI.MAX)

        def positive_cells(value: float) -> int:
            traces = centres(ufl.tr(ufl.replace(matrix, {u: fd.Constant(value)}))).values()
            return int(grid.comm.allreduce((np.isfinite(traces) & (traces > 0)).sum()))

        return float(max([(highest - lowest) / 2, highest, -lowest, 1.0, 0.5], key=positive_cells))

    def _average(self) -> None:
        values = np.zeros((len(self._grid.frames), self._grid.dim**2))
        for place, sampler in self._entries:
            for patch, samples in sampler.chunks():
                weights = patch.weights()
                values[patch.nodes(self._grid.space(0))[:, 0], place] = (weights * samples).sum(axis=1) / weights.sum(
                    axis=1
                )
        internals.assign(self._means, np.nan_to_num(values))

    def _sums(self) -> list[WeightedSum]:
        found = []
        for place, sampler in self._entries:
            weights, cells = sampler.patch.weights()[:, None], sampler.patch.nodes(self._grid.space(0))
            shares = weights / weights.sum(axis=2, keepdims=True)
            found.append(WeightedSum(sampler.expression, sampler.patch, cells * self._grid.dim**2 + place, shares))
        return found

    def _warn_of_thin_barriers(self, material: Expression) -> None:
        """A cell conducts as its mean does, so a poor conductor that fills no cell holds nothing back."""
        grid = self._grid
        means = internals.node_values(self._means).reshape(-1, grid.dim, grid.dim).trace(axis1=1, axis2=2)
        poorest = grid.comm.allreduce(means.min(initial=np.inf), op=MPI.MIN)
        if not poorest > 0:
            return
        cells = Patch.of_integral(grid, "cell", "everywhere", 0, disjoint=True)
        resistance = AdaptiveMoments(cells, 1 / (ufl.tr(material) / poorest + 1e-20), grid.basis(grid.space(0)))
        resistance.refine()
        if grid.comm.allreduce(bool((resistance.values > 100 * cells.cell_volume()).any())):
            warn(
                "diffusion is far smaller in a layer that fills no cell of the mesh, so that layer holds nothing back. "
                "Give it cells of its own.",
                FallbackWarning,
            )

    def _normal_diffusivities(self, means: Expression) -> list[Expression]:
        n = self._symbols.n
        return [abs(ufl.dot(n, ufl.dot(means, n)))(side) for side in "+-"]


def _cap(own: Expression, other: Expression) -> Expression:
    is_capped = own > _MILD * other
    return ufl.conditional(is_capped, _MILD * other / ufl.conditional(is_capped, own, 1.0), 1.0)
