"""The functions of exponential integrators, and their series in the resolvent.

With w = 1 / (1 - GAMMA z), the negative axis in z is the interval from 0 to 1, and w(k L) is one implicit solve. There
phi_j(z) / w is smooth, so its Chebyshev series is short however stiff L is.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

# About the best for some thirty terms.
GAMMA = 0.045
# The series also hold for a little growth, up to this z.
HIGHEST = 0.5
_TOLERANCE, _MOST_TERMS = 2e-12, 64


def phi(j: int, z: np.ndarray) -> np.ndarray:
    """phi_0 = exp, and phi_(j+1)(z) = (phi_j(z) - 1 / j!) / z."""
    is_small = abs(z) < j
    far = np.where(is_small, 1, z)
    value = np.exp(far)
    for order in range(j):
        value = (value - 1 / math.factorial(order)) / far
    series = np.polyval([1 / math.factorial(j + n) for n in range(60, -1, -1)], np.where(is_small, z, 0))
    return np.where(is_small, series, value)


def interval(lowest: float) -> tuple[float, float]:
    """The a and b for which a w + b goes from -1 to 1, as w goes from `lowest` to that of the highest z."""
    highest = 1 / (1 - GAMMA * HIGHEST)
    return 2 / (highest - lowest), -(highest + lowest) / (highest - lowest)


@functools.cache
def series(orders: tuple[int, ...], lowest: float) -> np.ndarray:
    """An array (terms, orders) with phi_j(z) = w sum_n c_nj T_n(a w + b)."""
    a, b = interval(lowest)

    def of(j: int) -> np.ndarray:
        return chebyshev.chebinterpolate(lambda x: phi(j, (1 - a / (x - b)) / GAMMA) * a / (x - b), _MOST_TERMS)

    found = np.column_stack(list(map(of, orders)))
    sizes = np.array([1 / math.factorial(j) for j in orders])
    found = found[: np.flatnonzero((abs(found) > _TOLERANCE * sizes).any(axis=1))[-1] + 1]
    # Exact at z = 0, so that mass does not drift.
    found[0] += sizes - chebyshev.chebval(a + b, found)
    return found
