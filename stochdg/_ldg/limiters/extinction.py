"""White noise that vanishes like a root at a bound, as in population models.

Euler's step takes more than a nearly empty cell holds, and refilling the cell would make up mass ahead of a front.
Here the cell's mean gets a normal number that is cut off at the bound, and shifted and scaled so that its expectation
and variance stay Euler's. That is the truncated Gaussian of Andersen, "Efficient simulation of the Heston stochastic
volatility model". A small population then mostly dies out. Far from the bounds, the step is Euler's own.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import ufl
from scipy import special

from ..._base import native
from ..._base.native import Call
from ..._compiler.block import Block
from ..._program.ops import Native, Project
from ..._ufl import algebra
from ..coefficients import NoiseTerm
from ..forms import Component
from .base import CellAverages
from .bounds import BoundsLimiter

# Standard deviations beyond which the bound is never reached.
_FAR = 8
_SHIFTS = 2**12 + 1


class BoundedNoise:
    """The forms hold `change` in the place of these terms. The `definitions` work it out."""

    def __init__(self, component: Component, terms: Sequence[NoiseTerm], limiter: BoundsLimiter) -> None:
        self.component, self.terms, symbols, u = component, terms, component.symbols, component.u
        self._lower = -np.inf if limiter.lower is None else limiter.lower
        self._upper = np.inf if limiter.upper is None else limiter.upper
        self._averages = CellAverages(component.grid, component.options.degree, of_squares=True)
        self._limit, self.change = limiter._bind(self._averages), symbols.field(symbols.space, "change")
        basis = self._averages.basis
        self._checks = np.ascontiguousarray(basis.table(basis.cell.lattice(max(basis.degree, 1)).coordinates))
        # Between its nodes, u may pass a bound by rounding.
        inside = u if limiter.lower is None else ufl.max_value(u, limiter.lower)
        inside = inside if limiter.upper is None else ufl.min_value(inside, limiter.upper)
        # g dW and g, for one term after another, by one rule.
        projections: list[Project] = []
        for term in terms:
            form = component.noise(dataclasses.replace(term, g=algebra.replaced(term.g, {u: inside})))
            noise, amplitude = (symbols.field(symbols.space, name) for name in ("noise", "amplitude"))
            projections.append(whole := component.projection(noise, form))
            projections.append(component.projection(amplitude, ufl.replace(whole.form, {term.increment: 1})))
        inputs = [symbols.k, u, *(one.target for one in projections)]
        self.definitions = [*projections, Native("the noise with a root at a bound", self._bind, [self.change], inputs)]

    def _bind(self, block: Block, change: np.ndarray, k: np.ndarray, u: np.ndarray, *projected: np.ndarray) -> Call:
        averages, squares = self._averages, self._averages.mean_products()
        library = block.library(Path(__file__).with_suffix(".c"), NODES=averages.basis.size, FAR=_FAR, SHIFTS=_SHIFTS)
        call, variances = functools.partial(native.bind, library), block.zeros(len(averages.nodes))
        cells = block.groups, len(averages.nodes), averages.nodes
        geometry = *cells, squares, averages.basis.size**2 * (len(squares) > 1), averages.volumes
        bounds = self._lower, self._upper, len(self._checks), self._checks
        return native.InTurn(
            *(
                call("add_term", *geometry, int(i == 0), *projected[i : i + 2], change, variances)
                for i in range(0, len(projected), 2)
            ),
            call("step", *cells, averages.mean_weights, *bounds, _logarithms_of_ratios(), k, variances, u, change),
            self._limit(block, change),
            call("subtract", block.groups * averages.nodes.size, u, change),
        )


@functools.cache
def _logarithms_of_ratios() -> np.ndarray:
    """Of the mean of max(shift + Z, 0) to its standard deviation, for each shift."""
    shift = np.linspace(-_FAR, _FAR, _SHIFTS)
    density, share = np.exp(-(shift**2) / 2) / (2 * np.pi) ** 0.5, special.ndtr(shift)
    first, second = density + shift * share, (1 + shift**2) * share + shift * density
    return np.log(first / np.sqrt(second - first**2))
