"""What the scheduler takes paths through."""

from __future__ import annotations

import abc
from collections.abc import Sequence

import numpy as np

from ..._random.sampling import Replication
from ..level import Level
from ..samples import SampleStore
from .progress import Extent, Moments, Progress


class Task(abc.ABC):
    """Levels that run the same paths side by side. Row i of `stops` gives each level's step at stop i."""

    levels: list[Level]
    stops: np.ndarray
    columns: dict[str, int]
    snapshots: int = 0
    # Path i of the tables is this much further on in the seed's sequence of paths.
    first_path: int = 0
    samples: SampleStore | None = None
    # Then it has one level, and `record_ended`.
    ends_paths_early = False

    @abc.abstractmethod
    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        """Measure the paths, which fill the first places of the block."""

    def record_ended(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        """Record all that is left of the paths that have ended before this stop."""
        raise NotImplementedError

    @property
    def extent(self) -> Extent:
        """Of a snapshot."""
        return self.levels[-1].simulation.problem.extent

    @property
    def held(self) -> Sequence[np.ndarray]:
        """Arrays (dofs, width) that the block has recorded, but that are not yet part of the progress."""
        return ()

    @held.setter
    def held(self, snapshots: Sequence[np.ndarray]) -> None:
        assert not snapshots

    def fresh(self, paths: int, to_fine: np.ndarray | None = None, rule: Replication | None = None) -> Progress:
        return Progress.fresh(paths, self.columns, Moments.empty(self.snapshots, self.extent.own_dofs, to_fine, rule))
