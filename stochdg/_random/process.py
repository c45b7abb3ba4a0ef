"""What drives a noise term: a random process in time for each mode in space."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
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
    # With that, how often the steps for which the numbers are drawn have been halved, to give `finer` or `times`.
    bisections: int = 0
    # All time levels at which these paths are ever needed, if they are more than `times` and `finer`.
    planned: np.ndarray | None = None
    # Where a Stepper keeps what is dear to make, from call to call.
    kept: dict[tuple[int, int], tuple[bytes, np.ndarray]] | None = None

    @property
    def whole_run(self) -> np.ndarray:
        """The time levels from 0 to the end."""
        return next(times for times in (self.planned, self.finer, self.times) if times is not None)

    def kept_or_made(self, make: Callable[[], np.ndarray]) -> np.ndarray:
        if self.kept is None:
            return make()
        # Each block of paths has one place, also when some of them drop out.
        place, mark = (self.term, int(self.paths.min()) // len(self.paths)), self.streams[:1].tobytes()
        if place not in self.kept or self.kept[place][0] != mark:
            self.kept[place] = mark, make()
        return self.kept[place][1]

    @property
    def streams(self) -> np.ndarray:
        """Keys (modes, paths) for independent random numbers, the same on any layout of ranks."""
        return term_streams(self.seed, self.term, self.modes[self.term], self.paths)


class Room(NamedTuple):
    """The bytes that a block needs, what for, and what to do if they are too many."""

    size: float = 0.0
    what: str = ""
    advice: str = ""


class Process(abc.ABC):
    """A subclass is a frozen dataclass, since a stored run knows it by its fields.

    The members are private because the Wiener processes, which are public, inherit them.
    """

    # Whether its blocks give the mean height above the chord, which raises the order of scheme="runge-kutta".
    _has_areas = False
    # Whether each mode has the quadratic variation t. If it has none, no scheme adds an Ito correction.
    _has_quadratic_variation = True
    _has_jumps = False
    # Whether its future depends on its past, so that a copy of a path cannot go on with another path's noise.
    _has_memory = False
    # Whether it is drawn for `Draws.whole_run` at once, so that other time levels give another path.
    _is_tied_to_time_levels = False
    # In a step k, it strays from its chord by about k to this power.
    _smoothness = 0.5

    @property
    def _variance_rate(self) -> float:
        """The limit of an increment's variance over its step. The checks of stability count on it."""
        return float(self._has_quadratic_variation)

    def _variance(self, spans: np.ndarray) -> np.ndarray | None:
        """Of an increment over each of these times, if it is Gaussian and its increments are stationary."""
        return None

    @property
    def _uses_the_tree(self) -> bool:
        """Unless the user has chosen brownian="steps"."""
        return not (self._has_jumps or self._is_tied_to_time_levels)

    @property
    def _is_gaussian(self) -> bool:
        return self._variance(np.ones(1)) is not None

    def _room(self, times: np.ndarray, streams: int) -> Room:
        """For so many modes times paths, in a run with these time levels."""
        return Room()

    @property
    @abc.abstractmethod
    def _in_space(self) -> Process:
        """The Wiener process whose modes it has."""

    @abc.abstractmethod
    def _block(self, draws: Draws) -> NoiseBlock:
        """The modes' processes. They must depend on the streams alone, and not on what has been asked before."""
