"""The randomness of a run, and its Brownian motions step by step."""

from __future__ import annotations

import secrets
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base import arguments
from .._base.memory import require_room
from .._random.blocks import DerivedBlock, GivenBlock, Moment, NoiseBlock
from .._random.brownian import KINDS, Modes
from .._random.given import warn_unless_brownian
from .._random.process import Draws, Process
from .._random.sampling import Antithetic, Sampling, Seed
from .._random.sobol import Sobol
from .problem import Problem
from .timeline import Timeline

# Brownian values are made for a run of steps at a time, about this many in all.
_VALUES_AT_A_TIME = 2**16
_RANDOM = Seed(0).sampling


class Projected(NamedTuple):
    """A run's Brownian motions as this matrix times some of a finer mesh."""

    modes: list[Modes]
    matrix: sparse.csr_array

    def applied(self, arrays: list[np.ndarray]) -> np.ndarray:
        steps, modes, paths = arrays[0].shape
        mapped = self.matrix @ arrays[0].swapaxes(0, 1).reshape(modes, steps * paths)
        return mapped.reshape(len(mapped), steps, paths).swapaxes(0, 1).copy()


@dataclass(frozen=True, eq=False)
class Randomness:
    """A seed, or the user's increments (paths, steps, modes). The seed then serves random fields alone."""

    seed: int
    increments: np.ndarray | None = None
    # The finest time levels that must see the same paths.
    finest: Timeline | None = None
    is_stepped: bool = False
    projected: Projected | None = None
    # As in `Draws`.
    bisections: int = 0
    planned: Timeline | None = None
    kept: dict[Any, Any] | None = None
    sampling: Sampling = _RANDOM

    @classmethod
    def read(cls, seed: Any, increments: Any, brownian: Any, comm: MPI.Comm, sampling: Any = "random") -> Randomness:
        is_stepped = arguments.choice("brownian", brownian, KINDS) == "steps"
        kinds = {one.name: one for one in (_RANDOM, Sobol(), Antithetic())}
        kind = kinds[arguments.choice("sampling", sampling, kinds)]
        if increments is None:
            seed = comm.bcast(secrets.randbits(32)) if seed is None else arguments.whole("seed", seed, 0)
            return cls(seed, is_stepped=is_stepped, sampling=kind)
        if kind is not _RANDOM:
            raise ValueError(f"sampling={sampling!r} chooses the increments, so it takes none of your own")
        if seed is not None:
            raise ValueError("give either seed or increments, not both")
        return cls(0, arguments.real_array("increments", increments))

    def shaped(self, paths: int | None, timeline: Timeline | None, is_brownian: np.ndarray) -> Randomness:
        """With the increments checked against a run. `paths` is None for one path; `is_brownian` is for each mode."""
        if (given := self.increments) is None or timeline is None:
            return self
        steps, modes, is_used = timeline.steps, len(is_brownian), len(is_brownian) > 0
        if not is_used:
            # An equation without noise ignores them, so that the same call serves a noise level of zero.
            modes = given.shape[-1] if given.ndim > (1 if paths is None else 2) else 1
        wanted = (steps, modes) if paths is None else (paths, steps, modes)
        allowed = [wanted, (paths or 1, steps, modes), *([(steps, modes)] if paths == 1 else [])]
        if given.shape not in allowed + ([wanted[:-1]] if modes == 1 else []):
            names = "(steps, modes)" if paths is None else "(paths, steps, modes)"
            raise ValueError(f"increments must have the shape {names} = {wanted}, not {given.shape}")
        given = given.reshape(paths or 1, steps, modes)
        if is_used:
            warn_unless_brownian(given, timeline.sizes, is_brownian)
        return Randomness(self.seed, given)

    @property
    def described(self) -> dict[str, str]:
        """For a stored file. Those from before this choice must match."""
        sampling = {} if self.sampling is _RANDOM else {"sampling": self.sampling.name}
        return sampling | ({"brownian": "steps"} if self.is_stepped else {})

    @property
    def of_fields(self) -> Seed:
        return Seed(self.seed, self.sampling)

    def sampled_for(self, problem: Problem, timeline: Timeline) -> Randomness:
        """Once all that the run asks for is known. Of several levels, give the finest."""
        return replace(self, sampling=self.sampling.planned(problem.ldg.symbols.sources, timeline.times))

    def coarsened(self, fine: Timeline, coarse: Timeline) -> Randomness:
        if (self.is_stepped or self.increments is not None) and not fine.holds(coarse.times).all():
            cause = 'brownian="steps"' if self.is_stepped else "increments"
            raise ValueError(f"with {cause}, the time levels of every run must be among those of the finest")
        if self.increments is None or fine is coarse:
            return replace(self, finest=fine)
        return Randomness(self.seed, np.add.reduceat(self.increments, fine.nearest(coarse.times[:-1]), axis=1))

    def drawn(self, modes: list[Modes]) -> int:
        """How many Brownian motions this rank makes for a path."""
        return sum(some.drawn for some in (self.projected.modes if self.projected else modes))

    def require_room(
        self, processes: Sequence[Process], modes: list[Modes], paths: int, timeline: Timeline, comm: MPI.Comm
    ) -> None:
        """For the noise of so many paths. Collective over their mesh."""
        whole, modes = self.planned or self.finest or timeline, self.projected.modes if self.projected else modes
        for process, some in zip(processes, modes, strict=True) if self.increments is None else ():
            drawn = some.total if some.own is None else -(-some.total // comm.size)
            times = (whole if process._is_tied_to_time_levels else timeline).times
            require_room(*process._room(times, drawn * paths), comm)

    def block(
        self,
        processes: Sequence[Process],
        modes: list[Modes],
        paths: np.ndarray,
        times: np.ndarray,
        run_steps: int | None,
        origin: int,
    ) -> NoiseBlock:
        """With `run_steps`, the steps of the whole run, a seed gives areas too. `origin` steps lie before `times`."""
        if projected := self.projected:
            finer = replace(self, projected=None).block(processes, projected.modes, paths, times, run_steps, origin)
            return DerivedBlock([finer], projected.applied)
        if self.increments is not None:
            return GivenBlock(self.increments, modes, paths, times)
        finest = self.finest
        fine, levels = (finest.times, finest.nearest(times)) if finest else (None, None)
        draws = Draws(
            self.seed, 0, modes, paths, times, fine, levels, origin, run_steps, self.is_stepped, self.bisections
        )
        draws = draws._replace(planned=self.planned.times if self.planned else None, kept=self.kept)
        blocks = [self.sampling.block(process, draws._replace(term=term)) for term, process in enumerate(processes)]
        return blocks[0] if len(blocks) == 1 else DerivedBlock(blocks, lambda arrays: np.concatenate(arrays, axis=1))


def require_any_time_levels(processes: Sequence[Process], purpose: str, advice: str) -> None:
    """For what needs the same path on time levels that are not known beforehand."""
    for process in processes:
        if process._is_tied_to_time_levels:
            raise ValueError(
                f"sd.{type(process).__name__} is drawn for all time levels of a run at once, so it cannot serve "
                f"{purpose}. {advice}"
            )


class NoiseFeed:
    """Hands out the noise of the steps after `step` in order, holding only a few at a time.

    `size` is the most values that any rank of the mesh has for a level, so that all hold the same levels.
    It holds at `most` so many. `integral` is that of the Brownian motions at level 0.
    """

    def __init__(
        self,
        block: NoiseBlock,
        step: int,
        steps: int,
        needed: Collection[str],
        size: int,
        most: int,
        integral: np.ndarray | float = 0.0,
    ) -> None:
        self._block, self._steps, self._needs_integral = block, steps, "integral" in needed
        origin, is_direct = block.values(0, 0)[0], block.increments(0, 0) is not None
        self.has_areas = block.areas(0, 0) is not None
        self._needs_history = self._needs_integral or "value" in needed
        self._needs_values = self._needs_history or not is_direct
        # The tree is walked from its root for each run of steps, and direct increments come in twos.
        least = 1 if size >= 2**21 else 2 if is_direct else min(max(2**21 // size, 4), 16)
        self._length = min(max(_VALUES_AT_A_TIME // size // 2 * 2, least), most)
        # The data are those of the steps from level `first` to level `last`.
        self._first = self._last = self._step = 0 if self._needs_integral else step
        value = block.values(self._step, self._step)[0] if self._needs_values else origin
        self._at_first, self._data = Moment(value, np.zeros(origin.shape) + integral), dict[str, np.ndarray]()
        # If it `may_go_back`, the integrals at the levels where data began.
        self.may_go_back = False
        # Spent on making the noise.
        self.seconds = 0.0
        self._integrals: dict[int, np.ndarray] = {}
        while self._step < step:
            self.advance(len(self.ahead(step - self._step)["increment"]))

    @property
    def now(self) -> Moment:
        return self.at(self._step)

    def at(self, level: int) -> Moment:
        """One that the last steps have passed. What is not needed is not kept up."""
        if (place := level - self._first - 1) < 0:
            return self._at_first
        names, data = ("value", "integral"), self._data
        return Moment(
            *(data[name][place] if name in data else old for name, old in zip(names, self._at_first, strict=True))
        )

    def ahead(self, most: int) -> dict[str, np.ndarray]:
        """The data of the next steps, as many as are at hand."""
        if self._step == self._last:
            started = time.perf_counter()
            self._fetch()
            self.seconds += time.perf_counter() - started
        first = self._step - self._first
        return {name: values[first : first + most] for name, values in self._data.items()}

    def advance(self, steps: int) -> None:
        """Past some of those."""
        self._step += steps

    def first_with(self, step: int) -> int:
        """The first step whose data are at hand together with this one's, if the feed began at level 0."""
        return step - step % self._length

    def go_back(self, step: int) -> None:
        """For such a feed. The noise is drawn again."""
        if not self._first <= step < self._last:
            self._step = self._first = self._last = first = self.first_with(min(step, self._steps - 1))
            value = self._block.values(first, first)[0] if self._needs_values else self._at_first.value
            self._at_first = Moment(value, self._integrals[first] if self._needs_integral else self._at_first.integral)
            self._fetch()
        self._step = step

    def _fetch(self) -> None:
        block, before, first = self._block, self.now, self._last
        last = min(first + self._length, self._steps)
        data = {"increment": block.increments(first, last), "area": block.areas(first, last)}
        if self._needs_values:
            data["value"] = values = block.values(first + 1, last)
            if data["increment"] is None:
                data["increment"] = increments = np.empty_like(values)
                np.subtract(values[0], before.value, out=increments[0])
                np.subtract(values[1:], values[:-1], out=increments[1:])
            if self._needs_history:
                data["old value"] = np.concatenate([before.value[None], values[:-1]])
        if self._needs_integral:
            self._integrals |= {first: before.integral.copy()} if self.may_go_back else {}
            data["integral"] = integrals = before.integral + block.integrals(first, last).cumsum(axis=0)
            data["old integral"] = np.concatenate([before.integral[None], integrals[:-1]])
        self._at_first, self._first, self._last = before, first, last
        self._data = {name: values for name, values in data.items() if values is not None}
