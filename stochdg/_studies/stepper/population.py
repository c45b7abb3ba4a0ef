"""Paths that stand at one time between the user's calls, spread over the workers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.alltoall import Share, sharers
from ..._base.errors import FailedPathWarning, Failure, FallbackWarning, PathError, warn
from ..._base.memory import require_room
from ..._base.parallel import anywhere, of_any_size
from ..._engines.base import BLOW_UP
from ..._random.blocks import Moment
from ..._random.sampling import Seed
from ..._run.communicators import Communicators
from ..._run.level import Level
from ..._run.path_state import PathState
from ..._run.randomness import Randomness
from ..._run.timeline import Timeline
from .measuring import Measure
from .preparation import StepperPreparation


class Status(NamedTuple):
    """What all ranks know. Path i has the random fields that the seed gives to `origins[i]`.

    A running path's stopping time is infinite. `age` counts the steps, all of this `size`, since the user last changed
    a path, which are those that a multistep scheme can look back on.
    """

    seed: int
    step: int
    time: float
    origins: np.ndarray
    failures: dict[int, Failure]
    stopping_times: np.ndarray
    age: int = 0
    size: float = 0.0


class _Lanes(NamedTuple):
    """`lanes` gives each lane's column. The `real` ones are their own; the others repeat one of those."""

    lanes: np.ndarray
    real: np.ndarray

    @property
    def span(self) -> slice | None:
        """Its columns, if all lanes are real."""
        return slice(self.lanes[0], self.lanes[-1] + 1) if len(self.real) == len(self.lanes) else None


class Population:
    """`own` has a column for each of this worker's paths. All methods are collective.

    None changes an attribute in place, but for the spare array. So a shallow copy from before one call undoes it.
    If it `is_strict`, a path that fails raises `PathError`. Otherwise it is left as NaN.
    """

    def __init__(
        self, preparation: StepperPreparation, comms: Communicators, paths: range, seed: int, *, is_strict: bool
    ) -> None:
        simulation, self._stopping = preparation.simulation, preparation.stopping
        self._simulation, self._comms, self._is_strict = simulation, comms, is_strict
        self.paths, self.state, self._share = paths, PathState(simulation.problem), Share(comms.across, len(paths))
        simulation.ldg.symbols.lost = {"value", "integral"}.difference(self.state.followed)
        size = comms.world.allreduce(16 * self.state.rows * self._share.size, op=max)
        what = f"the fields and the {simulation.problem.modes:,} Brownian motions of each of {len(paths):,} paths"
        require_room(size, what, "Use fewer paths or modes, or more machines.", comms.world)
        self._numbers = np.array(paths[self._share.own], dtype=int)
        self.status = Status(seed, 0, 0.0, np.array(paths), {}, np.full(len(paths), np.inf))
        # Changes are made in the spare array, which then takes its place. New memory would cost more than a step.
        self.own, self._spare = np.zeros((2, self.state.rows, len(self._numbers)))
        # The paths whose constraints may no longer hold, and which may have come to stop or to go on.
        self._is_changed = np.zeros(len(self._numbers), dtype=bool)
        # The block that the engine holds, if that is still as in `own`.
        self._resident: _Lanes | None = None
        self._blocks = self._new_blocks()
        self._change(self._start, self._blocks)

    def move_to(self, preparation: StepperPreparation) -> None:
        """Its simulation was made anew for the same problem."""
        simulation = preparation.simulation
        if PathState(simulation.problem).shape != self.state.shape:
            raise ValueError(
                "with these values the diffusion jumps, so conservative white noise needs further modes on the "
                "facets. Pass penalty=1, which has them from the start."
            )
        self._simulation, self._stopping = simulation, preparation.stopping
        self._blocks, self._resident = self._new_blocks(), None

    def forget_engine(self) -> None:
        """What it holds may not be as in `own`."""
        self._resident = None

    def _new_blocks(self, is_wanted: np.ndarray | None = None) -> list[_Lanes]:
        """By default, of the running paths. Failed ones get no lane, since a block with a NaN in it is slower."""
        width, blocks = self._simulation.engine.width, []
        is_wanted = np.isinf(self.status.stopping_times[self._share.own]) if is_wanted is None else is_wanted
        is_wanted = is_wanted & ~np.isin(self._numbers, list(self.status.failures))
        for first in range(0, len(is_wanted), width):
            if len(real := np.flatnonzero(is_wanted[first : first + width])):
                lanes = np.full(width, first + real[-1])
                lanes[real] = first + real
                blocks.append(_Lanes(lanes, real))
        return blocks

    def _start(self, block: _Lanes) -> Moment | None:
        moment = self.state.moment(np.zeros((self.state.rows, len(block.lanes))))
        self._simulation.start(self._numbers[block.lanes], Seed(self.status.seed), 0, 0.0, moment, None)
        return moment

    def _load(self, block: _Lanes, time: float | None = None) -> Moment | None:
        status, columns = self.status, self.own[:, block.span or block.lanes]
        moment, is_resident = self.state.moment(columns), block is self._resident
        self._resident = None
        if not is_resident:
            paths, origins = self._numbers[block.lanes], status.origins[self._share.own][block.lanes]
            time = status.time if time is None else time
            self._simulation.load(paths, origins, Seed(status.seed), time, moment, self.state.fields(columns))
        return moment

    def _keep(self, block: _Lanes) -> None:
        # The other engine's values are in Firedrake, where the checks of the user's data also work.
        self._resident = block if self._simulation.engine.name == "batched" else None

    def _change(self, act: Callable[[_Lanes], Moment | None], blocks: list[_Lanes], **news: float) -> None:
        """`act` leaves a block's new fields in the engine. `news` are those of the status."""
        simulation, status = self._simulation, self.status
        own = self._spare
        if blocks is not self._blocks or status.failures or self._stopping:
            own[...] = self.own
        found: dict[int, Failure] = {}
        stopping_times = status.stopping_times[self._share.own].copy()
        with self._comms.shared_errors():
            for block in blocks:
                moment, places = act(block), block.lanes[block.real]
                if self._stopping:
                    self._stopping.warn_if_undecided()
                    self._stopping.put_back()
                    endings = np.nan_to_num(simulation.endings[block.real], nan=np.inf, posinf=np.inf)
                    stopping_times[places] = np.where(
                        endings < np.inf, np.minimum(stopping_times[places], endings), np.inf
                    )
                columns = own[:, block.span] if block.span else np.empty((len(own), len(block.lanes)))
                self.state.fill(columns, simulation, moment)
                if not block.span:
                    own[:, places] = columns[:, block.real]
                found |= {one.path: one for one in simulation.failures if one.path in self._numbers[places]}
        if self._comms.across.size > 1:
            found = {path: one for some in self._comms.across.allgather(found) for path, one in some.items()}
        failures = [dataclasses.replace(found[path], step=found[path].step + status.step) for path in sorted(found)]
        if failures and self._is_strict:
            raise PathError(failures[0])
        if failures:
            listed = ", ".join(str(one.path) for one in failures[:8]) + ", ..." * (len(failures) > 8)
            warn(
                f"{len(failures)} of {len(self.paths)} paths failed ({listed}). They are NaN until `resample` or "
                f"`values` replaces them. The Stepper's `failures` has them all; {failures[0]}.",
                FailedPathWarning,
            )
        self.own, self._spare = own, self.own
        self.status = status._replace(**news)  # type: ignore[arg-type]
        if blocks and blocks is self._blocks:
            self._keep(blocks[-1])
        if failures or self._stopping:
            stopping_times = self._share.joined(stopping_times) if self._stopping else status.stopping_times
            self._note(status.failures | {one.path: one for one in failures}, stopping_times)

    def _note(self, failures: dict[int, Failure], stopping_times: np.ndarray) -> None:
        have_changed = failures.keys() != self.status.failures.keys()
        have_changed |= not np.array_equal(stopping_times, self.status.stopping_times)
        self.status = self.status._replace(failures=dict(sorted(failures.items())), stopping_times=stopping_times)
        if have_changed:
            self._blocks, self._resident = self._new_blocks(), None

    def advance(self, leg: Timeline, randomness: Randomness, run_steps: int) -> None:
        """`leg` begins at the present time, and so do any increments. It is part of a run of `run_steps`."""
        simulation, status = self._simulation, self.status

        def take_steps(block: _Lanes) -> Moment | None:
            level = Level(simulation, leg, randomness)
            paths = self._numbers[block.lanes] - (randomness.increments is not None) * self.paths.start
            level.go_on(paths, self._load(block), status.step, run_steps, status.age)
            # The noise of each stopped lane, as it was then.
            stopped: dict[int, Moment | None] = {}
            while simulation.step < leg.steps and simulation.is_running.any():
                level.advance(leg.steps)
                for lane in np.flatnonzero(np.isfinite(simulation.endings)).tolist() if self._stopping else ():
                    stopped[lane] = stopped[lane] if lane in stopped else level.moment_at(simulation.endings[lane])
            if (moment := level.moment) and stopped:
                moment = Moment(*map(np.array, moment))
                for lane, then in stopped.items():
                    for array, old in zip(moment, then or (), strict=True):
                        array[:, lane] = old[:, lane]
            return moment

        news = {"step": status.step + leg.steps, "time": leg.end, "age": status.age + leg.steps}
        self._change(take_steps, self._blocks, **news, size=float(leg.sizes[-1]))

    def note_changes(self, paths: np.ndarray | bool = True) -> None:
        """After a change to the data of these of all paths."""
        self._is_changed = self._is_changed | np.broadcast_to(paths, len(self.paths))[self._share.own]
        self._resident = None
        if np.any(paths):
            if 0 < self.status.age <= self._simulation.problem.scheme.depth:
                warn(
                    "a multistep scheme starts again after each change of the values or the inputs. Since the last "
                    "one, its `start` has taken all steps.",
                    FallbackWarning,
                )
            self.status = self.status._replace(age=0)

    @property
    def has_changes(self) -> bool:
        can_matter = bool(self._simulation.settling.ops or self._stopping)
        return can_matter and anywhere(self._comms.world, self._is_changed.any())

    def settle(self) -> None:
        """Make the changed paths' constraints hold again, and see which of them stop."""

        def solve(block: _Lanes) -> Moment | None:
            moment = self._load(block)
            self._simulation.settle()
            return moment

        # With s.explicit in a constraint, this would move the other paths too.
        self._change(solve, self._new_blocks(self._is_changed))
        self._is_changed = np.zeros_like(self._is_changed)

    def measured(self, measure: Measure, *, is_new: bool) -> np.ndarray:
        """An array (all paths, *shape). A new measure may need symbols that are not yet set."""
        found = np.full((len(self._numbers), *measure.shape), np.nan)
        self._resident = None if is_new else self._resident
        with self._comms.shared_errors():
            # The last block of a step may still be in the engine.
            for block in reversed(self._blocks):
                self._load(block)
                found[block.lanes[block.real]] = measure.call()[block.real]
                self._keep(block)
            if self._stopping:
                own = self.status.stopping_times[self._share.own]
                times = own if measure.holds_time else np.where(own < np.inf, self.status.time, np.inf)
                for time in np.unique(times[times < np.inf]).tolist():
                    for block in self._new_blocks(times == time):
                        self._load(block, time)
                        found[block.lanes[block.real]] = measure.call()[block.real]
        return self._share.joined(found)

    def resample(self, parents: np.ndarray) -> None:
        status, across, own = self.status, self._comms.across, self._share.own
        if copied := [(i, j) for j in status.failures for i in np.flatnonzero(parents == j) if i != j]:
            raise ValueError(
                f"parents would copy path {copied[0][1]}, which has failed, over path {copied[0][0]}. "
                "What is measured on a failed path is NaN: give it the weight zero."
            )
        known, columns = np.arange(own.start, own.stop), self.own
        if across.size > 1:
            owners = sharers(np.arange(len(parents)), len(parents), across)
            # Each pair of a worker and a parent of another's that it needs.
            needs, needed = np.unique(np.stack([owners, parents])[:, owners != owners[parents]], axis=1)
            is_sent = owners[needed] == across.rank
            sent = self.state.portable(columns[:, needed[is_sent] - own.start])
            received = of_any_size(across).alltoall([sent[:, needs[is_sent] == rank] for rank in range(across.size)])
            known = np.concatenate([known, needed[needs == across.rank]])
            columns = np.hstack([columns, self.state.local(np.hstack(received))])
        places = np.empty(len(parents), dtype=int)
        places[known] = np.arange(len(known))
        columns.take(places[parents[own]], axis=1, out=self._spare, mode="clip")
        self.own, self._spare, self._resident = self._spare, self.own, None
        self.status = status._replace(origins=status.origins[parents])
        self._note(
            {path: one for path, one in status.failures.items() if parents[path] == path},
            status.stopping_times[parents],
        )

    def whole(self, *, is_solution: bool) -> np.ndarray:
        """An array (all paths, all dofs) of the solution; or of all that a path carries, as `PathState` orders it."""
        count = len(self.paths)
        size = 16 * count * (self._simulation.problem.dofs if is_solution else sum(self.state.shape))
        require_room(size, f"the values of all {count:,} paths", "Use fewer paths.", self._comms.world)
        return self._share.joined(self.state.whole(self.own, is_solution=is_solution))

    def assign(self, values: np.ndarray, is_changed: np.ndarray | bool) -> None:
        """The fields, from an array like `whole`'s. A failed path that is given numbers lives again."""
        is_sound, failures = np.asarray((abs(values) < BLOW_UP).all(axis=1)), self.status.failures
        if spoilt := [path for path in np.flatnonzero(~is_sound).tolist() if path not in failures]:
            raise ValueError(
                f"values is NaN, infinite or beyond {BLOW_UP:.0e} on path {self.paths[spoilt[0]]}"
                + ". Leave the failed paths, which are NaN, out of any sum over paths." * bool(failures)
            )
        own = values[self._share.own].copy()
        own[~is_sound[self._share.own]] = np.nan
        self.set_fields(self.state.solution_from_whole(own), is_changed)
        self._note({path: one for path, one in failures.items() if not is_sound[path]}, self.status.stopping_times)

    def set_fields(self, fields: np.ndarray, is_changed: np.ndarray | bool = True) -> None:
        """From (components, local nodes, own paths)."""
        self.note_changes(is_changed)
        self._spare[...] = self.own
        self.state.solution(self._spare)[...] = fields
        self.own, self._spare = self._spare, self.own

    def restore(self, status: Status, whole: np.ndarray) -> None:
        self.own, self.status = self.state.from_whole(whole[self._share.own]), status
        self._blocks, self._resident = self._new_blocks(), None
        self._is_changed = np.zeros_like(self._is_changed)
