"""Noise in Stratonovich's sense: over one step, the fields follow du/ds = g(u, grad u) dW from s = 0 to 1."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import ufl
from ufl import avg, dot, jump

from .._base.types import Expression, Form
from .._ufl import algebra
from . import fluxes
from .coefficients import NoiseTerm
from .forms import Component
from .symbols import Unknown


def _is_upwinded(degree: int) -> bool:
    """At odd degrees the centred flux has a spurious mode, which the penalty alone removes only at degree 1."""
    return degree > 1 and degree % 2 == 1


def form(component: Component, term: NoiseTerm, *, is_explicit: bool) -> Form:
    """(g dW, phi), where g = sum_a p_a . grad a + g0 takes the mean of both sides for the flux of each a.

    A one-sided flux would look downwind for one sign of dW. Taken implicitly, this one keeps |u|^2 wherever the
    equation does.
    """
    slopes, n, phi = term.slopes(component.symbols.unknowns), component.n, component.phi
    broken = algebra.replaced(algebra.expanded(term.g), {a.v: ufl.grad(a.u) for a in slopes})
    facets = ufl.zero()
    for a, p in slopes.items():
        normal = [fluxes.trace(dot(component.on_facets(p), n) * term.increment, side, {}) for side in "+-"]
        facets -= jump(a.u) * (normal[0] * phi("+") - normal[1] * phi("-")) / 2
        if is_explicit and _is_upwinded(degree := component.options.degree):
            shift = abs(normal[0] - normal[1]) / 2
            # For long shifts only. Over short ones it would add up without limit as the steps shrink.
            share = (degree + 1) * avg(component.integration.inverse_width) * shift - 0.25
            facets -= shift / 2 * ufl.min_value(ufl.max_value(share, 0), 1) * jump(a.u) * jump(phi)
    between = ufl.Form([]) if algebra.is_zero(facets) else component.with_noise_rule(facets * component.dS, term)
    return algebra.sum_of_forms([component.noise(dataclasses.replace(term, g=broken)), between])


def penalty(component: Component, term: NoiseTerm) -> Form:
    """-<sigma [u], [phi]> for the diffusion that belongs to this transport. It keeps order r + 1 at odd degrees."""
    p, degree = term.slopes([component.unknown]).get(component.unknown), component.options.degree
    # At degree 0 the jumps are of size h, so this would be a diffusion of its own.
    if p is None or not degree:
        return ufl.Form([])
    diffusivity = avg(component.on_facets(term.expansion.variance * dot(p, component.n) ** 2 / 2))
    sigma = (degree + 1) * avg(component.integration.inverse_width) * diffusivity
    return -sigma * jump(component.u) * jump(component.phi) * component.dS


def courant_number(components: Sequence[Component], terms: Mapping[Unknown, Sequence[NoiseTerm]]) -> Expression:
    """About the largest eigenvalue of the transport in each cell."""
    degree, total = components[0].options.degree, ufl.zero()
    for one in components:
        shifts = [p * term.increment for term in terms[one.unknown] for p in term.slopes([one.unknown]).values()]
        length = sum((ufl.sqrt(dot(shift, shift)) for shift in shifts), ufl.zero())
        total = length if algebra.is_zero(total) else ufl.max_value(total, length)
    return (
        (1 if _is_upwinded(degree) else 0.7)
        * (degree + 1)
        * (degree + 2)
        * components[0].integration.inverse_width
        * total
    )


def beyond_euler(increments: Mapping[Unknown, Expression]) -> dict[Unknown, Expression]:
    """What the classical Runge-Kutta method adds to Euler's step, at each point, for a noise without gradients."""
    slopes = [dict(increments)]
    for share in (0.5, 0.5, 1.0):
        state = {one.u: one.u + share * slope for one, slope in slopes[-1].items()}
        slopes.append({one: algebra.replaced(increment, state) for one, increment in increments.items()})
    return {
        one: (2 * (slopes[1][one] + slopes[2][one]) + slopes[3][one] - 5 * slopes[0][one]) / 6 for one in increments
    }
