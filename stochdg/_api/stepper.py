"""`Stepper`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._base import arguments
from .._base.errors import PathError, StabilityWarning, warn
from .._compiler.inputs import current_values, symbols_in
from .._equation.equation import Equation
from .._equation.system import Lone, System, as_system
from .._ldg.limiters.base import Limiters
from .._ldg.options import SpaceOptions
from .._mesh import internals
from .._noise.brownian import Moment
from .._studies import pilot
from .._studies.driving import Driving
from .._studies.layout import Layout, checked_domain
from .._studies.memory import require_memory
from .._studies.method import Method
from .._studies.problem import Problem
from .._studies.simulation import on_best_engine
from .._studies.timeline import Times

# How finely the Brownian path is resolved within a step depends on the steps of the run.
_USUAL_STEPS = 256


class Stepper:
    """One path, for users who own the time loop. The arguments are those of `solve`.

    `u` is the solution at time `t`. Between steps it may be changed, as may any Function or
    Constant in the equation; constraints then follow before the next step.
    Without `T` and `steps` or `times`, each `advance` names its own step.
    """

    @arguments.suggests_keywords
    def __init__(
        self,
        equation: Equation | System,
        domain: Any,
        degree: int = 1,
        T: float | None = None,
        steps: int | str | None = None,
        *,
        times: Any = None,
        tolerance: float | None = None,
        seed: int | None = None,
        path: int = 0,
        increments: Any = None,
        brownian: str = "tree",
        scheme: str = "imex-euler",
        limiter: Limiters = None,
        quadrature_degree: int | None = None,
        theta: float = 1.0,
        penalty: float | None = None,
        numerical_flux: Callable[..., Any] | None = None,
        source_gradient: str = "alternating",
        engine: str = "auto",
        solver_parameters: Mapping[str, Any] | None = None,
        ranks_per_path: int | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        space = SpaceOptions(degree, quadrature_degree, theta, penalty, numerical_flux, source_gradient)
        system = as_system(equation)
        method = Method.read(system, space, scheme, limiter, engine, solver_parameters)
        layout = Layout.for_one_path(checked_domain(domain), comm, ranks_per_path)
        require_memory(system, [domain], method, layout, steps=[steps], paths=1, columns=0, snapshots=1)
        is_open = T is None and steps is None and times is None
        time = Times.read(T, steps, times, tolerance, increments)
        timeline = None if is_open else time.timeline()
        if is_open and increments is not None:
            raise TypeError("increments need T and steps, or times; without them, pass each one to advance")
        self._paths = np.array([arguments.whole("path", path, 0)])
        driving = Driving.read(seed, increments, brownian, layout.world)
        layout.require_agreement(seed=driving.seed, brownian=brownian)
        self._problem = problem = Problem(system, layout.mesh(domain), method, timeline.end if timeline else 0.0)
        if time.tolerance is not None:
            timeline = time.timeline(pilot.steps_for(problem, layout, time.tolerance))
        self._timeline = timeline
        self._driving = driving.shaped(None, timeline.steps if timeline else 0, problem.modes)
        self._simulation = on_best_engine([problem], 1, lambda simulations: simulations[0])
        self._warned: set[str] = set()
        if timeline:
            self._warn_about(timeline.sizes.max(), timeline.end)
        self._t, self._step = 0.0, 0
        # A time this close to a level has reached it.
        self._slack = (
            min(1e-12 * timeline.end + 1e-9 * timeline.sizes.min(), timeline.sizes.min() / 4) if timeline else 0
        )
        self._moment = Moment(np.zeros((problem.drawn_modes, 1)), np.zeros((problem.drawn_modes, 1)))
        self._simulation.start(self._paths, driving.seed, 0, 0.0, self._moment, None)
        spaces = {
            name: problem.grid.space(method.space.degree, problem.ldg.symbols.shape(name)) for name in system.fields
        }
        self._fields = {name: fd.Function(space, name=name) for name, space in spaces.items()}
        self._u = self._fields["u"] if isinstance(system, Lone) else MappingProxyType(self._fields)
        self._accepted: list[np.ndarray] = []
        watched = symbols_in(*self._simulation.engine.watched(), *problem.ldg.symbols.inputs_of_derived)
        self._inputs = {symbol: current_values(symbol) for symbol in watched}
        self._accept()

    @property
    def u(self) -> Any:
        """A Firedrake Function, updated in place. For a system, a mapping of them by field name."""
        return self._u

    @property
    def t(self) -> float:
        return self._t

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._step

    @property
    def finished(self) -> bool:
        """Whether the last of the given time levels is reached."""
        return self._timeline is not None and self._t >= self._timeline.end - self._slack

    @property
    def engine(self) -> str:
        return self._simulation.engine.name

    @property
    def seed(self) -> int | None:
        return self._driving.seed if self._driving.increments is None else None

    def advance(self, dt: float | None = None, increment: Any = None) -> Any:
        """Take one step and return `u`: to the next time level, or by `dt`.

        `increment` replaces this step's Brownian increments, one for each mode. A step that fails
        raises `PathError` and changes nothing, so it can be tried again with a shorter `dt`.
        """
        size, time = self._next_level(dt)
        moment = self._next_moment(time, increment)
        self._warn_about(size, time)
        is_changed, simulation, columns = self._follow_inputs(), self._simulation, self._columns()
        for one, values in zip(simulation.ldg.components, columns, strict=True):
            simulation.engine.write(one.u, values)
        simulation.resume(self._step, self._t, self._moment)
        if simulation.ldg.constraints:
            is_changed |= not all(map(np.array_equal, columns, self._accepted))
            if self._problem.grid.comm.allreduce(is_changed):
                simulation.settle()
        simulation.advance(size, time, moment)
        self._accept()
        self._t, self._step, self._moment = time, self._step + 1, moment
        return self._u

    def _accept(self) -> None:
        simulation = self._simulation
        if simulation.failures:
            raise PathError(simulation.failures[0])
        read = {one.unknown: simulation.engine.read(one.u) for one in simulation.ldg.components}
        for name, function in self._fields.items():
            internals.assign(function, np.hstack([read[one] for one in simulation.ldg.symbols.fields[name]]))
        self._accepted = list(read.values())

    def _columns(self) -> list[np.ndarray]:
        """Each component's values as the user has left them."""
        by_node = [internals.node_values(function) for function in self._fields.values()]
        return [values[:, [index]] for values in by_node for index in range(values.shape[1])]

    def _next_level(self, dt: Any) -> tuple[float, float]:
        timeline = self._timeline
        if dt is not None:
            size = arguments.positive("dt", dt)
            return size, self._t + size
        if timeline is None:
            raise TypeError("this Stepper has no time levels, so give each step: advance(dt)")
        if self.finished:
            raise RuntimeError(f"the Stepper has reached T = {timeline.end:g}; advance(dt) goes further")
        level = int(np.searchsorted(timeline.times, self._t + self._slack, "right"))
        time = float(timeline.times[level])
        return (float(timeline.sizes[level - 1]) if self._t == timeline.times[level - 1] else time - self._t), time

    def _next_moment(self, time: float, increment: Any) -> Moment:
        symbols, modes, timeline = self._problem.ldg.symbols, self._problem.modes, self._timeline
        if not modes:
            return self._moment
        if increment is None and self._driving.increments is not None and timeline is not None:
            if [self._t, time] != timeline.times[self._step : self._step + 2].tolist():
                raise ValueError("the increments belong to the given time levels; pass this step's own as increment")
            increment = self._driving.increments[0, self._step]
        ends, driving, paths = np.array([self._t, time]), self._driving, self._paths
        if increment is not None:
            values = arguments.real_array("increment", increment).reshape(1, 1, -1)
            if values.size != modes:
                raise ValueError(f"increment must have one number for each of the {modes} modes, not {values.size}")
            driving, paths = Driving(0, values), np.zeros(1, dtype=int)
        run_steps = timeline.steps if timeline else _USUAL_STEPS
        uses_areas = self._problem.method.scheme.uses_areas
        block = driving.block(symbols.modes, paths, ends, run_steps if uses_areas else None, self._step)
        before, after = block.values(0, 1)
        # The path goes on from where it is, which the user's increments may have moved off the seed's.
        offset, integral = self._moment.value - before, self._moment.integral
        if "integral" in symbols.channels:
            integral = integral + block.integrals(0, 1)[0] + offset * (time - self._t)
        areas = block.areas(0, 1)
        return Moment(after + offset, integral, None if areas is None else areas[0])

    def _follow_inputs(self) -> bool:
        present = {symbol: current_values(symbol) for symbol in self._inputs}
        differs = np.array(
            [not np.array_equal(present[symbol], old) for symbol, old in self._inputs.items()], dtype=int
        )
        changed = [symbol for symbol, flag in zip(present, self._problem.grid.reduce(differs), strict=True) if flag]
        if changed:
            changed = self._problem.ldg.symbols.follow(changed)
            self._problem.examination.recheck(changed)
            self._simulation.engine.refresh(changed)
            self._inputs = {symbol: current_values(symbol) for symbol in present}
        return bool(changed)

    def _warn_about(self, step: float, time: float) -> None:
        # Beyond the given times, the checks are made again each time the run has doubled.
        duration = self._problem.end_time
        if time > duration * (1 + 1e-9):
            duration = max(duration, 2.0 ** math.floor(math.log2(time)))
        for term, concern in self._problem.examination.concerns(step, duration).items():
            if term not in self._warned:
                warn(concern, StabilityWarning)
                self._warned.add(term)
