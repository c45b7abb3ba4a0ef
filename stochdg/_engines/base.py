"""What an engine is."""

from __future__ import annotations

import abc
import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from .._base.errors import Failed
from .._base.loops import Data
from .._base.native import Call
from .._base.types import Expression, Form, Symbol
from .._compiler.block import Block
from .._compiler.graph import Varies
from .._mesh.grid import Grid
from .._program.ops import ImplicitSystem, Op
from .._program.variables import Load, Var
from .._ufl.inputs import symbols_in

# A path beyond this size has blown up. Its fourth power is still a finite double.
BLOW_UP = 1e60
# Newton's method has settled a component once it changes by less than this share.
STILL = 1e-8


class NotUniformError(Exception):
    """The operator is not the same in every cell."""


class Solver:
    """Of one implicit system. It sets the unknown, and may change the auxiliary fields.

    A subclass gives `solve`, or `plan` if it may be able to do without Python.
    """

    @property
    def method(self) -> str:
        return "petsc"

    def plan(self, load: Load) -> Call:
        """The call that solves, for as long as the step's size, the materials and the user's inputs stay the same."""
        return functools.partial(self.solve, load)

    def solve(self, load: Load) -> Failed:
        failed = self.plan(load)()
        return failed if isinstance(failed, dict) else {}


class Watchers:
    """What has to be done when the user changes a Function or a Constant."""

    def __init__(self, varying: Collection[Symbol]) -> None:
        self._varying, self._entries = varying, list[tuple[set[Symbol], Call]]()

    def add(self, expressions: Collection[Form | Expression], update: Call) -> None:
        self._entries.append(({one for one in symbols_in(*expressions) if one not in self._varying}, update))

    @contextlib.contextmanager
    def for_a_while(self) -> Iterator[Call]:
        """The call removes those that were added in the block, and so frees what was set up there."""
        first, own = len(self._entries), set[int]()

        def forget() -> None:
            self._entries = [one for one in self._entries if id(one) not in own]

        yield forget
        own.update(map(id, self._entries[first:]))

    @property
    def symbols(self) -> list[Symbol]:
        return symbols_in(*(symbol for symbols, _ in self._entries for symbol in symbols))

    def notify(self, changed: Collection[Symbol]) -> None:
        for symbols, update in self._entries:
            if not symbols.isdisjoint(changed):
                update()


class Engine(abc.ABC):
    """Holds the variables of `width` paths, and turns ops into calls on them. Collective over the mesh.

    A variable starts as zero. Its values go in and out as arrays (local nodes x components, width).
    """

    name: str

    def __init__(
        self, grid: Grid, varying: Mapping[Symbol, Varies], solver_parameters: Mapping[str, Any], block: Block
    ) -> None:
        self.grid, self.varying, self.solver_parameters = grid, varying, solver_parameters
        self.block, self.width, self.watchers = block, block.width, Watchers(varying)
        # That of the next step, for `Feed`.
        self.data: Data = {}
        # Whether the step's size or the user's inputs have been changing every few steps.
        self.changes_often = False

    @abc.abstractmethod
    def write(self, variable: Var, values: np.ndarray | float) -> None:
        """A Constant that all paths share, such as the time, takes one number."""

    @abc.abstractmethod
    def read(self, variable: Var, out: np.ndarray | None = None) -> np.ndarray: ...

    @abc.abstractmethod
    def bind(self, op: Op) -> Any:
        """Do all set-up, and return the call that does the work on the variables' present values."""

    @abc.abstractmethod
    def solver(self, system: ImplicitSystem, floating: Collection[int] = ()) -> Solver:
        """The `floating` components get mean zero, at the cost of a constant in their equations.

        If the engine has no direct way to do that, this or the solver raises `NotUniformError`.
        """

    def change_detector(self, symbols: Collection[Symbol]) -> Callable[[], bool]:
        """The call says whether any may have changed since the call before."""
        return lambda: True
