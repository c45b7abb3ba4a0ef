"""A block of paths moving through time on one mesh."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base import loops, native
from .._base.errors import Failed, Failure
from .._base.routes import summing
from .._base.types import Expression, Field, Form, Symbol
from .._compiler.block import Block
from .._engines.base import BLOW_UP, Engine
from .._engines.batched.matrices import SPARSE
from .._implicit.solvability import UNDETERMINED
from .._implicit.solvers import ImplicitSolvers
from .._ldg.draws import Draw
from .._ldg.subsystems import Subsystems
from .._mesh import internals
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._program.dependencies import Update, with_dependencies
from .._program.ops import Evaluate, Feed, Native, Op, Reduce
from .._program.reductions import Reduction
from .._program.variables import INCREMENT, StepData
from .._random.blocks import Moment
from .._random.sampling import Seed
from .._schemes.builder import Builder
from .._ufl.components import components
from .._ufl.inputs import is_lasting, symbols_in
from .binding import Bound, bind, looped
from .failure_causes import FailureCauses
from .problem import Problem
from .time_integrals import TimeIntegrals

_STEPS_AHEAD, _RUNAWAY = 12, 1.1
_GUESS = ". A nonlinear sd.Constraint may need a first guess, initial=..."
# Making a loop pays once so many steps are in sight, or have been taken.
_FEWEST_FOR_A_LOOP = 4
# After so many changes in a row, each of which lasted for fewer steps than that, more are expected.
_BRIEF_CHANGES = 3


@dataclasses.dataclass(eq=False)
class BoundStep:
    """The program of one kind of step. `loop` may be the name of the op that keeps it from being one.

    `integrate` follows the limiters. Without `checks` it is no step of the paths, and its ops run alone.
    """

    ops: Bound
    checks: Bound | None = None
    integrate: Bound = dataclasses.field(default_factory=Bound)
    loop: loops.Loop | str | None = None
    # Since anything that a loop relies on has changed.
    taken_in_python: int = 0


class Simulation:
    """A failed path stays in its place, as NaN, and `failures` says what happened to it."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self.problem, self.engine, self.ldg = problem, engine, problem.ldg
        ldg, self._symbols = problem.ldg, problem.ldg.symbols
        self._subsystems = Subsystems(ldg)
        self.solvers = ImplicitSolvers(self._subsystems, engine)
        for expansion in self._symbols.expansions:
            engine.watchers.add(expansion.inputs, expansion.refresh)
        self._failure_causes = FailureCauses(problem, engine)
        self._blow_up = self.bind([_blow_up_check(one.u, problem.grid) for one in ldg.components])
        self._limit, self.settling = self.bind(problem.limiters), self._built(Builder.begin)
        self._after_limiting = self._built(Builder.solve_constraints) if problem.limiters else Bound()
        self._remember, self._before_step, self._after_step = self.bind(self._failure_causes.remember), Bound(), Bound()
        self.time_integrals, self._symbols.has_all_time_integrals = TimeIntegrals(ldg, engine), True
        self.begin_integrals, self._integrate = map(self.bind, (self.time_integrals.begin, self.time_integrals.advance))
        self._knows_rates = False
        # By whether the noise comes with areas, and by the path's age.
        self.steps: dict[tuple[bool, int], BoundStep] = {}
        # Those that are derived from them; and what takes the place of each, if anything.
        self.further_steps: list[BoundStep] = []
        self.variant: Callable[[BoundStep], BoundStep] | None = None
        for age in range(problem.scheme.depth + 1):
            self.step_for(problem.uses_areas, age)
        self._history, self._late_history = self._symbols.history(), Bound()
        self._set_time = self._built(lambda step: step.move_to(1))
        self._lasting_materials = [
            (engine.change_detector(one.reads()), engine.bind(one)) for one in ldg.materials if is_lasting(one.target)
        ]
        self._feed_draw = functools.cache(
            lambda draw: engine.bind(Feed(draw.symbol, INCREMENT, draw.expansion, slice(None)))
        )
        # What each lasting symbol was last given.
        self._written: dict[Symbol, object] = {}
        self._nodes = problem.grid.nodes(ldg.space)
        self._in_canonical_order = self._nodes[problem.grid.position.argsort()].ravel()
        self.failures: list[Failure] = []
        self.alive = np.ones(engine.width, dtype=bool)
        # For each lane: +inf while its path runs, the time at which it stopped, NaN if it failed, -inf if it has none.
        self.endings = np.full(engine.width, np.inf)
        self.step, self.time, self._size = 0, 0.0, 0.0
        self._steps_since_change = self._brief_changes = 0
        for path in () if problem.preflights else problem.telling_paths:
            zeros, paths = np.zeros((problem.drawn_modes, engine.width)), np.full(engine.width, path)
            self.load(paths, paths, Seed(0), 0.0, Moment(zeros, zeros), problem.initial_values(Seed(0), paths))
            self.settling()
            start = [np.nan_to_num(engine.read(one.u)[:, 0], posinf=0, neginf=0) for one in ldg.components]
            problem.examine(path, start)

    def bind(self, ops: Sequence[Op]) -> Bound:
        """With all that they need."""
        return bind(with_dependencies(ops, self.ldg.definition), self.engine, self.solvers)

    def _built(self, write: Callable[[Builder], None]) -> Bound:
        write(builder := Builder(self._subsystems))
        return bind(builder.program().ops, self.engine, self.solvers)

    def step_for(self, has_areas: bool, age: int) -> BoundStep:
        if (has_areas, age) not in self.steps:
            self.problem.scheme.build(
                step := Builder(self._subsystems, self.problem.limiters, has_areas=has_areas, age=age)
            )
            program = step.program()
            ops = bind(program.ops, self.engine, self.solvers)
            self.steps[has_areas, age] = BoundStep(ops, self.bind(program.checks), self._integrate)
        return self.steps[has_areas, age]

    def around_steps(self, *, before: Sequence[Op] | None = None, after: Sequence[Op] | None = None) -> None:
        """Replace the ops that come before each step, or those after it. These follow the start too."""
        self._before_step = self._before_step if before is None else self.bind(before)
        self._after_step = self._after_step if after is None else self.bind(after)
        self._forget_loops()

    def _forget_loops(self) -> None:
        for step in [*self.steps.values(), *self.further_steps]:
            step.loop, step.taken_in_python = None, 0

    def measurement(self, observable: Form | Expression) -> Callable[[], np.ndarray]:
        """The call gives each path's value of a functional, or of a scalar that does not vary in space."""
        op = Reduce(Reduction.of_observable(self.ldg.in_traces(observable), self.problem.grid))
        update, reduce = self.bind([Update(op.reads())]), self.engine.bind(op)

        def measure() -> np.ndarray:
            update()
            return np.where(self.alive, reduce(), np.nan)

        return measure

    def evaluation(self, expression: Expression, patch: Patch) -> Callable[[], np.ndarray]:
        """The call gives a new array (paths, this rank's points, components)."""
        update = self.bind([Update(symbols_in(expression))])
        parts = [self.engine.bind(Evaluate(scalar, patch)) for scalar in components(expression).ravel()]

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
        self, paths: np.ndarray, seed: Seed, step: int, time: float, moment: Moment | None, values: np.ndarray | None
    ) -> None:
        """Begin at the initial value, or from the canonical values of all carried fields. `paths` fills the block."""
        self.load(paths, paths, seed, time, moment, self.problem.initial_values(seed, paths) if values is None else ())
        self.step = step
        if values is None:
            self._note_failures({}, "its initial value is not finite")
            self._limit()
            self._check_limiters()
            self.settle()
        else:
            self.assign(values)
            is_finite = np.isfinite(values[: self.problem.extent.own_dofs]).all(axis=0)
            self.alive = self.problem.grid.reduce(is_finite, MPI.LAND)

    def load(
        self, paths: np.ndarray, origins: np.ndarray, seed: Seed, time: float, moment: Moment | None, fields: Any
    ) -> None:
        """Carried fields as (local nodes, paths), with the random fields of the `origins`. Forgets all failures."""
        self._paths, engine = paths, self.engine
        for draw in self._symbols.draws:
            if self._is_news(draw.symbol, (seed, origins.tobytes())):
                self._draw(draw, seed, origins)
        for symbol, own in self._symbols.parameters.of(paths).items():
            if self._is_news(symbol, own.tobytes()):
                engine.write(symbol, own[None])
        for has_changed, follow in self._lasting_materials:
            if has_changed():
                follow()
        self.step, self.failures, self.alive = 0, [], np.ones(engine.width, dtype=bool)
        self.endings.fill(np.inf)
        self._go_to(time, moment)
        self._write_carried(fields)

    def _draw(self, draw: Draw, seed: Seed, paths: np.ndarray) -> None:
        engine = self.engine
        if draw.is_made_singly:
            engine.write(draw.symbol, draw.values_of_block(seed, paths))
            return
        engine.data = {"increment": np.ascontiguousarray(draw.numbers(seed, paths))[None]}
        self._feed_draw(draw)()
        if draw.kriging:
            engine.write(draw.symbol, draw.kriging(engine.read(draw.symbol)))

    def _write_carried(self, fields: Iterable[np.ndarray]) -> None:
        """Those that are left out become zero."""
        for variable, columns in itertools.zip_longest(self.problem.carried, fields):
            self.engine.write(variable, np.zeros((self._nodes.size, self.engine.width)) if columns is None else columns)
        self.time_integrals.unpack()
        self._knows_rates = False

    def carried(self) -> list[Field]:
        """The fields that hold the paths' state, brought up to date."""
        self.time_integrals.pack()
        return self.problem.carried

    def _go_to(self, time: float, moment: Moment | None) -> None:
        if len(history := self._symbols.history()) > len(self._history):
            # A Stepper's observable has asked for s.W, which the steps were written without.
            self._history, self._set_time = history, self._built(lambda step: step.move_to(1))
            self._late_history = self._set_time
            self._forget_loops()
        noise = {"value": moment.value[None], "integral": moment.integral[None]} if moment else {}
        self.time, self.engine.data = time, {"end": np.array([time]), **noise}
        self._set_time()

    def _is_news(self, symbol: Symbol, mark: object) -> bool:
        """Writing a material costs a factorisation, and a loop would keep the old one."""
        if self._written.get(symbol) == mark:
            return False
        if self.engine.name == "batched":
            self._written[symbol] = mark
        if symbol in self._materials:
            self._forget_loops()
        return True

    @functools.cached_property
    def _materials(self) -> set[Symbol]:
        """The symbols of the implicit terms. The scheme that starts a multistep one takes no loop."""
        stiffness = symbols_in(*(one.stiffness for one in self.ldg.components))
        return {*self._subsystems.symbols, *stiffness}

    def refresh(self, changed: list[Symbol]) -> None:
        """After the user has given these Functions or Constants new values."""
        self.engine.watchers.notify(changed)
        self._knows_rates = False
        self._note_change()

    def _note_change(self) -> None:
        """Of the inputs, or of the step's size."""
        self._forget_loops()
        if self._steps_since_change:
            self._brief_changes, self._steps_since_change = self._brief_changes + 1, 0
            self.engine.changes_often = self._brief_changes >= _BRIEF_CHANGES

    def _note_steps(self, count: int) -> int:
        self._steps_since_change += count
        if self._steps_since_change >= _FEWEST_FOR_A_LOOP:
            self._brief_changes, self.engine.changes_often = -1, False
        return count

    def assign(self, values: np.ndarray) -> None:
        """The carried fields, from canonical values (dofs, paths)."""
        grid, extent = self.problem.grid, self.problem.extent
        parts = values.reshape(
            -1 if len(values) else len(self.problem.carried), extent.cells.size * extent.nodes, self.engine.width
        )
        self._write_carried(grid.nodes_from_share(self.ldg.space, columns) for columns in parts)

    def settle(self) -> None:
        """After the fields have been set: make the constraints hold, and do what follows a step."""
        if self.settling.ops:
            self._note_failures(self.settling(), "a constraint has no finite solution")
        self._knows_rates = False
        self._after_step()

    @property
    def may_loop(self) -> bool:
        """False if `advance` is sure to take only one step."""
        steps = self.further_steps if self.variant else self.steps.values()
        return any(isinstance(one.loop, loops.Loop) or one.taken_in_python.bit_count() == 1 for one in steps)

    def set_step_size(self, size: float) -> None:
        if size != self._size:
            self._size = size
            self.engine.write(self._symbols.k, size)
            self._note_change()

    def advance(self, data: StepData, age: int) -> int:
        """Take the first of these steps, which are of one size, or more: as far as C gets without Python.

        The paths remember so many steps. Returns how many were taken.
        """
        self.set_step_size(data["k"][0])
        return self._note_steps(self._advance(data, age))

    def _advance(self, data: StepData, age: int) -> int:
        if not self._knows_rates:
            self.begin_integrals()
            self._knows_rates = True
        step, count = self.step_for("area" in data, age), len(data["k"])
        step = self.variant(step) if self.variant else step
        if not (loop := self._loop_of(step, count)):
            step.taken_in_python += age == self.problem.scheme.depth
            self._prepare(data, 0)
            self._before_step()
            self._remember()
            self._finish(step, step.ops())
            return 1
        finished = loop(count, data)
        self.step += finished
        self.problem.check_limiters()
        if finished < count:
            self._prepare(data, finished)
            self._finish(step, {})
            return finished + 1
        self.time = data["end"][-1]
        if self._after_limiting.calls or self.problem.shocks:
            self._note_failures({})
        return count

    def repeat(self, step: BoundStep, data: StepData) -> tuple[int, Failed]:
        """The same for ops that run alone. Also returns the paths on which they have failed."""
        if loop := self._loop_of(step, len(data["k"])):
            return self._note_steps(loop(len(data["k"]), data)), {}
        step.taken_in_python += 1
        self._prepare(data, 0)
        failed = step.ops()
        return self._note_steps(1), failed

    def _loop_of(self, step: BoundStep, count: int) -> loops.Loop | None:
        if not self.alive.all():
            return None
        # A solver may first want to check itself, so this is tried after 1, 2, 4, ... steps.
        is_due = step.taken_in_python.bit_count() == 1 and count + step.taken_in_python // 2 >= _FEWEST_FOR_A_LOOP
        if is_due and not isinstance(step.loop, loops.Loop):
            parts = [step.ops]
            if step.checks is not None:
                parts = [self._before_step, self._remember, step.ops, step.checks, self._blow_up, self._late_history]
                parts += [self._limit, self._after_limiting, step.integrate, self._after_step]
            step.loop = looped(parts)
            names = self.problem.grid.comm.allreduce([step.loop] if isinstance(step.loop, str) else [])
            step.loop = names[0] if names else step.loop
        return step.loop if isinstance(step.loop, loops.Loop) else None

    def _prepare(self, data: StepData, place: int) -> None:
        is_alone = len(data["k"]) == 1
        self.engine.data = data if is_alone else {name: values[place : place + 1] for name, values in data.items()}
        self.time = data["end"][place]

    def _finish(self, step: BoundStep, failed: Failed) -> None:
        """All that follows the scheme's own ops."""
        assert step.checks is not None
        self.step += 1
        self._note_failures({**step.checks(), **failed})
        self._late_history()
        if self._limit.calls:
            self._limit()
            self._check_limiters()
        if self._after_limiting.calls:
            self._note_failures(self._after_limiting())
        step.integrate()
        self._after_step()

    def _check_limiters(self) -> None:
        self.problem.check_limiters()
        if self.problem.shocks:
            self._note_failures({}, None if self.step else "its initial value is not finite")

    def look_ahead(self, still: StepData, moment: Moment | None, age: int) -> None:
        """Fail the paths that are on their way to blowing up, by repeating the last step, which is `still` of noise.

        They take a few steps to pass the limit, and a run that ends among those would count them.
        This spoils the fields.
        """
        sizes, after_step, self._after_step = self._sizes(), self._after_step, Bound()
        is_cleared = np.zeros_like(self.alive)
        for _ in range(_STEPS_AHEAD):
            if not self.is_running.any():
                break
            self._forget_loops()
            self._go_to(still["start"][0], moment)
            self.advance(still, age)
            before, sizes = sizes, self._sizes()
            # Each path is cleared by itself, so that its neighbours cannot decide its fate.
            is_cleared |= self.is_running & ~(sizes > _RUNAWAY * before)
            self.endings[is_cleared] = -np.inf
        self.endings[is_cleared], self.alive[is_cleared], self._after_step = np.inf, True, after_step

    @property
    def is_running(self) -> np.ndarray:
        return self.alive & (self.endings == np.inf)

    def _sizes(self) -> np.ndarray:
        own = np.max([abs(self.engine.read(one.u)).max(axis=0, initial=0) for one in self.ldg.components], axis=0)
        return self.problem.grid.reduce(np.where(self.is_running, own, 0), MPI.MAX)

    def _note_failures(self, failed: Failed, without_a_step: str | None = None) -> None:
        engine, blown_up = self.engine, self._blow_up()
        if not failed and not blown_up:
            return
        unsolved = set(failed)
        if shocks := self.problem.shocks:
            failed = {**failed, **shocks.failures(self.problem.grid.reduce(engine.read(shocks.lost)[0], MPI.MAX))}
            engine.write(shocks.lost, np.zeros((1, engine.width)))
        lost = np.isin(np.arange(engine.width), [*failed, *blown_up])
        if places := np.flatnonzero(lost & self.is_running).tolist():
            if without_a_step is None:
                causes = self._failure_causes.explain(places, failed, float(self._size), float(self.time))
            else:
                causes = [failed.get(place, without_a_step) for place in places]
                causes = [
                    why + _GUESS * (place in unsolved and UNDETERMINED not in why)
                    for place, why in zip(places, causes, strict=True)
                ]
            for place, cause in zip(places, causes, strict=True):
                self.failures.append(Failure(int(self._paths[place]), self.step, float(self.time), cause))
            self.endings[places] = np.nan
        if (lost & self.alive).any():
            self.alive &= ~lost
            for one in self.ldg.components:
                engine.write(one.u, np.where(self.alive, engine.read(one.u), np.nan))

    def values(self, symbols: Sequence[Field] | None = None) -> np.ndarray:
        """This rank's share of some fields' canonical values (dofs, paths); by default, of the solution's.

        A lone vector field gives (nodes, components x paths).
        """
        parts = []
        for symbol in symbols or [one.u for one in self.ldg.components]:
            by_node = self.engine.read(symbol).reshape(
                self._nodes.size, self.engine.width * max(sum(symbol.ufl_shape), 1)
            )
            if self.problem.grid.comm.size == 1:
                parts.append(by_node.take(self._in_canonical_order, axis=0))
            else:
                parts.append(
                    self.problem.grid.to_share(by_node.take(self._nodes, axis=0)).reshape(-1, by_node.shape[1])
                )
        return np.concatenate(parts) if len(parts) > 1 else parts[0]


def _blow_up_check(field: Field, grid: Grid) -> Native:
    owned = internals.node_counts(field.function_space())[0]

    def check(block: Block, vector: np.ndarray) -> loops.Check:
        library, squares = block.library(SPARSE), block.zeros(1)
        measure = native.bind(library, "dot", len(vector), owned, vector, vector, vector.shape[1], squares)
        return loops.Check(
            native.InTurn(measure, *summing(grid.comm, squares)),
            native.bind(library, "count_unbounded", squares.size, squares, BLOW_UP**2),
            lambda: dict.fromkeys(np.flatnonzero(~(squares < BLOW_UP**2)).tolist(), "it blew up"),
        )

    return Native("the check for blow-up", check, inputs=[field])
