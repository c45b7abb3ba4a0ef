"""A model as a function from arrays to arrays. All methods are collective."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import FailedPathWarning, PathError, UnsupportedFormError, warn
from ..._base.memory import memory_of_a_rank
from ..._base.parallel import summed
from ..._base.types import Symbol
from ..._run.problem import deep_expressions_refused, warn_of_instability
from ..._run.randomness import Randomness
from . import forward
from .backward import Backward, Slopes
from .initial import InitialSlopes
from .inputs import Holder, ParameterHolder, SymbolHolder, TableHolder
from .plan import Arrays, ModelPreparation, Plan
from .programs import Programs
from .refusals import Refusals, held_symbols, require_held


class Point(NamedTuple):
    """Where the function is taken: the values of all the user's objects, inputs or not, and the noise.

    `shapes` are those in which the user has given the inputs.
    """

    values: dict[Holder, np.ndarray]
    randomness: Randomness
    shapes: Mapping[str, tuple[int, ...]]


class _Derivatives(NamedTuple):
    programs: Programs
    initial: InitialSlopes
    backward: Backward
    refusals: Refusals


@contextlib.contextmanager
def with_tables_as_inputs(holders: Mapping[str, Holder | None]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for holder in holders.values():
            if isinstance(holder, TableHolder):
                stack.enter_context(holder.as_input())
        yield


class ModelFunction:
    """`inputs` has None for the increments, and `budget` is in bytes."""

    def __init__(self, plan: Plan, inputs: Mapping[str, Holder | None], budget: float | None) -> None:
        self.plan, self.inputs, self._comms, self._budget = plan, inputs, plan.comms, budget
        self._parameters, self._memory = plan.problem.ldg.symbols.parameters, memory_of_a_rank(plan.comms.world)
        with self._comms.shared_errors():
            self._preparation = ModelPreparation(plan)
            held = held_symbols(plan, self._preparation.simulation)
            require_held(inputs, held, plan.problem)
            self._warn_of_instability()
        named = [holder for holder in inputs.values() if holder is not None]
        self._symbols = [symbol for holder in named for symbol in holder.symbols(self._parameters)]
        given = set(self._symbols)
        self.other_symbols = [one for one in held if one not in given]
        others: list[Holder] = [SymbolHolder(one, part) for one in self.other_symbols for part in one.subfunctions]
        others += [
            ParameterHolder(a) for a in self._parameters.shapes if given.isdisjoint(self._parameters.symbols_of([a]))
        ]
        # Those for which the simulation is set up.
        self._values = {holder: holder.read().copy() for holder in [*named, *others]}
        self._coordinates = plan.problem.grid.mesh.coordinates.dat.data_ro.copy()
        self._derivatives: _Derivatives | None = None
        # JAX calls from threads of its own.
        self._lock = threading.RLock()
        # Stands for the latest sweep.
        self._latest = object()

    @property
    def engine(self) -> str:
        return self._preparation.simulation.engine.name

    def present_values(self) -> dict[Holder, np.ndarray]:
        with self._lock:
            self._parameters.require_fitting()
            if not np.array_equal(self.plan.problem.grid.mesh.coordinates.dat.data_ro, self._coordinates):
                raise ValueError("the mesh's coordinates have changed, but a Model's mesh cannot move. Make a new one.")
            return {holder: holder.read().copy() for holder in self._values}

    @contextlib.contextmanager
    def _at(self, point: Point) -> Iterator[None]:
        """In the block, the user's objects and the simulation have these values."""
        with self._lock, with_tables_as_inputs(self.inputs), contextlib.ExitStack() as stack:
            for holder, values in point.values.items():
                if not np.array_equal(holder.read(), values):
                    stack.enter_context(holder.holding(values))
            try:
                with self._comms.shared_errors(), deep_expressions_refused(), np.errstate(all="ignore"):
                    self._follow(point)
                    yield
            except UnsupportedFormError as error:
                raise UnsupportedFormError(f"this Model has no derivative: {error}") from None
            except BaseException as error:
                # The package's own errors leave the engine sound.
                self._preparation.is_broken |= not isinstance(error, PathError | TypeError | ValueError | Warning)
                self._latest = object()
                raise

    def _follow(self, point: Point) -> None:
        preparation, problem = self._preparation, self.plan.problem
        changed = [
            holder for holder, values in point.values.items() if not np.array_equal(values, self._values[holder])
        ]
        if changed or preparation.is_broken:
            symbols = [
                one
                for holder in (self._values if preparation.is_broken else changed)
                for one in holder.symbols(self._parameters)
            ]
            simulation, preflights, self._values = preparation.simulation, problem.preflights, point.values
            preparation.follow(symbols, problem.end_time, is_first_step=False)
            self._derivatives = self._derivatives if preparation.simulation is simulation else None
            if problem.preflights is not preflights:
                self._warn_of_instability()

    def _warn_of_instability(self) -> None:
        warn_of_instability([self.plan.problem], [self.plan.timeline.sizes.max()])

    def _derived(self, outputs: Any) -> _Derivatives:
        """For the derivatives of these outputs."""
        if self._derivatives is None:
            has_increments = None in self.inputs.values()
            programs = Programs(self._preparation.simulation, self.plan, self._symbols, has_increments=has_increments)
            (refusals := Refusals(self.plan, programs.variables)).require_derivable()
            initial = InitialSlopes(programs)
            backward = Backward(self.plan, self._preparation, programs, initial, self._budget, self._memory)
            self._derivatives = _Derivatives(programs, initial, backward, refusals)
        for name in outputs:
            self._derivatives.refusals.require_smooth_output(name)
        return self._derivatives

    def _joined(self, arrays: Arrays) -> Arrays:
        across = self._comms.across
        return {name: summed(across, one) for name, one in arrays.items()} if across.size > 1 else arrays

    def masked(self, name: str, array: np.ndarray) -> np.ma.MaskedArray:
        """An output, or its weights, at the points outside the mesh."""
        if (places := self.plan.places) is None or name in self.plan.quantities.observables:
            return np.ma.array(array)
        is_outside = ~places.is_inside[..., *[None] * (array.ndim - 2 - places.is_inside.ndim)]
        return np.ma.array(array, mask=np.broadcast_to(is_outside, array.shape).copy())

    def _outputs(self, arrays: Arrays) -> Arrays:
        """From this rank's."""
        found, places = self._joined(arrays), self.plan.places
        if places is None or places.is_inside.all():
            return found
        return found | {name: self.masked(name, found[name]) for name in self.plan.quantities.samples if name in found}

    def values(self, point: Point) -> Arrays:
        with self._at(point):
            self._latest = object()
            outputs, failures = forward.values(self.plan, self._preparation, point.randomness, is_strict=False)
        outputs, failures = self._outputs(outputs), self._comms.across.allreduce(failures)
        if failures:
            first = min(failures, key=lambda failure: failure.path)
            warn(
                f"{len(failures)} of {self.plan.paths} paths failed, and are NaN from then on; {first}.",
                FailedPathWarning,
            )
        return _with_warning(outputs, [failure.path for failure in failures])

    def tangents(self, point: Point, directions: Mapping[str, np.ndarray]) -> tuple[Arrays, Arrays]:
        columns, increments = dict[Symbol, np.ndarray](), None
        for name, holder in self.inputs.items():
            if holder is None:
                increments = directions[name].reshape(self.plan.paths, self.plan.timeline.steps, -1)
            else:
                columns |= dict(zip(holder.symbols(self._parameters), holder.as_columns(directions[name]), strict=True))
        with self._at(point):
            self._latest, (programs, initial, _, _) = object(), self._derived(self.plan.shapes)
            outputs, slopes = forward.tangents(
                self.plan, self._preparation, programs, initial, point.randomness, columns, increments
            )
        return _with_warning(self._outputs(outputs)), _finite("of the output", self._outputs(slopes))

    def weighted(self, point: Point, weights: Arrays) -> tuple[Arrays, Arrays]:
        """The outputs that have weights, and the derivative of their weighted sum."""
        outputs = {name: np.zeros(self.plan.shapes[name]) for name in weights}
        with self._at(point):
            self._latest = object()
            slopes = self._derived(weights).backward.pull_back(point.randomness, weights, outputs, None)
        return self._outputs(outputs), self._by_input(slopes, point)

    def recorded(self, point: Point) -> tuple[Arrays, Callable[[Arrays], Arrays]]:
        """The outputs, and the function from their weights to that derivative."""
        with self._at(point):
            self._latest = latest = object()
            outputs, recording = self._derived(()).backward.record(point.randomness)
        return _with_warning(self._outputs(outputs)), functools.partial(self._pull_back, point, latest, recording)

    def _pull_back(self, point: Point, latest: object, recording: Any, weights: Arrays) -> Arrays:
        with self._at(point):
            if self._latest is not latest or recording is None:
                self._latest, recording = object(), None
            slopes = self._derived(weights).backward.pull_back(point.randomness, weights, {}, recording)
        return self._by_input(slopes, point)

    def _by_input(self, slopes: Slopes, point: Point) -> Arrays:
        found = {}
        for name, holder in self.inputs.items():
            slope = holder.slope(slopes.by_symbol, self._parameters) if holder else slopes.by_increments
            found[name] = np.asarray(slope).reshape(point.shapes[name])
        return _finite("by the input", self._joined(found))


def _with_warning(outputs: Arrays, failed: Any = ()) -> Arrays:
    for name, array in outputs.items():
        if (
            not np.isfinite(array).all()
            and not np.isfinite(np.delete(np.ma.filled(array, 0), list(failed), axis=0)).all()
        ):
            warn(f"the output {name!r} is NaN or infinite on paths that did not fail", RuntimeWarning)
    return outputs


def _finite(relation: str, slopes: Arrays) -> Arrays:
    for name, array in slopes.items():
        if not np.isfinite(np.ma.filled(array, 0)).all():
            raise FloatingPointError(
                f"the derivative {relation} {name!r} is NaN or infinite. A formula may overflow or leave its "
                "domain, even in a branch that is not taken. Or the paths are so sensitive that it has overflowed."
            )
    return slopes
