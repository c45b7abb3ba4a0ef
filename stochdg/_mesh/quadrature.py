"""Quadrature rules that every symmetry of the cell leaves unchanged.

Firedrake's vertex order depends on the partition. With a rule that is not symmetric, the
quadrature error, and so the answer, would depend on the number of ranks.
"""

from __future__ import annotations

import functools
import hashlib
import itertools
from typing import Any

import FIAT
import finat
import numpy as np
from scipy import linalg, optimize

from .._base.types import Mesh
from .cells import Points, ReferenceCell, reference_cell

# Beyond this degree the search for a symmetric rule is slow, and the quadrature error is negligible.
_HIGHEST_SYMMETRISED = 15
# The highest degrees that a user may ask for, by dimension. Kernels hold a cell's points on the stack.
HIGHEST_RULE = {1: 2000, 2: 200, 3: 60}


def require_affordable(name: str, degree: Any, mesh: Mesh) -> None:
    dim = mesh.geometric_dimension
    if not np.max(degree) <= HIGHEST_RULE.get(dim, 0):
        raise ValueError(f"{name} is {degree}, but the limit in {dim}D is {HIGHEST_RULE.get(dim, 0)}")


def gauss_line(degree: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    return (points + 1) / 2, weights / 2


@functools.cache
def cell_rule(cell: ReferenceCell, degree: int) -> Points:
    if cell.is_tensor:
        points, weights = gauss_line(degree)
        return Points.product([points] * cell.dim, [weights] * cell.dim)
    if _needs_own_rule(cell, degree):
        return _symmetric_tetrahedron_rule(cell, degree)
    rule = FIAT.create_quadrature(cell.fiat, degree)
    return Points(np.array(rule.get_points()), np.array(rule.get_weights()))


@functools.cache
def facet_rule(cell: ReferenceCell, degree: int) -> Points:
    """A rule on the cell's first facet."""
    if cell.is_tensor:
        points, weights = gauss_line(degree)
        others = cell.dim - 1
        return Points.product([np.zeros(1), *[points] * others], [np.ones(1), *[weights] * others])
    rule = cell_rule(reference_cell("interval" if cell.dim == 2 else "triangle"), degree)
    return Points(np.column_stack([rule.coordinates, np.zeros(len(rule))]), rule.weights)


def firedrake_rule(cell: ReferenceCell, degree: int) -> Any:
    """`cell_rule` for Firedrake, or None where that is Firedrake's own choice."""
    if not _needs_own_rule(cell, degree):
        return None
    rule = cell_rule(cell, degree)
    made = finat.quadrature.QuadratureRule(finat.point_set.PointSet(rule.coordinates), rule.weights, ref_el=cell.fiat)
    # Firedrake's kernel cache tells rules apart by this.
    made.ufl_signature = hashlib.sha256(rule.coordinates.tobytes() + rule.weights.tobytes()).hexdigest()
    return made


def _needs_own_rule(cell: ReferenceCell, degree: int) -> bool:
    return cell.name == "tetrahedron" and 2 < degree <= _HIGHEST_SYMMETRISED


def _symmetric_tetrahedron_rule(cell: ReferenceCell, degree: int) -> Points:
    """Choose positive weights for whole orbits of points by a linear programme that favours small orbits."""
    steps = (1 - np.cos(np.pi * (np.arange(degree + 2) + 0.5) / (degree + 2))) / 2
    seeds = [(a / 3,) * 3 for a in steps] + [(a / 4, a / 4, 0.5 - a / 4) for a in steps]
    seeds += [(a / 2, a / 2, (1 - a) * b / 2) for a in steps for b in steps]
    seeds += [tuple(point) for point in FIAT.create_quadrature(cell.fiat, degree).get_points()]
    orbits = [np.unique(np.array(list(itertools.permutations([*s, 1 - sum(s)]))).round(15), axis=0) for s in seeds]
    orbits = [orbit[np.unique(orbit.round(9), axis=0, return_index=True)[1], 1:] for orbit in orbits]
    sizes = np.array([len(orbit) for orbit in orbits])

    polynomials = FIAT.expansions.ExpansionSet(cell.fiat)
    means = np.add.reduceat(polynomials.tabulate(degree, np.concatenate(orbits)), np.cumsum(sizes) - sizes, axis=1)
    means /= sizes
    exact = FIAT.create_quadrature(cell.fiat, degree, "canonical")
    integrals = polynomials.tabulate(degree, exact.get_points()) @ exact.get_weights()
    invariants = linalg.orth(means, rcond=1e-10).T
    means, integrals = invariants @ means, invariants @ integrals
    chosen = np.flatnonzero(optimize.linprog(sizes**2.0, A_eq=means, b_eq=integrals, method="highs-ds").x > 0)
    weights = np.linalg.lstsq(means[:, chosen], integrals, rcond=None)[0]
    return Points(np.concatenate([orbits[i] for i in chosen]), np.repeat(weights / sizes[chosen], sizes[chosen]))
