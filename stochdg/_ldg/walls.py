"""Which components of a hyperbolic system a wall reflects."""

from __future__ import annotations

import itertools

import firedrake as fd
import numpy as np
import ufl

from .._compiler.numeric import Sampler
from .._mesh.quadrature import cell_rule
from .forms import Component

# All patterns of signs are tried.
_MOST_SEARCHED = 10


def mirrored_vectors(coupled: list[Component], closures: list[Component]) -> list[tuple[Component, ...]]:
    """Each has one component for each direction. `coupled` are those whose fluxes hold each other. Collective.

    These are the vector fields, if there are other fields too. Otherwise the fluxes' symmetry must tell.
    """
    if not coupled:
        return []
    everything, dim = coupled + closures, coupled[0].grid.dim
    fields = [tuple(some) for _, some in itertools.groupby(everything, key=lambda one: one.unknown.name)]
    vectors = [some for some in fields if len(some) == dim and some[0].unknown.index is not None]
    if any(vector[0] in coupled for vector in vectors) and len(fields) > 1:
        return vectors
    choices = [
        odd
        for odd in itertools.product(*_odd_components(coupled, closures))
        if len(set(map(len, odd))) == 1 and len({one for some in odd for one in some}) == dim * len(odd[0])
    ]
    if len(choices) > 1:
        raise _unknown_momentum(coupled)
    return list(zip(*choices[0], strict=True)) if choices else []


def _unknown_momentum(coupled: list[Component]) -> ValueError:
    names = ", ".join(dict.fromkeys(repr(one.unknown.name) for one in coupled))
    return ValueError(
        f"sd.Wall reflects the velocity or the momentum, but the fluxes of {names} do not tell which that is. "
        "Make it a vector field of its own; in 1D, with initial=[...]."
    )


def _odd_components(coupled: list[Component], closures: list[Component]) -> list[list[list[Component]]]:
    """For each axis, the sets whose change of sign turns the equations into their mirror image."""
    everything, symbols, grid = coupled + closures, coupled[0].symbols, coupled[0].grid
    if len(everything) > _MOST_SEARCHED:
        raise _unknown_momentum(coupled)
    state = fd.Constant(np.zeros(len(everything)))
    unknown = [*symbols.solution, *symbols.reductions, *symbols.parameters.symbols.values(), symbols.t]
    values = {s: fd.Constant(np.full(s.ufl_shape, 0.7)) for s in unknown}
    values |= {one.u: state[place] for place, one in enumerate(everything)}
    rows = [one.coefficients.flux for one in coupled]
    rows += [ufl.as_vector([one.coefficients.source] * grid.dim) for one in closures]
    cells = np.flatnonzero(grid.position[: grid.owned] == grid.total // 2)
    sampler = Sampler(grid, ufl.replace(symbols.present(ufl.as_tensor(rows)), values), cell_rule(grid.cell, 0), cells)
    generic = np.random.default_rng(0).uniform(0.5, 1, len(everything))

    def fluxes_at(signs: np.ndarray) -> np.ndarray:
        state.assign(signs * generic)
        return grid.reduce(sampler.values().sum(axis=(0, 1)))

    plain = fluxes_at(np.ones(len(everything)))
    found: list[list[list[Component]]] = [[] for _ in range(grid.dim)]
    for signs in map(np.array, list(itertools.product([1, -1], repeat=len(everything)))[1:]):
        turned = fluxes_at(signs)
        for axis in range(grid.dim):
            image = plain * signs[:, None]
            image[: len(coupled), axis] *= -1
            if np.allclose(turned, image, rtol=1e-9, atol=0):
                found[axis].append([one for one, sign in zip(everything, signs, strict=True) if sign < 0])
    return found
