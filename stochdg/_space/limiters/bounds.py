"""The bound-preserving scaling limiter of Zhang and Shu."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base import arguments
from .base import CellAverages, Limiter


@dataclass(frozen=True)
class BoundsLimiter(Limiter):
    """Keep u between `lower` and `upper` (None for no bound) without changing its integral.

    Each cell's polynomial is scaled towards its mean. If a mean itself is out of bounds, as noise
    can make it, the excess goes to the other cells. The bounds hold whenever the mean of u over
    the domain satisfies them.
    """

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        vars(self).update({name: arguments.real(name, end) for name, end in vars(self).items() if end is not None})
        if self.lower is None and self.upper is None:
            raise ValueError("BoundsLimiter needs a lower bound, an upper bound or both")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower must be below upper, not {self.lower} and {self.upper}")

    def _bind(self, averages: CellAverages) -> Callable[[np.ndarray], None]:
        lower = -np.inf if self.lower is None else self.lower
        upper = np.inf if self.upper is None else self.upper
        basis, owned = averages.basis, averages.grid.owned
        # At degree 1 the extremes are at the vertices. Otherwise a fine lattice finds them.
        intervals = 1 if basis.degree <= 1 else basis.degree * (4 if basis.cell.dim == 3 else 8)
        checks = basis.table(basis.cell.lattice(intervals).coordinates)
        lebesgue_constant = abs(checks).sum(axis=1).max()

        def limit(by_cell: np.ndarray) -> None:
            old_means = averages.means(by_cell)[:owned]
            means = _redistributed(old_means, lower, upper, averages)
            values = by_cell[:owned]
            deviations = values - old_means[:, None]
            values += (means - old_means)[:, None]
            reach = lebesgue_constant * abs(deviations).max(axis=1)
            cell, path = np.nonzero((means + reach > upper) | (means - reach < lower))
            mean, deviation = means[cell, path], deviations[cell, :, path]
            sampled = checks @ deviation.T
            room = np.minimum(
                (upper - mean) / np.maximum(sampled.max(axis=0), 1e-300),
                (mean - lower) / np.maximum(-sampled.min(axis=0), 1e-300),
            )
            values[cell, :, path] = mean[:, None] + room.clip(0, 1)[:, None] * deviation

        return limit


def _redistributed(means: np.ndarray, lower: float, upper: float, averages: CellAverages) -> np.ndarray:
    """Clip the means, and share out the mass that this moves in proportion to each cell's room."""
    grid, volumes = averages.grid, averages.volumes[: len(means)]
    clipped = means.clip(lower, upper)
    excess = grid.reduce(volumes @ (means - clipped))
    if not (abs(excess) > 0).any():
        return clipped
    room = np.where(excess > 0, upper - clipped, clipped - lower)
    # With no bound on that side, the distance from the other bound says where the mass matters least.
    room = np.where(np.isinf(room), abs(clipped - (lower if np.isinf(upper) else upper)), room)
    room = np.where(grid.reduce(volumes @ room) > 0, room, 1)
    return clipped + room * (excess / grid.reduce(volumes @ room))
