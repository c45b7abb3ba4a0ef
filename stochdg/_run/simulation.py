"""A block of paths moving through time on one mesh."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base import loops, native
from .._base.errors import Failure
from .._engines.base import Engine, Failed
from .._implicit.solvability import UNDETERMINED
from .._implicit.solvers import ImplicitSolvers
from .._mesh.patches import Patch
from .._program.reductions import Reduction
from .._random.blocks import Moment
from .._schemes.base import Tools
from .._schemes.clock import Clock
from .._schemes.dependencies import Upkeep, all_updates
from .._ufl.components import components
from .._ufl.inputs import symbols_in
from .._ufl.types import Expression, Form
from .failure_causes import FailureCauses
from .problem import Problem

_STEPS_AHEAD, _RUNAWAY = 12, 1.1
_GUESS = ". A nonlinear sd.Constraint may need a first guess, initial=..."


class Simulation:
    """A failed path stays in its place, as NaN, and `failures` says what happened to it."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self.problem, self.engine, self.ldg = problem, engine, problem.ldg
        ldg, self._symbols = problem.ldg, problem.ldg.symbols
        self._solvers = solvers = ImplicitSolvers(ldg, engine)
        self._limiters = native.InTurn(*(engine.modifier(one.u, limit) for one, limit in problem.limiters))
        self._clock, self._upkeep = Clock(ldg, engine), Upkeep(ldg, engine, solvers)
        tools = Tools(solvers, self._upkeep, self._clock, self._limit if problem.method.limiters else None)
        self._scheme = problem.method.scheme(ldg, engine, tools)
        self._detectors = [engine.blow_up_detector(one.u) for one in ldg.components]
        self._failure_causes = FailureCauses(problem, engine)
        self._draw: dict[Any, Callable[[np.ndarray], None]] = {}
        # What each lasting symbol was last given.
        self._written: dict[Any, Any] = {}
        self._nodes = problem.grid.nodes(ldg.space)
        self._in_canonical_order = self._nodes[problem.grid.position.argsort()].ravel()
        self.failures: list[Failure] = []
        self.alive = np.ones(engine.width, dtype=bool)
        # For each lane: +inf while its path runs, the time at which it stopped, NaN if it failed, -inf if it has none.
        self.endings = np.full(engine.width, np.inf)
        self.step = 0
        # How many steps in a row have had the same size, and what can take more of them.
        self._alike = 0
        self._loop: loops.Loop | None = None
        self.before_step: list[Callable[[], Any]] = []
        # These follow the start too.
        self.after_step = native.InTurn()
        for path in () if problem.preflights else problem.telling_paths:
            zeros = np.zeros((problem.drawn_modes, engine.width))
            self._begin(np.full(engine.width, path), 0, 0, 0.0, Moment(zeros, zeros), None)
            self._upkeep.solve_constraints()
            start = [np.nan_to_num(engine.read(one.u)[:, 0], posinf=0, neginf=0) for one in ldg.components]
            problem.examine(path, start)

    def measurement(self, observable: Form | Expression) -> Callable[[], np.ndarray]:
        """The call gives each path's value of a functional, or of a scalar that does not vary in space."""
        update = all_updates(self.ldg, self.engine, observable)
        reduce = self.engine.reducer(Reduction.of_observable(self.ldg.in_traces(observable), self.problem.grid))

        def measure() -> np.ndarray:
            update()
            return np.where(self.alive, reduce(), np.nan)

        return measure

    def evaluation(self, expression: Expression, patch: Patch) -> Callable[[], np.ndarray]:
        """The call gives a new array (paths, this rank's points, components)."""
        update, scalars = all_updates(self.ldg, self.engine, expression), components(expression).ravel()
        parts = [self.engine.values_at(scalar, patch) for scalar in scalars]

        def evaluate() -> np.ndarray:
            update()
            values = np.stack([part() for part in parts], axis=2) if len(parts) > 1 else parts[0]()[:, :, None]
            if not self.alive.all():
                values[~self.alive] = np.nan
            return values

        return evaluate

    def interpolation(self, expression: Expression) -> Callable[[], np.ndarray]:
        """The call gives its values at the solution's nodes, as `values` does."""
        grid, basis = self.problem.grid, self.problem.grid.basis(self.ldg.space)
        evaluate = self.evaluation(expression, Patch.on_cells(grid, basis.node_points, np.arange(grid.owned)))

        def interpolate() -> np.ndarray:
            values = evaluate()
            by_cell = values.reshape(len(values), grid.owned, basis.size, values.shape[2]).transpose(1, 3, 2, 0)
            return grid.to_share(by_cell).swapaxes(0, 1).reshape(-1, len(values))

        return interpolate

    def start(
        self, paths: np.ndarray, seed: int, step: int, time: float, moment: Moment | None, values: np.ndarray | None
    ) -> None:
        """Begin at the initial value, or from canonical values. `paths` fills the block's width."""
        self._begin(paths, seed, step, time, moment, values)
        if values is None:
            self._note_failures({}, 0.0, "its initial value is not finite")
            self._limit()
            self.solve_constraints()
            self.after_step()
        else:
            self.alive = self.problem.grid.reduce(np.isfinite(values).all(axis=0), MPI.LAND)

    def _begin(
        self, paths: np.ndarray, seed: int, step: int, time: float, moment: Moment | None, values: np.ndarray | None
    ) -> None:
        self.load(paths, paths, seed, time, moment, self.problem.initial_values(seed, paths) if values is None else ())
        self.step = step
        if values is not None:
            self.assign(values)

    def load(
        self, paths: np.ndarray, origins: np.ndarray, seed: int, time: float, moment: Moment | None, fields: Any
    ) -> None:
        """Each component's (local nodes, paths), with the random fields of the `origins`. Forgets all failures."""
        self._paths = paths
        for draw in self._symbols.draws:
            if draw not in self._draw:
                self._draw[draw] = self.engine.mapper(draw.symbol, draw.expansion.maps)
            if self._is_news(draw.symbol, (seed, origins.tobytes())):
                self._draw[draw](draw.numbers(seed, origins))
        for symbol, own in self._symbols.parameters.of(paths).items():
            if self._is_news(symbol, own.tobytes()):
                self.engine.write(symbol, own[None])
        self.step, self.failures, self.alive = 0, [], np.ones(self.engine.width, dtype=bool)
        self.endings.fill(np.inf)
        self._clock.reset(time, moment)
        for one, columns in zip(self.ldg.components, fields, strict=False):
            self.engine.write(one.u, columns)

    def _is_news(self, symbol: Any, mark: Any) -> bool:
        """Writing a material costs a factorisation, and only a step in Python makes that."""
        if self._written.get(symbol) == mark:
            return False
        if self.engine.name == "batched":
            self._written[symbol] = mark
        if symbol in self._materials:
            self._loop, self._alike = None, 0
        return True

    @functools.cached_property
    def _materials(self) -> set[Any]:
        """The symbols of the implicit terms."""
        held = [symbol for terms in self._solvers.subsystems.terms.values() for symbol in terms.symbols]
        return {*held, *symbols_in(*(one.stiffness for one in self.ldg.components))}

    def refresh(self, changed: list[Any]) -> None:
        """After the user has given these Functions or Constants new values."""
        self.engine.refresh(changed)
        self._loop, self._alike = None, 0

    def assign(self, values: np.ndarray) -> None:
        """The fields, from canonical values (dofs, paths)."""
        ldg, extent = self.ldg, self.problem.extent
        parts = values.reshape(extent.components, extent.cells.size * extent.nodes, self.engine.width)
        for one, columns in zip(ldg.components, parts, strict=True):
            self.engine.write(one.u, ldg.grid.nodes_from_share(ldg.space, columns))

    def solve_constraints(self) -> None:
        """Make the constraints hold for the present fields."""
        if self.ldg.constraints:
            self._note_failures(self._upkeep.solve_constraints(), 0.0, "a constraint has no finite solution")

    @property
    def last_size(self) -> float:
        return self._clock.size

    @property
    def time(self) -> float:
        return self._clock.end

    def advance(self, size: float, time: float, moment: Moment | None) -> None:
        """One step of this size, to this time."""
        for call in self.before_step:
            call()
        self._failure_causes.remember()
        self._loop, self._alike = (self._loop, self._alike + 1) if size == self._clock.size else (None, 1)
        self._clock.begin(size, time, moment)
        self._finish_step(self._scheme.step())

    def can_repeat(self) -> bool:
        """Whether more steps like the last can be taken without Python."""
        if (self.problem.limiters and self.ldg.constraints) or not self.alive.all():
            return False
        # A solver may first want to check itself, so this is tried after 1, 2, 4, ... steps.
        if self._loop is None and self._alike.bit_count() == 1:
            with contextlib.suppress(loops.NeedsPythonError):
                before = self.before_step, self._failure_causes.remember
                self._loop = loops.Loop(
                    before, self._scheme.repetition(), self._detectors, self._limiters, self.after_step
                )
            if self.problem.grid.comm.allreduce(self._loop is None):
                self._loop = None
        return self._loop is not None

    def repeat(self, times: np.ndarray, data: dict[str, np.ndarray], reach: Callable[[int], Moment | None]) -> None:
        """Steps to these times, until a path fails. `reach(n)` gives the moment n steps on from its last call."""
        assert self._loop is not None
        finished, clock = self._loop(len(times), {"time": times, **data}), self._clock
        taken = min(finished + 1, len(times))
        if taken > 1:
            clock.end, clock.last = times[taken - 2], reach(taken - 1)
        clock.begin(clock.size, times[taken - 1], reach(1))
        self.step += finished
        self.problem.check_limiters()
        if finished < taken:
            self._finish_step({})

    def _finish_step(self, failed: Failed) -> None:
        self.step, size = self.step + 1, self._clock.size
        self._note_failures(failed, size)
        self._limit()
        if self.problem.limiters and self.ldg.constraints:
            self._note_failures(self._upkeep.after_limiting(), size)
        self.after_step()

    def look_ahead(self) -> None:
        """Fail the paths that are on their way to blowing up, by repeating the last step without noise.

        They take a few steps to pass the limit, and a run that ends among those would count them.
        This spoils the fields.
        """
        size, start, end, moment = self._clock.size, self._clock.start, self._clock.end, self._clock.last
        still = moment and moment.still()
        sizes, after_step, self.after_step = self._sizes(), self.after_step, native.InTurn()
        is_cleared = np.zeros_like(self.alive)
        for _ in range(_STEPS_AHEAD):
            if not self.is_running.any():
                break
            self._clock.reset(start, still)
            self.advance(size, end, still)
            before, sizes = sizes, self._sizes()
            # Each path is cleared by itself, so that its neighbours cannot decide its fate.
            is_cleared |= self.is_running & ~(sizes > _RUNAWAY * before)
            self.endings[is_cleared] = -np.inf
        self.endings[is_cleared], self.alive[is_cleared], self.after_step = np.inf, True, after_step

    @property
    def is_running(self) -> np.ndarray:
        return self.alive & (self.endings == np.inf)

    def _sizes(self) -> np.ndarray:
        own = np.max([abs(self.engine.read(one.u)).max(axis=0, initial=0) for one in self.ldg.components], axis=0)
        return self.problem.grid.reduce(np.where(self.is_running, own, 0), MPI.MAX)

    def _note_failures(self, failed: Failed, size: float, without_a_step: str | None = None) -> None:
        engine = self.engine
        blown_up = [found for detect in self._detectors if (found := detect()) is not None]
        if not failed and not blown_up:
            return
        lost = np.any([np.zeros_like(self.alive), *blown_up], axis=0)
        lost[list(failed)] = True
        if places := np.flatnonzero(lost & self.is_running).tolist():
            if without_a_step is None:
                causes = self._failure_causes.explain(places, failed, size, float(self.time))
            else:
                causes = [failed.get(place, without_a_step) for place in places]
                causes = [why + _GUESS * (why is not without_a_step and UNDETERMINED not in why) for why in causes]
            for place, cause in zip(places, causes, strict=True):
                self.failures.append(Failure(int(self._paths[place]), self.step, float(self.time), cause))
            self.endings[places] = np.nan
        if (lost & self.alive).any():
            self.alive &= ~lost
            for one in self.ldg.components:
                engine.write(one.u, np.where(self.alive, engine.read(one.u), np.nan))

    def _limit(self) -> None:
        self._limiters()
        self.problem.check_limiters()

    def values(self, symbol: Any = None) -> np.ndarray:
        """The canonical values (dofs, paths), or one symbol's (nodes, components x paths), of this rank's share."""
        if symbol is None:
            parts = [self.values(one.u) for one in self.ldg.components]
            return np.concatenate(parts) if len(parts) > 1 else parts[0]
        by_node = self.engine.read(symbol).reshape(self._nodes.size, self.engine.width * max(sum(symbol.ufl_shape), 1))
        if self.problem.grid.comm.size == 1:
            return by_node.take(self._in_canonical_order, axis=0)
        return self.problem.grid.to_share(by_node.take(self._nodes, axis=0)).reshape(-1, by_node.shape[1])
