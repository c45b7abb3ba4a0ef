"""The bound-preserving scaling limiter of Zhang and Shu."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..._base import arguments, native
from ..._compiler.block import Block, Modifier
from ..._mesh import internals
from ..._mesh.grid import Grid
from .base import CellAverages, Limiter

# How many cells far mass is passed from neighbour to neighbour.
_REACH = 8


@dataclass(frozen=True)
class BoundsLimiter(Limiter):
    """Keep u between `lower` and `upper` (None for no bound) without changing its integral.

    Each cell's polynomial is scaled towards its mean. If a mean itself is out of bounds, as noise
    can make it, the excess goes to the nearest cells that have room. The bounds hold whenever the mean of u over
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

    def _bind(self, averages: CellAverages) -> Modifier:
        lower = -np.inf if self.lower is None else self.lower
        upper = np.inf if self.upper is None else self.upper
        basis, grid = averages.basis, averages.grid
        # At degree 1 the extremes are at the vertices. Otherwise a fine lattice finds them.
        intervals = 1 if basis.degree <= 1 else basis.degree * (4 if basis.cell.dim == 3 else 8)
        checks = np.ascontiguousarray(basis.table(basis.cell.lattice(intervals).coordinates))
        checking = len(checks), checks, float(abs(checks).sum(axis=1).max())
        neighbours, volumes, places = _neighbours(grid), grid.gather(averages.volumes), grid.position.astype(np.int32)

        def bind(block: Block, u: np.ndarray) -> Callable[[], Any]:
            library = block.library(Path(__file__).with_suffix(".c"), NODES=basis.size)
            means, old_means = block.zeros(grid.total), block.zeros(grid.owned)
            cells = block.groups, len(places), grid.owned, grid.total, averages.nodes
            average = native.bind(
                library, "average", *cells, averages.mean_weights, places, lower, upper, u, means, old_means
            )
            work = native.aligned_zeros(grid.total, block.lanes), np.zeros(grid.total, dtype=np.int64)
            moving = *neighbours.shape, _REACH, neighbours, volumes, lower, upper, means, *work, averages.has_moved_mass
            redistribute = native.bind(library, "redistribute", block.groups, *moving)
            scale = native.bind(library, "scale", *cells, places, lower, upper, *checking, means, old_means, u)

            def on_split_mesh() -> None:
                if grid.comm.allreduce(average()):
                    means[...] = grid.gather(old_means.transpose(1, 0, 2)).transpose(1, 0, 2)
                    redistribute()
                scale()

            return native.InTurn(average, redistribute, scale) if grid.comm.size == 1 else on_split_mesh

        return bind


def _neighbours(grid: Grid) -> np.ndarray:
    """Of every cell, in the canonical order, filled up with the cell itself. Collective."""
    cells, _, owned = internals.facets(grid.mesh, "interior_facet")
    pairs = np.concatenate(grid.comm.allgather(grid.position[cells[:owned]]))
    links = sparse.csr_array((np.ones(2 * len(pairs)), (pairs.ravel(), pairs[:, ::-1].ravel())), (grid.total,) * 2)
    counts = np.diff(links.indptr)
    neighbours = np.repeat(np.arange(grid.total, dtype=np.int32)[:, None], max(counts.max(), 1), axis=1)
    neighbours[np.arange(neighbours.shape[1]) < counts[:, None]] = links.indices
    return neighbours
