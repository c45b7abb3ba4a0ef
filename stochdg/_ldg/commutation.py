"""Whether the order in which the Brownian motions act matters."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from .._base.types import Expression
from .._compiler.numeric import Sampler
from .._mesh.quadrature import cell_rule
from .._ufl import algebra
from .coefficients import NoiseTerm
from .discretisation import LDG
from .noise import Forcing
from .symbols import Unknown


def noise_commutes(ldg: LDG) -> bool:
    """Whether Dg_i[g_j] = Dg_j[g_i] for all pairs of modes, tried on smooth fields. Collective."""
    forcings = [forcing for forcing in ldg.noises.forcings if all(term.is_pointwise for term in forcing.terms.values())]
    terms = [term for forcing in forcings for term in forcing.terms.values()]
    moved = {unknown for forcing in forcings for unknown in forcing.terms}
    transports = any(not algebra.is_zero(algebra.partial(term.g, one.v)) for term in terms for one in moved)
    # Transport moves each mode's shape in space, which scalar multiples of one g would not.
    if transports and any(term.expansion.modes > 1 for term in terms):
        return False
    return all(_pair_commutes(ldg, a, b) for a, b in itertools.combinations(forcings, 2))


def _pair_commutes(ldg: LDG, a: Forcing, b: Forcing) -> bool:
    grid, unknowns = ldg.grid, ldg.symbols.unknowns
    x = (ldg.symbols.x - ufl.as_vector(grid.lower)) / float((grid.upper - grid.lower).max())

    def state_of(mean: float, amplitude: float) -> dict[Any, Any]:
        state = {ldg.symbols.t: 0.37}
        for phase, one in enumerate(unknowns):
            wave = sum(ufl.sin((3 + axis) * x[axis] + sum(x) + phase) for axis in range(grid.dim)) / grid.dim
            state |= {one.u: mean + amplitude * wave, one.v: algebra.gradient(amplitude * wave, grid.dim)}
        return state

    def along(first: Forcing, second: Forcing, moved: Unknown, state: dict[Any, Any]) -> Expression:
        total = ufl.zero()
        for one, term in second.terms.items() if moved in first.terms else ():
            g, direction = _with_mode(first.terms[moved]), ufl.replace(_with_mode(term), state)
            slopes = [ufl.replace(algebra.partial(g, symbol), state) for symbol in (one.u, one.v)]
            total = total + slopes[0] * direction + ufl.dot(slopes[1], algebra.gradient(direction, grid.dim))
        return total

    states = state_of(0.5, 0.4), state_of(0, 3)
    sides = [[[along(a, b, one, state), along(b, a, one, state)] for state in states] for one in unknowns]
    values = np.nan_to_num(Sampler(grid, ufl.as_tensor(sides), cell_rule(grid.cell, 2)).values())
    found = [abs(part).max(axis=(0, 1, 3, 4), initial=0) for part in (np.diff(values), values)]
    difference, size = grid.reduce(np.array(found), MPI.MAX)
    return bool((difference <= 1e-10 * size).all())


def _with_mode(term: NoiseTerm) -> Expression:
    """g times the shape of its mode, if it has just one."""
    return algebra.differentiable(term.g * ufl.sqrt(term.expansion.variance) if term.expansion.modes == 1 else term.g)
