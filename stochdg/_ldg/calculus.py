"""The derivative of a noise along itself: the Stratonovich correction, and Milstein's term."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import ufl
from ufl import dot, outer

from .._base.types import Expression
from .._ufl import algebra
from .symbols import Symbols, Unknown


class Correction(NamedTuple):
    """sum_a div(diffusions[a] grad a) - div(flux) + source"""

    diffusions: dict[Unknown, Expression]
    flux: Expression
    source: Expression


def ito_correction(symbols: Symbols, g: Mapping[Unknown, Expression], q: Expression) -> dict[Unknown, Correction]:
    """sum_m gamma_m e_m Dg[g e_m] for each component i, where q = sum_m gamma_m e_m^2.

    With g_i = sum_j p_ij . grad u_j + g0_i, and sums over j and l:

        B_il = q p_ij p_jl'
        c_i = q g_j dg_i/du_j + g_j p_ij . grad(q) / 2 + q p_ij . grad(g0_j) - (p_jl . grad u_l) div(q p_ij)
    """
    q, dim = ufl.as_ufl(q), symbols.integration.grid.dim
    p = {i: _slopes(g[i], symbols.unknowns) for i in g}
    g0 = {j: algebra.replaced(g[j], {a.v: ufl.zero(dim) for a in p[j]}) for j in g}

    def grad(expression: Expression) -> Expression:
        return _gradient(symbols, expression, {a: a.v for a in symbols.unknowns})

    found = {}
    for i in g:
        diffusions: dict[Unknown, Expression] = {}
        source = sum(q * g[j] * algebra.partial(g[i], j.u) for j in g)
        for j in (j for j in g if j in p[i]):
            carried = sum(dot(slope, a.v) for a, slope in p[j].items())
            along = g[j] * dot(p[i][j], grad(q)) / 2 + q * dot(p[i][j], grad(g0[j]))
            source = source + along - carried * ufl.tr(grad(q * p[i][j]))
            for a, slope in p[j].items():
                diffusions[a] = diffusions.get(a, ufl.zero(dim, dim)) + q * outer(p[i][j], slope)
        found[i] = Correction(diffusions, ufl.zero(dim), source)
    return found


def conservative_correction(
    symbols: Symbols, g: Mapping[Unknown, Expression], q: Expression
) -> dict[Unknown, Correction]:
    """The same for the noise div(g dW):  div(sum_j dg_i/du_j (q grad g_j + g_j grad(q) / 2))."""
    q, dim = ufl.as_ufl(q), symbols.integration.grid.dim
    slope = {(i, a): algebra.partial(g[i], a.u) for i in g for a in symbols.unknowns}
    at_fixed_u = {j: _gradient(symbols, g[j], dict.fromkeys(symbols.unknowns, ufl.zero(dim))) for j in g}
    found = {}
    for i in g:
        diffusions = {a: sum(q * slope[i, j] * slope[j, a] for j in g) * ufl.Identity(dim) for a in symbols.unknowns}
        parts = [slope[i, j] * (q * at_fixed_u[j] + g[j] * algebra.gradient(q, dim) / 2) for j in g]
        found[i] = Correction(diffusions, -algebra.balanced_sum(parts), ufl.zero())
    return found


def _slopes(g: Expression, unknowns: list[Unknown]) -> dict[Unknown, Expression]:
    slopes = {unknown: algebra.partial(g, unknown.v) for unknown in unknowns}
    return {unknown: slope for unknown, slope in slopes.items() if not algebra.is_zero(slope)}


def _gradient(symbols: Symbols, expression: Expression, gradients: Mapping[Unknown, Expression]) -> Expression:
    """By the chain rule, with these for the gradients of the fields."""
    slope = algebra.gradient(expression, symbols.integration.grid.dim)
    if symbols.integration.degree:
        return ufl.replace(slope, {ufl.grad(unknown.u): gradient for unknown, gradient in gradients.items()})
    # At degree 0, UFL has left the fields' part of the chain rule out.
    for unknown, gradient in gradients.items():
        along = algebra.partial(expression, unknown.u)
        slope = slope + (ufl.outer(along, gradient) if along.ufl_shape else along * gradient)
    return slope
