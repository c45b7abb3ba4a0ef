"""What drives a noise term: a random process in time for each mode in space."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .blocks import NoiseBlock
from .brownian import Modes, term_streams


class Draws(NamedTuple):
    """What a process is asked for: these paths of a seed at these times, for one `term` among all terms' `modes`.

    A run that must see the same paths may have `finer` times, of which ours are those at the places `levels`.
    `origin` steps lie before the first time. Areas are wanted if `run_steps`, the steps of the whole run, is given.
    """

    seed: int
    term: int
    modes: Sequence[Modes]
    paths: np.ndarray
    times: np.ndarray
    finer: np.ndarray | None = None
    levels: np.ndarray | None = None
    origin: int = 0
    run_steps: int | None = None
    # The user has chosen brownian="steps".
    is_stepped: bool = False

    @property
    def streams(self) -> np.ndarray:
        """Keys (modes, paths) for independent random numbers, the same on any layout of ranks."""
        return term_streams(self.seed, self.term, self.modes[self.term], self.paths)


class Process(abc.ABC):
    """A subclass is a frozen dataclass, since a stored run knows it by its fields.

    The members are private because the Wiener processes, which are public, inherit them.
    """

    # Whether its blocks give the mean height above the chord, which raises the order of scheme="runge-kutta".
    _has_areas = False
    # Whether each mode has the quadratic variation t. If it has none, no scheme adds an Ito correction.
    _has_quadratic_variation = True

    @property
    @abc.abstractmethod
    def _in_space(self) -> Process:
        """The Wiener process whose modes it has."""

    @abc.abstractmethod
    def _block(self, draws: Draws) -> NoiseBlock:
        """The modes' processes. They must depend on the streams alone, and not on what has been asked before."""
