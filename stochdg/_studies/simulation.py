"""A block of paths moving through time on one mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._base import native
from .._base.errors import Failure, FallbackWarning, UnsupportedFormError, warn
from .._compiler.block import Block
from .._engines.base import Engine, Failed
from .._engines.batched.engine import BatchedEngine
from .._engines.reference import ReferenceEngine
from .._noise.brownian import Moment
from .._schemes.base import Tools
from .._schemes.clock import Clock
from .._schemes.implicit import ImplicitSolvers
from .._schemes.upkeep import Upkeep, gradient_update, integral_updates
from .causes import PostMortem
from .driving import BrownianFeed, Driving
from .problem import Problem, deep_expressions_refused
from .timeline import Timeline

R = TypeVar("R")
_STEPS_AHEAD, _RUNAWAY = 12, 1.1
_GUESS = ". A nonlinear sd.Constraint may need a first guess, initial=..."


@deep_expressions_refused()
def on_best_engine(problems: Sequence[Problem], paths: int, build: Callable[[list[Simulation]], R]) -> R:
    """Build something on simulations of one width, which will each run about this many paths."""
    method = problems[0].method
    if method.engine != "reference":
        largest = max(problems, key=lambda problem: problem.dofs)
        grid = largest.grid
        is_fourier = grid.dim > 1 and grid.lattice is not None and grid.is_closed
        block = Block.sized_for(paths, largest.dofs // grid.comm.size, may_factorise=not is_fourier)
        try:
            engines = [BatchedEngine(p.grid, p.ldg.symbols.varying, method.solver_parameters, block) for p in problems]
            return build(list(map(Simulation, problems, engines)))
        except UnsupportedFormError as error:
            if method.engine == "batched":
                raise UnsupportedFormError(
                    f'the batched engine cannot run this: {error}. Use engine="reference".'
                ) from None
            warn(
                f"the batched engine cannot run this: {error}. The slower reference engine takes over.", FallbackWarning
            )
    return build(
        [Simulation(p, ReferenceEngine(p.grid, p.ldg.symbols.varying, method.solver_parameters)) for p in problems]
    )


class Simulation:
    """A failed path stays in its place, as NaN, and `failures` says what happened to it."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self.problem, self.engine, self.ldg = problem, engine, problem.ldg
        ldg, self._symbols = problem.ldg, problem.ldg.symbols
        solvers = ImplicitSolvers(ldg, engine)
        self._limiters = native.InTurn(*(engine.modifier(one.u, limit) for one, limit in problem.limiters))
        self._clock, self._upkeep = Clock(ldg, engine), Upkeep(ldg, engine, solvers)
        tools = Tools(solvers, self._upkeep, self._clock, self._limit if problem.method.limiters else None)
        self._scheme = problem.method.scheme(ldg, engine, tools)
        self._detectors = [engine.blow_up_detector(one.u) for one in ldg.components]
        self._post_mortem = PostMortem(problem, engine)
        self._draw: dict[Any, Callable[[np.ndarray], None]] = {}
        self._canonical_numbers = problem.grid.canonical_numbers(ldg.space)
        self.failures: list[Failure] = []
        self.alive = np.ones(engine.width, dtype=bool)
        self.step = 0
        self.before_step: list[Callable[[], Any]] = []
        if not problem.is_examined:
            zeros = np.zeros((problem.modes, engine.width))
            self._begin(np.zeros(engine.width, dtype=int), 0, 0, 0.0, Moment(zeros, zeros), None)
            self._upkeep.settle()
            problem.examine([np.nan_to_num(engine.read(one.u)[:, 0], posinf=0, neginf=0) for one in ldg.components])

    def measurement(self, form: Any) -> Callable[[], np.ndarray]:
        """The call gives a functional's value on each path."""
        updates = [*integral_updates(self.ldg, self.engine, form), gradient_update(self.ldg, self.engine, form)]
        functional = self.engine.functional(form)

        def measure() -> np.ndarray:
            for update in updates:
                update()
            return np.where(self.alive, functional(), np.nan)

        return measure

    def start(
        self, paths: np.ndarray, seed: int, step: int, time: float, moment: Moment | None, values: np.ndarray | None
    ) -> None:
        """Begin at the initial value, or from canonical values. `paths` fills the block's width."""
        self._begin(paths, seed, step, time, moment, values)
        if values is None:
            self._note_failures({}, 0.0, "its initial value is not finite")
            self._limit()
            self.settle()
        else:
            self.alive = np.isfinite(values).all(axis=0)

    def _begin(
        self, paths: np.ndarray, seed: int, step: int, time: float, moment: Moment | None, values: np.ndarray | None
    ) -> None:
        self._paths = paths
        initial = self.problem.initial_values(seed, paths) if values is None else None
        for draw in self._symbols.draws:
            if draw not in self._draw:
                self._draw[draw] = self.engine.mapper(draw.symbol, draw.expansion.maps)
            self._draw[draw](draw.numbers(seed, paths))
        self.resume(step, time, moment)
        if values is not None:
            self.assign(values)
        for one, columns in zip(self.ldg.components, () if initial is None else initial, strict=False):
            self.engine.write(one.u, columns)

    def assign(self, values: np.ndarray) -> None:
        """The fields, from canonical values (dofs, paths)."""
        parts = values.reshape(len(self.ldg.components), -1, self.engine.width)[:, self._canonical_numbers]
        for one, columns in zip(self.ldg.components, parts, strict=True):
            self.engine.write(one.u, columns)

    def settle(self) -> None:
        """Make the constraints hold for the present fields."""
        if self.ldg.constraints:
            self._note_failures(self._upkeep.settle(), 0.0, "a constraint has no finite solution")

    def resume(self, step: int, time: float, moment: Moment | None) -> None:
        """Set the clock, and forget all failures."""
        self.step, self.failures, self.alive = step, [], np.ones(self.engine.width, dtype=bool)
        self._clock.reset(time, moment)

    @property
    def time(self) -> float:
        return self._clock.end

    def advance(self, size: float, time: float, moment: Moment | None) -> None:
        """One step of this size, to this time."""
        for call in self.before_step:
            call()
        self._post_mortem.remember()
        self._clock.begin(size, time, moment)
        failed = self._scheme.step()
        self.step += 1
        self._note_failures(failed, size)
        self._limit()
        if self.problem.limiters and self.ldg.constraints:
            self._note_failures(self._upkeep.after_limiting(), size)

    def look_ahead(self) -> None:
        """Fail the paths that are on their way to blowing up, by repeating the last step without noise.

        They take a few steps to pass the limit, and a run that ends among those would count them.
        This spoils the fields.
        """
        size, start, end, moment = self._clock.size, self._clock.start, self._clock.end, self._clock.last
        still = moment and moment.still()
        sizes = abs(self.values()).max(axis=0)
        for _ in range(_STEPS_AHEAD if self.alive.any() else 0):
            self._clock.reset(start, still)
            self.advance(size, end, still)
            before, sizes = sizes, abs(self.values()).max(axis=0)
            if not (sizes > _RUNAWAY * before).any():
                return

    def _note_failures(self, failed: Failed, size: float, without_a_step: str | None = None) -> None:
        engine = self.engine
        blown_up = [found for detect in self._detectors if (found := detect()) is not None]
        if not failed and not blown_up:
            return
        lost = np.any([np.zeros_like(self.alive), *blown_up], axis=0)
        lost[list(failed)] = True
        if places := np.flatnonzero(lost & self.alive).tolist():
            if without_a_step is None:
                causes = self._post_mortem.explain(places, failed, size, float(self.time))
            else:
                causes = [failed[place] + _GUESS if place in failed else without_a_step for place in places]
            for place, cause in zip(places, causes, strict=True):
                self.failures.append(Failure(int(self._paths[place]), self.step, float(self.time), cause))
            self.alive &= ~lost
            for one in self.ldg.components:
                engine.write(one.u, np.where(self.alive, engine.read(one.u), np.nan))

    def _limit(self) -> None:
        self._limiters()
        self.problem.check_limiters()

    def values(self, symbol: Any = None) -> np.ndarray:
        """The canonical values (dofs, paths), or one symbol's (nodes, components x paths), on all the mesh's ranks."""
        if symbol is None:
            parts = [self.values(one.u) for one in self.ldg.components]
            return np.concatenate(parts) if len(parts) > 1 else parts[0]
        by_node = self.engine.read(symbol).reshape(
            len(self._canonical_numbers), self.engine.width * max(sum(symbol.ufl_shape), 1)
        )
        return self.problem.grid.to_canonical(self.ldg.space, by_node)


class Level:
    """A simulation with its time levels and its noise."""

    def __init__(self, simulation: Simulation, timeline: Timeline, driving: Driving) -> None:
        self.simulation, self.timeline, self._driving = simulation, timeline, driving
        self._feed: BrownianFeed | None = None

    def start(self, paths: np.ndarray, step: int = 0, values: np.ndarray | None = None) -> None:
        symbols, timeline = self.simulation.ldg.symbols, self.timeline
        if symbols.channels:
            uses_areas = self.simulation.problem.method.scheme.uses_areas
            block = self._driving.block(symbols.modes, paths, timeline.times, timeline.steps if uses_areas else None)
            self._feed = BrownianFeed(block, step, timeline.steps, symbols.channels)
        moment = self._feed.now if self._feed else None
        self.simulation.start(paths, self._driving.seed, step, timeline.times[step], moment, values)

    def advance(self) -> None:
        step, timeline = self.simulation.step, self.timeline
        self.simulation.advance(
            timeline.sizes[step], timeline.times[step + 1], self._feed.advance() if self._feed else None
        )
