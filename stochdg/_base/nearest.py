"""Search for the nearest points."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

_ALMOST_ZERO = 1e-200


def search_tree(points: np.ndarray) -> cKDTree:
    """SciPy's tree, safe where many points have a coordinate of zero.

    SciPy splits such points off at the next number above zero, which is subnormal. Once Firedrake has loaded a kernel
    built with -ffast-math, the processor may read that number as zero, and the splitting overflows the stack.
    """
    return cKDTree(np.where(abs(points) < _ALMOST_ZERO, _ALMOST_ZERO, points))
