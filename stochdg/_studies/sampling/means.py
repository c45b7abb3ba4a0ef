"""The mean of a number over the paths, with its error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._random.sampling import Replication
from ..._run.scheduling.progress import Moments


class Mean(NamedTuple):
    """Estimates, with their standard errors and the ends of their confidence intervals. NaN marks what is unknown."""

    value: np.ndarray
    standard_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def mean_of(table: np.ndarray, is_counted: np.ndarray, rule: Replication | None, confidence: float) -> Mean:
    """Of each column of an array (paths, columns), by Student's t over the independent paths or replicates."""
    values, errors, independent = np.full((3, table.shape[1]), np.nan)
    for column, paths in enumerate(map(np.flatnonzero, is_counted.T)):
        (moments := Moments.empty(1, 1, rule=rule)).add(0, table[None, paths, column], paths)
        independent[column] = np.count_nonzero(moments.replicates.counts) if moments.replicates else len(paths)
        values[column] = moments.mean.item() if len(paths) else np.nan
        errors[column] = moments.variance_of_mean(0).item() ** 0.5 if independent[column] > 1 else np.nan
    width = special.stdtrit(independent - 1, (1 + confidence) / 2) * errors
    return Mean(values, errors, values - width, values + width)
