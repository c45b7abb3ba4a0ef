"""The rates of the terms without derivatives, which limit the step."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
import ufl

from .._ldg.discretisation import LDG
from .._ufl import algebra
from .._ufl.inputs import depends_on
from .probe import Probe
from .singularities import felt_points


class Reactions(NamedTuple):
    """The fastest rates of the terms without derivatives. An explicit step may be as long as 1 / rate."""

    decay: float
    # What is left of it in the tamed scheme.
    tamed_decay: float
    noise: float
    # The largest dpsi/du, and whether nothing in the equation ends that growth.
    growth: float
    is_growth_lasting: bool


def reactions_of(probe: Probe) -> Reactions:
    """A decay at the rate d needs k d <= 2, and noise of strength s = q (dg/du)^2 needs k s <= 1.

    Once the decay overshoots, (1 - k d)^2 + k s <= 1 is needed too.
    """
    component, source = probe.component, probe.source_and_broken_gradient[0]
    slope = algebra.partial(source, component.u)
    # A root's slope is unbounded near zero, but moves next to nothing there.
    smooth = [
        term
        for term in component.coefficients.noise
        if term.is_pointwise and not algebra.has_root_of(term.g, component.u)
    ]
    noise = sum((q * one**2 for q, one in probe.noise_slopes(component.u, smooth)), ufl.zero())
    is_smooth = not algebra.has_root_of(source, component.u)
    found = []
    if algebra.is_zero(slope) and algebra.is_zero(noise):
        return Reactions(0.0, 0.0, 0.0, 0.0, False)
    where = felt_points(probe, rates=[slope, noise])
    with np.errstate(all="ignore"):
        for _, arrays in probe.samples([-slope, noise, source, -probe.at_state(slope, ufl.zero())], where):
            decay, strength, size, at_rest = (np.where(np.isfinite(array), array, 0) for array in arrays)
            joint = np.where(decay > 0, decay / np.maximum(1, 2 - strength / decay), 0)
            # Taming shortens the step by 1 + k |f|, but only for as long as the drift f is large.
            tamed = np.maximum(decay / 2 - abs(size), np.minimum(decay, at_rest) / 2)
            found.append([rate.max(initial=0) for rate in (joint, tamed, strength, -decay * is_smooth)])
    fastest = probe.largest(found, 4).tolist()
    is_held = any(
        part.diffusive_flux is None or depends_on(part.diffusive_flux, [component.u]) for part in component.boundary
    )
    is_lasting = not is_held and not depends_on(
        algebra.partial(component.coefficients.source, component.u), [component.u]
    )
    return Reactions._make([*fastest, is_lasting])


def rotation_of_noise(ldg: LDG, probe: Probe) -> float:
    """The largest q |dg_a/du_b dg_b/du_a| between two components, as in a random phase."""
    total = ufl.zero()
    for forcing in ldg.noises.forcings:
        g = {one: algebra.differentiable(term.g) for one, term in forcing.terms.items() if term.is_pointwise}
        pairs = [abs(algebra.partial(g[a], b.u) * algebra.partial(g[b], a.u)) for a, b in itertools.combinations(g, 2)]
        if pairs and (q := forcing.terms[next(iter(g))].variance_rate) is not None:
            total += q * functools.reduce(ufl.max_value, pairs)
    samples = [] if algebra.is_zero(total) else probe.samples([total])
    return float(probe.largest([[np.nanmax(values, initial=0)] for _, (values,) in samples], 1)[0])
