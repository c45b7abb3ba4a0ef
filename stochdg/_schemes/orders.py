"""The orders of a scheme for noise that is not Wiener's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from .._ldg.commutation import noise_commutes
from .._ldg.discretisation import LDG
from .._ldg.noise import Forcing


class Orders(NamedTuple):
    """In time, on a fixed mesh."""

    strong: float
    weak: float


class Accuracy(NamedTuple):
    """Of a scheme that knows no more of the noise than its increments."""

    without_noise: float = 1.0
    # Whether it takes the drift at the mean of the old state and the new.
    takes_means: bool = False


def orders_beyond_wiener(ldg: LDG, accuracy: Accuracy, depths: Mapping[Forcing, int]) -> Orders:
    """Each comes from the largest term that a step leaves out. Over n = 1 / k steps, a term of the size k^p adds up to
    k^(p - 1), or to k^(p - 1/2) if its sign is random."""
    forcings, limits = ldg.noises.forcings, [Orders(accuracy.without_noise, accuracy.without_noise)]
    for forcing in forcings:
        smoothness, depth = forcing.process._smoothness, depths.get(forcing)
        # The drift does not see the path between the time levels.
        limits.append(Orders(smoothness + 0.5, 2 * smoothness + 1))
        # An increment's square has this order. The mean state misses it, and Milstein's step the next even power.
        square = 2 * min(smoothness, 1)
        if accuracy.takes_means or depth == 2:
            limits.append(Orders(square, square))
        if depth == 1:
            limits.append(Orders(square - 1, square - 1) if forcing.is_pathwise else Orders(0.5, 1.0))
    modes = sorted(one.process._smoothness for one in forcings for _ in range(_modes_up_to_two(one)))
    is_plain = all(term.is_pointwise for one in forcings for term in one.terms.values())
    if depths and len(modes) > 1 and (1 in depths.values() or not is_plain or not noise_commutes(ldg)):
        # The area between two modes is not known.
        area = modes[0] + modes[1] - 0.5
        limits.append(Orders(area, 2 * area))
    return Orders(*(round(min(some), 12) for some in zip(*limits, strict=True)))


def _modes_up_to_two(forcing: Forcing) -> int:
    return min(max((term.expansion.modes for term in forcing.terms.values()), default=0), 2)
