"""Milstein's term."""

from __future__ import annotations

import functools

import ufl

from .._base.types import Expression, Form
from .._program.ops import Project
from .._ufl import algebra
from .calculus import Correction, ito_correction
from .discretisation import LDG
from .symbols import Unknown


def milstein_forms(ldg: LDG) -> tuple[list[Form], list[Project]]:
    """For each evolving component; and the projections of the fluxes that they hold."""
    found, forms, fluxes = _term(ldg), [], []
    for one in ldg.evolving:
        parts = []
        if term := found.get(one.unknown):
            parts.append(term.source * ldg.phi * ldg.dx)
            if term.diffusions:
                fluxes.append(flux := one.diffusive_flux(term.diffusions))
                parts.append(one.divergence(flux.target, [ufl.dot(flux.target, one.n)] * len(one.boundary)))
        forms.append(algebra.sum_of_forms(parts))
    return forms, fluxes


def _term(ldg: LDG) -> dict[Unknown, Correction]:
    """(DG[G] - E DG[G]) / 2, where G is the whole noise increment."""
    symbols, multiplicative = ldg.symbols, list(ldg.noises.derivable())
    noisy = [one for one in ldg.evolving if one.coefficients.noise and multiplicative]
    whole = {one.unknown: sum(term.g * term.increment for term in one.coefficients.noise) for one in noisy}
    found = ito_correction(symbols, {one: algebra.differentiable(g) for one, g in whole.items()}, 1.0)
    means = [forcing.correction(symbols, algebra.differentiable) for forcing in multiplicative]

    def centred(term: Expression, its_means: list[Expression]) -> Expression:
        return functools.reduce(lambda total, mean: total - symbols.k * mean, its_means, term) / 2

    for one, (diffusions, flux, source) in found.items():
        own = [mean[one] for mean in means if one in mean]
        matrices = {a: centred(B, [m.diffusions[a] for m in own if a in m.diffusions]) for a, B in diffusions.items()}
        found[one] = Correction(matrices, flux, centred(source, [mean.source for mean in own]))
    return found
