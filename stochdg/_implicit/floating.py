"""Fields that their constraint fixes only up to a constant. They get mean zero.

Such a constraint can hold only if its data have mean zero too. A constant is taken off them to make it so.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl

from .._base import native
from .._base.errors import Failed
from .._base.native import Call, InTurn
from .._base.types import Symbol
from .._compiler.block import Block
from .._engines.base import Engine, NotUniformError, Solver
from .._ldg.discretisation import LDG
from .._program.ops import ImplicitSystem, Native, Reduce
from .._program.reductions import Reduction
from .._program.variables import Load
from .._ufl.calling import run_constant
from .continuation import is_nonlinear

_MOST_ROUNDS = 40


class Floating(NamedTuple):
    # About the operator's diagonal, over the mass.
    strength: float
    # Whether its data are known to have mean zero.
    is_balanced: bool = False
    # Whether its terms have the integral zero for any values, so that a constant in the data is all the spring's.
    is_divergence: bool = False


class MeanFreeSolver(Solver):
    """`floating` goes by places in the unknown. `is_shift_free` says that their constants act on no other component.

    A system that `is_transposed` is linear, and holds no data.
    """

    def __init__(
        self,
        ldg: LDG,
        engine: Engine,
        system: ImplicitSystem,
        floating: Mapping[int, Floating],
        *,
        is_shift_free: bool,
        is_transposed: bool = False,
    ) -> None:
        self._pin = functools.partial(
            _PinnedTranspose if is_transposed else _Pinned, ldg, engine, system, floating, is_shift_free
        )
        try:
            self._solver = engine.solver(system, list(floating))
        except NotUniformError:
            self._solver = self._pin()

    @property
    def method(self) -> str:
        return self._solver.method

    def plan(self, load: Load) -> Call:
        try:
            return self._solver.plan(load)
        except NotUniformError:
            self._solver = self._pin()
            return self._solver.plan(load)


class _Pinned(Solver):
    """A spring ties one cell's centre to a level, which keeps the matrix sparse.

    The constant in the data is chosen so that the spring is slack, and the level so that the mean is zero.
    """

    def __init__(
        self, ldg: LDG, engine: Engine, system: ImplicitSystem, floating: Mapping[int, Floating], is_shift_free: bool
    ) -> None:
        grid, integration, unknown = ldg.grid, ldg.integration, system.unknown
        self._engine, self._unknown, self._places, self._is_shift_free = engine, unknown, list(floating), is_shift_free
        parts = list(unknown) if unknown.ufl_shape else [unknown]
        self._levels, self._excess = (
            ldg.symbols.per_path(run_constant(name, len(floating))) for name in ("level", "excess")
        )
        at_centre = grid.cellwise((grid.position == grid.total // 2).astype(float))
        springs = [ufl.Form([])] * len(parts)
        self._reductions: list[list[Reduction]] = [[], [], []]
        for row, (place, (strength, *_)) in enumerate(floating.items()):
            stretch = at_centre * (parts[place] - self._levels[row])
            springs[place] = strength * stretch * ldg.phi * ldg.dx(degree=0) - self._excess[row] * ldg.phi * ldg.dx
            forms = strength * stretch * ldg.dx(degree=0), parts[place] * ldg.dx, parts[place] ** 2 * ldg.dx
            for reductions, form in zip(self._reductions, forms, strict=True):
                reductions.append(Reduction(integration.finished(1 / integration.volume * form)))
        self._has_own_gain = np.array([[not (one.is_balanced or one.is_divergence)] for one in floating.values()])
        is_simple = len(floating) == 1 and not self._has_own_gain.any()
        self._is_direct = is_simple and is_shift_free and not is_nonlinear(system)
        self._number = ldg.symbols.per_path(run_constant("measured"))
        # The force on the whole domain, for a stretch of one.
        self._stiffness = np.abs([[one.strength / grid.total] for one in floating.values()])
        self._count, self._may_be_strained = len(parts), np.array([[not one.is_balanced] for one in floating.values()])
        self._solver = engine.solver(dataclasses.replace(system, operator=system.operator + ldg.together(springs)))

    @property
    def method(self) -> str:
        return self._solver.method

    @functools.cached_property
    def _measures(self) -> list[list[Callable[[], np.ndarray]]]:
        """Of each floating component: the spring's force, the mean and the mean square."""
        return [[self._engine.bind(Reduce(one)) for one in some] for some in self._reductions]

    def plan(self, load: Load) -> Call:
        if not self._is_direct:
            return super().plan(load)
        (clear, slacken, centre), solve = self._direct_calls, self._solver.plan(load)
        return InTurn(*[clear, solve, slacken] * self._may_be_strained.item(), solve, centre)

    @functools.cached_property
    def _direct_calls(self) -> list[Call]:
        """For one component of a linear system. The first solve's force is the constant that the second one needs."""

        def subtracting(target: Symbol, place: int = 0, count: int = 1, *, clears: bool = False) -> Call:
            def bind(block: Block, x: np.ndarray, number: np.ndarray) -> Call:
                library = block.library(Path(__file__).with_suffix(".c"))
                return native.bind(library, "subtract", *x.shape[:2], place, count, 0 if clears else number, x)

            return self._engine.bind(Native("keeping the mean zero", bind, [target], [self._number]))

        force, mean = (self._engine.bind(Reduce(some[0], self._number)) for some in self._reductions[:2])
        centre = subtracting(self._unknown, self._places[0], self._count)
        return [subtracting(self._excess, clears=True), InTurn(force, subtracting(self._excess)), InTurn(mean, centre)]

    def solve(self, load: Load) -> Failed:
        if self._is_direct:
            return super().solve(load)
        engine = self._engine
        levels, excess = np.zeros((2, len(self._places), engine.width))
        stretch = np.full_like(levels, np.inf)
        change, force, gain = np.zeros_like(levels), np.zeros_like(levels), np.ones_like(levels)
        for count in range(_MOST_ROUNDS):
            engine.write(self._levels, levels)
            engine.write(self._excess, excess)
            failed = self._solver.solve(load)
            old_force = force
            force, mean, square = (np.array([measure() for measure in some]) for some in self._measures)
            with np.errstate(all="ignore"):
                # For a divergence, the spring's force is the excess. Otherwise the first change shows their ratio.
                is_learning = self._has_own_gain & (count == 1) & (change != 0) & (force != old_force)
                gain = np.where(is_learning, change / (force - old_force), gain)
                # So a stretch that does not fall is rounding.
                before, stretch = stretch, abs(force) / self._stiffness
                is_falling = (stretch < before / 2) | is_learning
                is_strained = (stretch > 1e-11 * np.sqrt(square)) & is_falling & self._may_be_strained
                is_shifted = (abs(mean) > 1e-11 * np.sqrt(square)) & (not self._is_shift_free)
            if not (is_off := (is_strained | is_shifted).any(axis=0)).any():
                break
            step = np.where(is_off, -gain * force, 0)
            excess, change = excess + step, np.where(is_strained, step, 0)
            levels = levels - np.where(is_shifted & ~is_strained, mean, 0)
        else:
            failed = dict.fromkeys(np.flatnonzero(is_off).tolist(), "no solution of mean zero was found") | dict(failed)
        values = engine.read(self._unknown)
        values.reshape(-1, self._count, engine.width)[:, self._places] -= mean
        engine.write(self._unknown, values)
        return failed


class _PinnedTranspose(_Pinned):
    """A constant need not leave its terms alone. But it is linear, so a solve for each level and excess finds them."""

    def plan(self, load: Load) -> Call:
        return functools.partial(self.solve, load)

    def solve(self, load: Load) -> Failed:
        engine, count, failed = self._engine, len(self._places), dict[int, str]()
        solutions, misses = [], []
        for setting in np.eye(2 * count + 1)[:, 1:]:
            for symbol, values in zip((self._levels, self._excess), np.split(setting, 2), strict=True):
                engine.write(symbol, values[:, None].repeat(engine.width, axis=1))
            failed |= self._solver.solve(self._nothing if setting.any() else load)
            solutions.append(engine.read(self._unknown))
            misses.append([measure() for some in self._measures[:2] for measure in some])
        first, responses = np.split(np.nan_to_num(misses).T, [1], axis=2)
        factors = -(np.linalg.pinv(responses, rcond=0) @ first)[:, :, 0].T
        engine.write(self._unknown, solutions[0] + (np.array(solutions[1:]) * factors[:, None]).sum(axis=0))
        return failed

    @functools.cached_property
    def _nothing(self) -> Load:
        return Load(self._unknown.function_space())
