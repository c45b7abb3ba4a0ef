"""Whether the user's numerical flux and wave speed can be meant."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from .._base.errors import FallbackWarning, warn
from .._base.types import Expression, Symbol
from .._compiler.numeric import Sampler
from .._ldg import fluxes
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule
from .._ufl import algebra
from .._ufl.inputs import depends_on

_MOST_FACETS, _MOST_STATES = 500, 4
# Of the flux's largest size. Riemann solvers often add a small number to their denominators.
_TOLERANCE = 1e-3
_INCONSISTENT = "is not consistent: with the same state on both sides it must be F . n, with the normal inside.n"
_NOT_CONSERVATIVE = (
    "is not conservative: it must change its sign when the two sides are swapped and the normal is reversed"
)


def check_numerical_fluxes(ldg: LDG) -> None:
    """Refuse one that is wrong on most facets at the states of the start, and warn of any other doubt. Collective."""
    given, beyond = ldg.convection.numerical_fluxes, ldg.convection.beyond
    states = _states_at_start(ldg) if given else np.zeros(0)
    for one, flux in given.items():
        if any(algebra.has_derivative_of(flux, field) for field in [*beyond, *beyond.values()]):
            continue
        trial, title = _FluxTrial(ldg, one), one.title("numerical_flux")
        inconsistent, unbalanced = trial.shares_wrong(states)
        # At degree 0 the stated flux has no part in the cells.
        if inconsistent > 0.25 and ldg.options.degree:
            raise ValueError(f"{title} {_INCONSISTENT}")
        if unbalanced > 0.75:
            raise ValueError(f"{title} {_NOT_CONSERVATIVE}")
        if not (inconsistent or unbalanced or ldg.constraints):
            # A start at rest tells little. But a flux may be meant for one sign only.
            shift = 0.1 * np.where(sizes := abs(states).max(axis=0), sizes, 1)
            nearby = [np.array([states[0] + sign * shift, states[0] + 2 * sign * shift]) for sign in (1, -1)]
            inconsistent, unbalanced = np.min([trial.shares_wrong(some) for some in nearby], axis=0)
        if inconsistent or unbalanced:
            doubt = _INCONSISTENT if inconsistent else f"{_NOT_CONSERVATIVE}. The mean of both sides' views is taken"
            warn(f"on some facets or at some states, {title} {doubt}", FallbackWarning)


def _states_at_start(ldg: LDG) -> np.ndarray:
    """A few rows of all components' values, at which some are least, greatest or in between."""
    grid, fields = ldg.grid, ufl.as_vector([one.u for one in ldg.components])
    rows = Sampler(grid, fields, cell_rule(grid.cell, 0), np.arange(grid.owned)).values().reshape(-1, len(fields))

    def extremes(some: np.ndarray) -> np.ndarray:
        if not len(some):
            return some
        between = abs(some - (some.min(axis=0) + 2 * some.max(axis=0)) / 3).argmin(axis=0)
        return some[np.ravel([some.argmax(axis=0), some.argmin(axis=0), between], order="F")]

    rows = extremes(np.concatenate(grid.comm.allgather(extremes(rows))))
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])[:_MOST_STATES]]


class _FluxTrial:
    """One component's numerical flux on some facets, with uniform states and the coefficients of one side."""

    def __init__(self, ldg: LDG, component: Component) -> None:
        grid, symbols, count = ldg.grid, ldg.symbols, len(ldg.components)
        self._ldg, self._a, self._b = ldg, fd.Constant(np.zeros(count)), fd.Constant(np.zeros(count))
        given, stated = ldg.convection.numerical_fluxes[component], symbols.present(component.coefficients.flux)
        slopes = {one.v: fd.Constant(np.full(grid.dim, 0.7)) for one in ldg.components}

        def at(expression: Expression, inside: Symbol, outside: Symbol, sign: int, side: str = "+") -> Expression:
            values = {one.u: inside[place] for place, one in enumerate(ldg.components)}
            values |= {ldg.convection.beyond[one.u]: outside[place] for place, one in enumerate(ldg.components)}
            return fluxes.trace(expression, side, values | slopes | {symbols.n: sign * symbols.n(side)})

        a, b, through = self._a, self._b, ufl.dot(stated, symbols.n)
        from_inside = component.on_facets(through)
        row = [at(given, a, a, 1), at(given, a, a, -1), at(through, a, a, 1), at(given, a, b, 1), at(given, b, a, -1)]
        row += [at(from_inside, a, a, 1), at(from_inside, a, a, 1, "-"), *at(stated, a, a, 1)]
        facets = Patch.of_integral(grid, "interior_facet", "everywhere", 0, disjoint=True)
        chosen = np.random.default_rng(0).permutation(facets.size)[: max(_MOST_FACETS // grid.comm.size, 20)]
        self._sampler = Sampler(grid, ufl.as_vector(row), facets.part(chosen))
        self._times = np.linspace(0, ldg.decisions.end_time, 4 if depends_on(given + through, [symbols.t]) else 1)
        # A constraint holds only on the mean of a cell, so its field is not quite its formula.
        holds_alike = all(depends_on(given, [one.u]) == depends_on(stated, [one.u]) for one in ldg.constraints)
        self._has_target = holds_alike and (ldg.options.degree > 0 or not algebra.is_zero(stated))

    def _samples(self, states: np.ndarray) -> Iterator[np.ndarray]:
        for a, b in itertools.product(states, repeat=2):
            self._a.assign(a)
            # An upwind flux may decide a tie either way.
            self._b.assign(b * (1 + 1e-9) + 1e-12 * abs(states).max())
            for _ in self._ldg.symbols.at_times(self._times):
                yield self._sampler.values()[:, 0]

    def shares_wrong(self, states: np.ndarray) -> np.ndarray:
        """The shares of the facets on which it is not consistent, and not conservative, for some of these states."""
        grid, values = self._ldg.grid, np.array(list(self._samples(states)))
        values[~np.isfinite(values)] = np.nan
        same, reverse, wanted, forth, back, here, there = np.moveaxis(values[:, :, :7], 2, 0)
        tolerance = _TOLERANCE * grid.reduce(np.array([np.nanmax(abs(values), initial=0)]), MPI.MAX)
        # Where a coefficient jumps, F . n has no one value.
        has_target = (abs(here + there) <= tolerance) & self._has_target
        inconsistent = has_target & ((abs(same - wanted) > tolerance) | (abs(reverse + wanted) > tolerance))
        counts = [inconsistent.any(axis=0).sum(), (abs(forth + back) > tolerance).any(axis=0).sum(), values.shape[1]]
        totals = grid.reduce(np.array(counts, dtype=float))
        return totals[:2] / max(totals[2], 1)


def check_wave_speed(ldg: LDG) -> None:
    """A signed velocity may stand for a speed, but a given one that is negative everywhere is a slip. Collective."""
    speed, grid = ldg.convection.given_speed, ldg.grid
    if speed is None or algebra.needs_facets(speed) or depends_on(speed, ldg.symbols.solution):
        return
    values = Sampler(grid, speed, cell_rule(grid.cell, 0), np.arange(grid.owned)).values()
    if (highest := grid.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)) < 0:
        warn(f"wave_speed is negative ({highest:.3g}), so its absolute value is taken", FallbackWarning)
