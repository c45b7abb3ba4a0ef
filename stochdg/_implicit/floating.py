"""Fields that their constraint fixes only up to a constant. They get mean zero.

Such a constraint can hold only if its data have mean zero too. A constant is taken off them to make it so.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import ufl

from .._base.errors import Failed
from .._engines.base import Engine, NotUniformError, Solver
from .._ldg.discretisation import LDG
from .._program.ops import ImplicitSystem, Reduce
from .._program.reductions import Reduction
from .._program.variables import Load
from .._ufl.calling import run_constant

_MOST_ROUNDS = 40


class Floating(NamedTuple):
    # About the operator's diagonal, over the mass.
    strength: float
    # Whether its data are known to have mean zero.
    is_balanced: bool = False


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

    def solve(self, load: Load) -> Failed:
        try:
            return self._solver.solve(load)
        except NotUniformError:
            self._solver = self._pin()
            return self._solver.solve(load)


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
        self._measures: list[list[Callable[[], np.ndarray]]] = [[], [], []]
        for row, (place, (strength, _)) in enumerate(floating.items()):
            stretch = at_centre * (parts[place] - self._levels[row])
            springs[place] = strength * stretch * ldg.phi * ldg.dx(degree=0) - self._excess[row] * ldg.phi * ldg.dx
            forms = strength * stretch * ldg.dx(degree=0), parts[place] * ldg.dx, parts[place] ** 2 * ldg.dx
            for measures, form in zip(self._measures, forms, strict=True):
                measures.append(engine.bind(Reduce(Reduction(integration.finished(1 / integration.volume * form)))))
        # The force on the whole domain, for a stretch of one.
        self._stiffness = np.abs([[one.strength / grid.total] for one in floating.values()])
        self._count, self._may_be_strained = len(parts), np.array([[not one.is_balanced] for one in floating.values()])
        self._solver = engine.solver(dataclasses.replace(system, operator=system.operator + ldg.together(springs)))

    @property
    def method(self) -> str:
        return self._solver.method

    def solve(self, load: Load) -> Failed:
        engine = self._engine
        levels, excess = np.zeros((2, len(self._places), engine.width))
        stretch = np.full_like(levels, np.inf)
        for _ in range(_MOST_ROUNDS):
            engine.write(self._levels, levels)
            engine.write(self._excess, excess)
            failed = self._solver.solve(load)
            force, mean, square = (np.array([measure() for measure in some]) for some in self._measures)
            with np.errstate(all="ignore"):
                # The spring's force is exact for the next round, so a stretch that does not fall is rounding.
                before, stretch = stretch, abs(force) / self._stiffness
                is_strained = (stretch > 1e-11 * np.sqrt(square)) & (stretch < before / 2) & self._may_be_strained
                is_shifted = (abs(mean) > 1e-11 * np.sqrt(square)) & (not self._is_shift_free)
            if not (is_off := (is_strained | is_shifted).any(axis=0)).any():
                break
            excess = excess - np.where(is_off, force, 0)
            levels = levels - np.where(is_shifted & ~is_strained, mean, 0)
        else:
            failed = dict.fromkeys(np.flatnonzero(is_off).tolist(), "no solution of mean zero was found") | dict(failed)
        values = engine.read(self._unknown)
        values.reshape(-1, self._count, engine.width)[:, self._places] -= mean
        engine.write(self._unknown, values)
        return failed


class _PinnedTranspose(_Pinned):
    """A constant need not leave its terms alone. But it is linear, so a solve for each level and excess finds them."""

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
