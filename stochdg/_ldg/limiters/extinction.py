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

import numpy as np
import ufl
from scipy import special

from ..._base.native import Call
from ..._compiler.block import Block
from ..._program.ops import Native, Project
from ..._ufl import algebra
from ..coefficients import NoiseTerm
from ..forms import Component
from .base import CellAverages
from .bounds import BoundsLimiter

# Standard deviations beyond which the bound is never reached.
_FAR = 8.0


class BoundedNoise:
    """The forms hold `change` in the place of these terms. The `definitions` work it out."""

    def __init__(self, component: Component, terms: Sequence[NoiseTerm], limiter: BoundsLimiter) -> None:
        self.component, self.terms, symbols, u = component, terms, component.symbols, component.u
        self._lower = -np.inf if limiter.lower is None else limiter.lower
        self._upper = np.inf if limiter.upper is None else limiter.upper
        self._averages = CellAverages(component.grid, component.options.degree, of_squares=True)
        self._limit, self.change = limiter._bind(self._averages), symbols.field(symbols.space, "change")
        basis = self._averages.basis
        self._checks = basis.table(basis.cell.lattice(max(basis.degree, 1)).coordinates).T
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

    def _bind(self, block: Block, change: np.ndarray, k: np.ndarray, *vectors: np.ndarray) -> Call:
        def call() -> None:
            u, *projected = map(block.as_columns, vectors)
            block.write(self._change(u, projected, k.item()), change)

        return call

    def _change(self, u: np.ndarray, projected: Sequence[np.ndarray], duration: float) -> np.ndarray:
        """All arrays are (local nodes, paths). Collective."""
        averages = self._averages
        old, noise = u[averages.nodes], sum(projected[::2])[averages.nodes]  # type: ignore[index]
        with np.errstate(all="ignore"):
            squares = sum(averages.mean_squares(one[averages.nodes]) for one in projected[1::2])
            deviation = np.sqrt(squares * (duration / averages.volumes[:, None]))
            mean, change = averages.means(old), averages.means(noise)
            side = np.where(mean - self._lower <= self._upper - mean, 1.0, -1.0)
            room = np.minimum(mean - self._lower, self._upper - mean).clip(0)
            near = np.nonzero(room < _FAR * deviation)
            left = truncated(room[near], deviation[near], (side * change / deviation)[near])
            new, cells = old + noise, (near[0], slice(None), near[1])
            inwards = side[near][:, None]
            heights = self._heights(
                inwards * (old[cells] - mean[near][:, None]),
                inwards * (noise[cells] - change[near][:, None]),
                room[near] / deviation[near],
                room[near],
                left,
            )
            new[cells] = np.where(inwards > 0, self._lower, self._upper) + inwards * heights
            averages.apply(self._limit, new)
        by_node = np.empty_like(u)
        by_node[averages.nodes] = new - old
        return by_node

    def _heights(
        self, shape: np.ndarray, ripple: np.ndarray, ratio: np.ndarray, room: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        """Over the bound, for cells whose mean goes from `room` to `left`.

        `shape` and `ripple` are u and the noise, less their means.
        The expectation stays at each point. Flattening the sum would move mass towards the empty side of the cell.
        """
        growth = np.where(room > 0, left / room, 0)
        base = left[:, None] + shape * (1 + (2 - 2 * ratio / _FAR).clip(0, 1) * (growth - 1))[:, None]
        share = np.nan_to_num((base @ self._checks).clip(0) / abs(ripple @ self._checks), nan=1).min(axis=1, initial=1)
        return base + share[:, None] * ripple


def truncated(mean: np.ndarray, deviation: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Numbers that are zero or more, with this mean and this standard deviation, from standard normal ones."""
    ratios, shifts = _shifts()
    shift = np.interp(np.log(np.maximum(mean / deviation, 1e-300)), ratios, shifts)
    return mean * np.maximum(shift + normal, 0) / _moments(shift)[0]


def _moments(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two of max(shift + Z, 0)."""
    density, share = np.exp(-(shift**2) / 2) / (2 * np.pi) ** 0.5, special.ndtr(shift)
    return density + shift * share, (1 + shift**2) * share + shift * density


@functools.cache
def _shifts() -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of mean over standard deviation, for each shift."""
    first, second = _moments(shifts := np.linspace(-_FAR, _FAR, 2**12 + 1))
    return np.log(first / np.sqrt(second - first**2)), shifts
