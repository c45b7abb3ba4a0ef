"""Tell whether the user's own increments can be those of Brownian motions."""

from __future__ import annotations

import math

import numpy as np

from .._base.errors import warn

# Fewer steps are typed by hand, or are the nodes of a quadrature rule.
_FEWEST_STEPS = 8
# Brownian increments fail each test with a chance below exp(-_EVIDENCE), which is 1e-11.
_EVIDENCE = 25
# In standard deviations. A normal number exceeds it with a chance of 2e-19.
_LARGEST = 9
# Smaller faults pass at any size, such as the shift of importance sampling.
_VARIANCE_FACTOR, _SIGN_EXCESS = 1.25, 0.1
_MOST_VALUES, _MOST_MODES = 2**15, 8


def warn_unless_brownian(increments: np.ndarray, sizes: np.ndarray, is_meant: np.ndarray | None = None) -> None:
    """`increments` is (paths, steps, modes), and `sizes` has the length of each step. Some modes may not be meant."""
    if is_meant is not None and not is_meant.all():
        increments = increments[:, :, is_meant]
    paths, steps, modes = increments.shape
    if steps < _FEWEST_STEPS or not increments.size:
        return
    # Evenly spaced modes and paths say enough.
    chosen = increments[:, :, :: math.ceil(modes / _MOST_MODES)]
    chosen = chosen[:: math.ceil(paths / max(_MOST_VALUES // chosen[0].size, 1))]
    with np.errstate(all="ignore"):
        by_mode = [_random_rows(rows, sizes) / np.sqrt(sizes) for rows in np.moveaxis(chosen, 2, 0)]
        groups = [np.concatenate(by_mode), *by_mode] if modes > 1 else by_mode
        fault = next(filter(None, map(_fault, groups)), None)
    if fault:
        warn(
            f"the increments do not look Brownian: {fault}. They must be independent normal numbers whose variance is "
            "the step, since the schemes and the Ito correction count on that. Put an amplitude into the noise's "
            "coefficient, and other forcing into the source, as an sd.Table of s.t. For another kind of noise, give "
            "sd.Noise the process sd.Jumps, sd.OrnsteinUhlenbeck or sd.Fractional.",
            RuntimeWarning,
        )


def _random_rows(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Without those that are plainly chosen: zeros, constants, a single pulse, or a smooth control."""
    slopes = np.diff(rows / sizes)
    is_smooth = (np.diff(slopes) ** 2).sum(axis=1) <= (slopes**2).sum(axis=1) / 2
    changes = [(abs(np.diff(one)) > 1e-9 * abs(one[:, 1:])).sum(axis=1) for one in (rows, rows / sizes)]
    return rows[~is_smooth & (np.minimum(*changes) > 2)]


def _fault(rows: np.ndarray) -> str | None:
    """Why these are not sequences of standard normal numbers. Zeros switch the noise off, and are left out."""
    if not len(rows):
        return None
    counts, squares = np.count_nonzero(rows, axis=1), (rows**2).sum(axis=1)
    # Copies of a path, mirrored or slightly changed, are no further evidence. They share their sum of squares.
    share = len(np.unique(np.round(100 * np.log(squares)))) / len(rows)
    variance = squares.sum() / counts.sum()
    # Chernoff's bound on the chi-squared distribution.
    evidence = share * counts.sum() * (variance - 1 - np.log(variance)) / 2
    if not evidence < _EVIDENCE and not 1 / _VARIANCE_FACTOR < variance < _VARIANCE_FACTOR:
        return f"their mean square is {variance:.3g} times the step"
    if (largest := abs(rows).max()) > _LARGEST:
        return f"one is {largest:.3g} times the root of its step"
    signs = np.sign(rows[:, 1:] * rows[:, :-1])
    pairs = np.count_nonzero(signs)
    excess = signs.sum() / max(pairs, 1) / 2
    # Hoeffding's bound on tosses of a fair coin.
    if 2 * share * pairs * excess**2 > _EVIDENCE and abs(excess) > _SIGN_EXCESS:
        return f"{0.5 + excess:.0%} of them have the sign of the one before"
    return None
