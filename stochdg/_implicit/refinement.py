"""Correct a very long step's solution by its residual, whose fluxes cancel exactly."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import native
from .._base.errors import Failed
from .._base.native import Call
from .._base.routes import summing
from .._base.types import Expression, Field
from .._compiler.block import Block
from .._engines.base import Engine, Solver
from .._engines.gmres import PathwiseAlgebra, PathwiseGmres
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._mesh import internals
from .._program.ops import Assemble, ImplicitSystem, Native, ShareGhosts
from .._program.variables import Load
from .._ufl import algebra
from .._ufl.inputs import depends_on
from .mass_restoring import LONG_STEPS, MassRestorer, assembled

# This share of the eigenvalue is added to each cell's mass, which keeps the rounded matrix regular.
_SHIFT = 2e-15
_MOST_ROUNDS = 30
# While the shift is at most this share of the mass, a plain correction leaves only a few times that share of the error.
_SMALL_SHIFT, _MOST_PLAIN_ROUNDS = 1e-3, 8


class _Action:
    """The call gives M x - step K(x). `assemble` sets the two `loads` for the present unknown."""

    def __init__(self, engine: Engine, system: ImplicitSystem) -> None:
        self._engine, self._unknown = engine, system.unknown
        self.loads = [Load(system.unknown.function_space()) for _ in range(2)]
        ops = (
            ShareGhosts(system.unknown),
            *system.auxiliaries,
            *map(Assemble, self.loads, (system.mass, system.operator)),
        )
        self.assemble = native.InTurn(*map(engine.bind, ops))

    def __call__(self, x: np.ndarray, step: float) -> np.ndarray:
        self._engine.write(self._unknown, x)
        self.assemble()
        mass, operator = map(self._engine.read, self.loads)
        return mass - step * operator


class Refinement:
    """Newton's method on the residual. Where the rounded matrix is too far off, it only preconditions GMRES."""

    def __init__(
        self, ldg: LDG, engine: Engine, system: ImplicitSystem, components: Sequence[Component], is_linearised: bool
    ) -> None:
        self._engine, self._grid, self._u = engine, ldg.grid, system.unknown
        self._owned, local = (count * len(components) for count in internals.node_counts(ldg.space))
        self._algebra = PathwiseAlgebra(ldg.grid, engine.block, self._owned, local)
        self._gmres = PathwiseGmres(self._algebra)
        tangent = system.linearised(lambda field: ldg.symbols.field(field.function_space(), "direction"))
        self._direction = tangent.unknown
        self._residual, self._tangent = _Action(engine, system), _Action(engine, tangent)
        self._is_going, self._sums = engine.block.zeros(1), engine.block.zeros(2)
        self._plain_round = functools.lru_cache(16)(self._new_plain_round)
        self._scratch, self._share = Load(system.unknown.function_space()), engine.bind(ShareGhosts(self._u))
        self._shares = assembled(engine, ldg.together([ldg.phi * ldg.dx] * len(components))) / ldg.integration.volume

        def parts(field: Field) -> list[Expression]:
            return list(field) if field.ufl_shape else [field]

        def shifted(plain: ImplicitSystem, change: Expression, state: Field) -> Solver:
            at = {} if is_linearised else {one.u: part for one, part in zip(components, parts(state), strict=True)}
            dx = ldg.dx(degree=2 * ldg.options.degree)
            shifts = [
                -_SHIFT * algebra.replaced(one.stiffness, at) * part * ldg.phi * dx
                for one, part in zip(components, parts(change), strict=True)
            ]
            return engine.solver(dataclasses.replace(plain, operator=plain.operator + ldg.together(shifts)))

        self.preconditioner = shifted(tangent, tangent.unknown, system.unknown)
        self._start = self._come_near = None
        if any(depends_on(form, system.fields) for form in tangent.forms):
            self._start = ldg.symbols.field(system.unknown.function_space(), "start")
            self._come_near = shifted(system, system.unknown - self._start, self._start)

    def _new_plain_round(self, load: Load, step: float, leaves_mass: bool) -> tuple[Call, Call]:
        """The calls before the preconditioner and after it. `_sums` gets the squares of the change and of u."""
        comm, shares = self._grid.comm, self._shares[:, 0].copy() if leaves_mass else 0

        def call(block: Block, name: str, vector: np.ndarray, *others: Any) -> Call:
            library = block.library(LONG_STEPS)
            return native.bind(library, name, len(vector), self._owned, vector.shape[1], vector, *others)

        def without_mass(block: Block, vector: np.ndarray, weights: Any, direction: Any) -> list[Call]:
            total = block.zeros(1)
            measure, remove = (
                call(block, "weigh", vector, weights, total),
                call(block, "take_off", vector, direction, total),
            )
            return [measure, *summing(comm, total), remove] if leaves_mass else []

        def before(block: Block, residual: np.ndarray, change: np.ndarray, *loads: np.ndarray) -> Call:
            find = call(block, "find_residual", residual, *loads, float(step), change)
            return native.InTurn(find, *without_mass(block, residual, 0, shares))

        def after(block: Block, u: np.ndarray, change: np.ndarray) -> Call:
            correct = call(block, "correct", u, change, self._is_going, self._sums)
            return native.InTurn(*without_mass(block, change, shares, 0), correct, *summing(comm, self._sums))

        bind, loads = self._engine.bind, [*self._residual.loads, load]
        first = bind(Native("the residual", before, [self._scratch, self._direction], loads))
        return native.InTurn(self._residual.assemble, first), bind(
            Native("a correction", after, [self._u, self._direction])
        )

    def _by_plain_rounds(self, load: Load, step: float, rate: float, failed: dict[int, str]) -> np.ndarray:
        """Each leaves about this `rate` of the error. Returns the paths that need more."""
        before, after = self._plain_round(load, step, self._leaves_mass)
        self._is_going.fill(1.0)
        going, last = np.ones(self._engine.width, dtype=bool), np.zeros(self._engine.width)
        for _ in range(_MOST_PLAIN_ROUNDS):
            before()
            failed.update(self.preconditioner.solve(self._scratch))
            after()
            change, size = np.sqrt(self._sums).swapaxes(0, 1).reshape(2, -1)
            going &= (change > 1e-14 * size) & (change * np.maximum(rate, change / last) > 1e-15 * size)
            if not going.any():
                break
            self._is_going[...], last = going.reshape(self._is_going.shape), change
        return going

    def _preconditioned(self, load: np.ndarray, failed: dict[int, str]) -> np.ndarray:
        engine = self._engine
        if self._leaves_mass:
            load = load - self._shares * self._dot(np.ones_like(load), load)
        engine.write(self._scratch, load)
        engine.write(self._direction, np.zeros_like(load))
        failed.update(self.preconditioner.solve(self._scratch))
        x = engine.read(self._direction)
        return x - self._dot(self._shares, x) if self._leaves_mass else x

    def _dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._grid.reduce(np.einsum("ip,ip->p", x[: self._owned], y[: self._owned]))

    def __call__(self, load: Load, step: float, stiffness: float, restore: MassRestorer | None) -> Failed:
        """`restore` takes care of the mass, where GMRES would hardly see it."""
        self._leaves_mass = restore is not None
        engine, failed, going = self._engine, dict[int, str](), np.ones(self._engine.width, dtype=bool)
        if self._come_near is not None:
            engine.write(self._start, engine.read(self._u))
            failed.update(self._come_near.solve(load))
        if restore:
            restore.restoring(load, step)()
        with np.errstate(all="ignore"):
            if _SHIFT * stiffness <= _SMALL_SHIFT:
                going = self._by_plain_rounds(load, step, 4 * _SHIFT * stiffness, failed)
            if going.any():
                going = self._by_gmres(load, step, going, failed)
        self._share()
        reason = "the step is too long to be solved in double precision"
        return dict.fromkeys(np.flatnonzero(going).tolist(), reason) | failed

    def _by_gmres(self, load: Load, step: float, going: np.ndarray, failed: dict[int, str]) -> np.ndarray:
        """Returns the paths on which it has failed."""
        wanted, u = self._engine.read(load), self._engine.read(self._u)
        size, change = self._dot(u, u) ** 0.5, np.full(len(going), np.inf)
        for _ in range(_MOST_ROUNDS):
            error = self._preconditioned(np.where(going, self._residual(u, step) - wanted, 0), failed)
            size = np.maximum(size, self._dot(u - error, u - error) ** 0.5)
            update = self._correction(error, step, 1e-16 * size, failed)
            u -= update
            before, change = change, np.where(going, self._dot(update, update) ** 0.5, change)
            # Where the changes have stopped falling, they are the residual's own rounding.
            going = going & (change > 1e-14 * size) & ((change < before / 2) | (change > 1e-9 * size))
            if not going.any():
                break
        self._engine.write(self._u, u)
        return going

    def _correction(self, error: np.ndarray, step: float, floor: np.ndarray, failed: dict[int, str]) -> np.ndarray:
        """GMRES, preconditioned from the left, since only then is the residual as small as the error."""
        block, b = self._engine.block, self._algebra.zeros()

        def apply(vector: np.ndarray, direction: np.ndarray, product: np.ndarray) -> None:
            direction[...] = vector
            block.write(self._preconditioned(self._tangent(block.as_columns(vector), step), failed), product)

        block.write(error, b)
        (x := self._algebra.zeros())[...] = b
        length = self._algebra.norm(b)
        self._gmres.solve(apply, b, x, 1e-8 * length, length > floor.reshape(length.shape))
        return block.as_columns(x)
