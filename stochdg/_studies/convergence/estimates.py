"""Monte Carlo estimates of error moments and rates, with confidence intervals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

# A rate whose interval reaches further than this to each side cannot tell one order from the next.
_WIDEST_RATE = 0.5
# An error in the mean must be this many times the half width of its interval, or its logarithm may be anything.
_LEAST_ERROR = 1.5


class Estimate(NamedTuple):
    """Values with the ends of their confidence intervals; NaN marks a rate or an interval that does not exist."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _log_moments(errors: np.ndarray, order: float) -> tuple[np.ndarray, np.ndarray]:
    """log (E e^order)^(1/order) for errors (paths, rows), and each path's first-order influence on it."""
    worst = errors.max(axis=0)
    if math.isinf(order):
        return np.log(worst), np.full_like(errors, np.nan)
    powers = (errors / worst) ** order
    is_regular = np.isfinite(worst) & (worst > 0)
    return np.log(worst) + np.where(is_regular, np.log(powers.mean(axis=0)) / order, 0), powers / powers.mean(
        axis=0
    ) / order


def _half_width(influence: np.ndarray, confidence: float) -> np.ndarray:
    """By the delta method, with Student's t."""
    paths = len(influence)
    if paths < 2:
        return np.full(influence.shape[1], np.nan)
    return special.stdtrit(paths - 1, (1 + confidence) / 2) * influence.std(axis=0, ddof=1) / math.sqrt(paths)


def moments(errors: np.ndarray, order: float, confidence: float) -> Estimate:
    with np.errstate(all="ignore"):
        logs, influence = _log_moments(errors, order)
        width = _half_width(influence, confidence)
        return Estimate(np.exp(logs), np.exp(logs - width), np.exp(logs + width))


def rates(errors: np.ndarray, sizes: np.ndarray, order: float, confidence: float) -> Estimate:
    """Between each row and the one before. The rows share their paths, and the interval uses that."""
    with np.errstate(all="ignore"):
        logs, influence = _log_moments(errors, order)
        spans = np.diff(np.log(sizes))
        slopes = np.diff(logs) / spans
        slopes = np.append(np.nan, np.where(np.isfinite(slopes), slopes, np.nan))
        width = np.append(np.nan, _half_width(np.diff(influence, axis=1), confidence) / abs(spans))
        return Estimate(slopes, slopes - width, slopes + width)


def is_too_wide(rates: Estimate) -> np.ndarray:
    return rates.upper - rates.lower > 2 * _WIDEST_RATE


def means(differences: np.ndarray, confidence: float) -> Estimate:
    """Of an array (paths, rows)."""
    with np.errstate(all="ignore"):
        value, width = differences.mean(axis=0), _half_width(differences, confidence)
        return Estimate(value, value - width, value + width)


def rates_of_means(differences: np.ndarray, sizes: np.ndarray, rounding: float, confidence: float) -> Estimate:
    """Between each row and the one before. NaN unless both are clear of zero on one side, and it is sharp."""
    with np.errstate(all="ignore"):
        value, spans = differences.mean(axis=0), np.diff(np.log(sizes))
        is_clear = abs(value) > np.maximum(_LEAST_ERROR * _half_width(differences, confidence), rounding)
        slopes = np.log(value[1:] / value[:-1]) / spans
        width = _half_width(np.diff(differences / value, axis=1), confidence) / abs(spans)
        slopes[~(is_clear[1:] & is_clear[:-1] & (width <= _WIDEST_RATE) & np.isfinite(slopes))] = np.nan
        return Estimate(*(np.append(np.nan, one) for one in (slopes, slopes - width, slopes + width)))
