"""A run as plain data: what results are made from, and what a file holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._mesh.whole import WholeSpace
from .samples import Samples
from .scheduling.progress import Extent, Progress


class SampleSums(NamedTuple):
    """What ties a file of samples to a checkpoint: its key, and for each name an array (paths, 2).

    A path's row has the number of times that are written, and the checksum of their values.
    """

    key: str
    tables: dict[str, np.ndarray]


@dataclass
class Record:
    """`kind` is "solve", "ensemble", "convergence" or "multilevel". `settings` and `identity` are JSON."""

    kind: str
    settings: dict[str, Any]
    identity: dict[str, Any]
    progress: Progress
    # The time levels of each level's run.
    timelines: list[np.ndarray]
    saved_times: np.ndarray
    space: WholeSpace | None = None
    # Of each level's values and then of a snapshot, while the run goes on.
    extents: list[Extent] = field(default_factory=list)
    samples: Callable[[], Samples] | None = None
    # All that a multilevel run has found, but for its round under way, which is the progress.
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    sample_sums: SampleSums | None = None

    @property
    def is_finished(self) -> bool:
        return self.progress.is_finished and not len(self.arrays.get("plan", ()))

    @property
    def bytes_of_fields(self) -> float:
        """On all cells."""
        if self.space is None:
            return 0
        space, moments = self.space, self.progress.moments
        arrays = [space.corners, space.vertices, space.curved_nodes, moments.mean]
        arrays += [moments.squares, moments.fine_squares] * bool((moments.count > 1).any())
        return float(space.comm.allreduce(sum(array.nbytes for array in arrays if array is not None)))

    def joined(self) -> Record:
        """With its fields on all cells. Collective."""
        assert self.space is not None
        progress = replace(self.progress, moments=self.progress.moments.joined(self.extents[-1]))
        return replace(self, progress=progress, space=self.space.with_cells(self.space.share.joined), extents=[])

    @property
    def shapes(self) -> dict[str, int]:
        """The entries of each field; 0 for a scalar. The moments hold one component after another."""
        return dict(self.settings.get("fields", {"u": 0}))
