"""How the paths of a run relate: each by itself, in mirrored pairs, or as points that fill their space evenly."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .blocks import DerivedBlock, NoiseBlock
from .brownian import Modes
from .process import Draws, Process

# Each level of a multilevel estimate takes its paths from a stretch of the seed's sequence that no other reaches.
PATHS_PER_LEVEL = 2**48


class Replication(NamedTuple):
    """The paths are dealt out to so many independent `replicates` in turn, `together` at a time."""

    replicates: int
    together: int

    def of(self, paths: np.ndarray) -> np.ndarray:
        return paths // self.together % self.replicates


REPLICATIONS = {"random": None, "sobol": Replication(16, 1), "antithetic": Replication(32, 2)}


class Source(NamedTuple):
    """A noise term, or with no process a random field. The `weights` say how much each of its modes matters."""

    name: int | str
    weights: np.ndarray
    process: Process | None = None


class Sampling:
    """Independent paths. In every subclass too, each path by itself has the right law."""

    name = "random"

    @property
    def replication(self) -> Replication | None:
        return REPLICATIONS[self.name]

    def best_count(self, paths: int) -> int:
        """The least number of paths from this one on that suits it."""
        return paths

    def planned(self, sources: Callable[[], Sequence[Source]], times: np.ndarray) -> Sampling:
        """For a run with this randomness and these time levels."""
        return self

    def block(self, process: Process, draws: Draws) -> NoiseBlock:
        return process._block(draws)

    def normals(
        self, draw: Callable[[np.ndarray], np.ndarray], name: str, modes: Modes, seed: int, paths: np.ndarray
    ) -> np.ndarray:
        """For a random field, as an array (modes, paths). `draw(paths)` gives independent ones."""
        return draw(paths)


class Antithetic(Sampling):
    """Each odd path has the normal numbers of the one before, with the other sign."""

    name = "antithetic"

    def best_count(self, paths: int) -> int:
        return paths + paths % 2

    def block(self, process: Process, draws: Draws) -> NoiseBlock:
        if not process._is_gaussian:
            return process._block(draws)
        signs = 1.0 - 2 * (draws.paths % 2)
        return DerivedBlock([process._block(draws._replace(paths=draws.paths // 2 * 2))], lambda some: some[0] * signs)

    def normals(
        self, draw: Callable[[np.ndarray], np.ndarray], name: str, modes: Modes, seed: int, paths: np.ndarray
    ) -> np.ndarray:
        return draw(paths // 2 * 2) * (1.0 - 2 * (paths % 2))


class Seed(NamedTuple):
    """All that fixes the random numbers of each path."""

    number: int
    sampling: Sampling = Sampling()
