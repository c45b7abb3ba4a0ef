"""The few operations on which schemes are written."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._compiler.block import Block, Modifier
from .._compiler.graph import Varies
from .._compiler.maps import LinearMap, applied
from .._mesh import internals
from .._mesh.cells import Points
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._program.reductions import Reduction
from .._program.systems import ImplicitSystem, Projection
from .._ufl.inputs import symbols_in

# A path beyond this size has blown up. Its fourth power is still a finite double.
BLOW_UP = 1e60
# Newton's method has settled a component once it changes by less than this share.
STILL = 1e-8

# Why the implicit solve failed, for each place in the block where it did.
Failed = Mapping[int, str]


Solver = Callable[[Any], Failed]


class Slot(NamedTuple):
    """One of the components of a field or a load. By default, the whole of any symbol."""

    holder: Any
    place: int = 0
    of: int = 1


class NotUniformError(Exception):
    """The operator is not the same in every cell."""


class Engine(abc.ABC):
    """Holds `width` paths. Values go in and out as arrays (local nodes x components, width).
    `read` and `write` also take a load in the place of a symbol.

    The methods that take forms do all set-up, and return a call that does the work on the
    symbols' present values. Everything is collective over the mesh's communicator.
    """

    name: str
    width: int
    block: Block

    def __init__(self, grid: Grid, varying: Mapping[Any, Varies], solver_parameters: Mapping[str, Any]) -> None:
        self.grid, self.varying, self.solver_parameters = grid, varying, solver_parameters
        self._watchers: list[tuple[set[Any], Callable[[], None]]] = []

    @abc.abstractmethod
    def write(self, symbol: Any, values: np.ndarray) -> None: ...

    @abc.abstractmethod
    def read(self, symbol: Any) -> np.ndarray: ...

    def read_into(self, symbol: Any, values: np.ndarray) -> None:
        values[...] = self.read(symbol)

    def mapper(self, symbol: Any, maps: Sequence[LinearMap]) -> Callable[[np.ndarray], None]:
        """The call writes what the maps make of an array (rows, width)."""
        return lambda values: self.write(symbol, applied(maps, values))

    def modifier(self, symbol: Any, modify: Modifier) -> Callable[[], Any]:
        """The call changes a field's owned nodes in place, and then shares them."""
        block = Block(self.width, 1)
        vector = block.zeros(len(self.read(symbol)))
        change = modify(block, vector)

        def call() -> None:
            block.write(self.read(symbol), vector)
            change()
            self.write(symbol, block.as_columns(vector))
            self.share(symbol)

        return call

    def change_detector(self, symbols: Collection[Any]) -> Callable[[], bool]:
        """The call says whether any may have changed since the call before."""
        return lambda: True

    def uses(self, symbol: Any) -> bool:
        """False only if no form so far holds the symbol."""
        return True

    @abc.abstractmethod
    def set_scalar(self, symbol: Any, value: float) -> None:
        """Set a Constant that all paths share, such as the time."""

    def scalar_setter(self, symbol: Any) -> Callable[[float], None]:
        return lambda value: self.set_scalar(symbol, value)

    @abc.abstractmethod
    def scalar(self, symbol: Any) -> Callable[[], float]:
        """The call reads such a Constant."""

    @abc.abstractmethod
    def total(self, load: Any) -> np.ndarray:
        """Each path's sum of a load over all nodes, which is the form at the test function 1."""

    @abc.abstractmethod
    def add_constant(self, symbol: Any, values: np.ndarray) -> None:
        """Add one number for each path to a field."""

    def balancer(self, symbol: Any, weights: Any, loads: Sequence[Any], step: float) -> Callable[[], Any]:
        """The call adds to a field the constant c for which, with the sums of the three loads,

            weights . (field + c) = first + step (second - |third| c).

        `weights` is a load that never changes. The second and third loads may be None.
        """
        owned = internals.node_counts(symbol.function_space())[0]
        shares, volume = self.read(weights)[:owned, 0], self.total(weights)

        def balance() -> None:
            first, second, third = (0 * volume if load is None else self.total(load) for load in loads)
            with np.errstate(all="ignore"):
                missing = first + step * second - self.grid.reduce(shares @ self.read(symbol)[:owned])
                self.add_constant(symbol, missing / (volume + step * abs(third)))

        return balance

    @abc.abstractmethod
    def share(self, symbol: Any) -> None:
        """Bring a field's ghost nodes up to date."""

    @abc.abstractmethod
    def copier(self, symbol: Any) -> tuple[Callable[[], None], Callable[[], np.ndarray]]:
        """The call that keeps a field's present values, and the call that reads what was kept."""

    @abc.abstractmethod
    def mover(self, source: Slot, target: Slot) -> Callable[[], Any]:
        """The call copies values."""

    @abc.abstractmethod
    def empty_load(self, field: Any) -> Any:
        """A new load for this field's space, which is zero."""

    @abc.abstractmethod
    def combiner(self, targets: Sequence[Any], factors: np.ndarray, x: Any, z: Any, *, adds: bool) -> Callable[[], Any]:
        """The call sets each target to a x + b z, or adds that, where (a, b) is its row of `factors`.

        All are loads, or all are fields.
        """

    @abc.abstractmethod
    def assembler(self, form: Any, out: Any = None) -> Callable[[], Any]:
        """The call returns the form's vector, as a load for `implicit_solver`: `out`, or one of its own."""

    @abc.abstractmethod
    def projector(self, projection: Projection) -> Callable[[], None]: ...

    @abc.abstractmethod
    def implicit_solver(self, system: ImplicitSystem) -> Callable[[Any], Failed]:
        """The call takes a load and sets the unknown. It may change the auxiliary fields."""

    def spectral_solver(self, system: ImplicitSystem, floating: Collection[int]) -> Solver | None:
        """Like `implicit_solver`, with mean zero for these components, at the cost of a constant in their equations.

        None if the engine has no direct way. The call may still raise `NotUniformError`.
        """
        return None

    @abc.abstractmethod
    def functional(self, form: Any) -> Callable[[], np.ndarray]: ...

    @abc.abstractmethod
    def maximum(self, expression: Any, points: Points) -> Callable[[], np.ndarray]:
        """The largest value of a scalar at these points of all cells."""

    @abc.abstractmethod
    def sum_at(self, expression: Any, patch: Patch) -> Callable[[], np.ndarray]:
        """The sum of a scalar over the points of all ranks' patches."""

    @abc.abstractmethod
    def values_at(self, expression: Any, patch: Patch) -> Callable[[], np.ndarray]:
        """A scalar on this rank's patch, as a new array (width, points)."""

    def reducer(self, reduction: Reduction) -> Callable[[], np.ndarray]:
        operand, where = reduction
        if where is None:
            return self.functional(operand)
        return self.sum_at(operand, where) if isinstance(where, Patch) else self.maximum(operand, where)

    def storer(self, symbol: Any, reduction: Reduction) -> Callable[[], Any]:
        """The call sets a Constant of each path's own."""
        measure = self.reducer(reduction)
        return lambda: self.write(symbol, measure()[None])

    @abc.abstractmethod
    def latch(
        self, flag: Any, time: Any, endings: np.ndarray, fields: Sequence[Any], others: Sequence[Any]
    ) -> tuple[Callable[[], Any], Callable[[], Any]]:
        """The call that ends the paths whose flag is set, and the call that puts back what those have kept.

        A path runs while its entry of `endings` is +inf. On ending, that becomes the time, and the path keeps its
        values of the fields and the other symbols. While any path runs, one that has ended goes on with made-up fields.
        """

    @abc.abstractmethod
    def blow_up_detector(self, symbol: Any) -> Callable[[], np.ndarray | None]:
        """The call returns which paths have blown up, or None if none has."""

    def watch(self, expressions: Collection[Any], update: Callable[[], None]) -> None:
        """Call `update` whenever the user changes a Function or Constant in the expressions."""
        self._watchers.append(({s for s in symbols_in(*expressions) if s not in self.varying}, update))

    @contextlib.contextmanager
    def for_a_while(self) -> Iterator[Callable[[], None]]:
        """The call ends the watching that began in the block, and so frees what was set up there."""
        first, own = len(self._watchers), set[int]()

        def forget() -> None:
            self._watchers = [one for one in self._watchers if id(one) not in own]

        yield forget
        own.update(map(id, self._watchers[first:]))

    def watched(self) -> list[Any]:
        return symbols_in(*(symbol for symbols, _ in self._watchers for symbol in symbols))

    def refresh(self, changed: Collection[Any]) -> None:
        for symbols, update in self._watchers:
            if not symbols.isdisjoint(changed):
                update()
