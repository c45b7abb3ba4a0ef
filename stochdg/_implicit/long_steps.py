"""Implicit solves that stay right however long the step is.

Once k times the diffusion's largest eigenvalue is large, the assembled matrix M - k K has lost part of M
to rounding, and with it the mass of each region. The residual has not: its fluxes are worked out once
for each facet and so cancel. It is used to put the solution right.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from .._base import native
from .._base.errors import Failed
from .._base.native import Call
from .._base.routes import summing
from .._base.types import Expression, Field, Form
from .._compiler.block import Block
from .._compiler.numeric import Sampler
from .._engines.base import Engine, Solver
from .._engines.gmres import PathwiseAlgebra, PathwiseGmres
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._mesh import internals
from .._mesh.quadrature import cell_rule
from .._program.ops import Assemble, ImplicitSystem, Native, Reduce, ShareGhosts
from .._program.reductions import Reduction
from .._program.variables import Load
from .._ufl import algebra
from .._ufl.inputs import depends_on, symbols_in

# The values of k times that eigenvalue from which the mass is restored, and from which the whole solution is refined.
_RESTORED_FROM, _REFINED_FROM = 3e3, 1e6
# This share of the eigenvalue is added to each cell's mass, which keeps the rounded matrix regular.
_SHIFT = 2e-15
_MOST_ROUNDS = 30


class CarefulSolver(Solver):
    """Of the components' system. `further` is the first one's, beyond diffusion; None for a linearised system."""

    def __init__(
        self, ldg: LDG, engine: Engine, system: ImplicitSystem, components: Sequence[Component], further: Form | None
    ) -> None:
        self._solver, self._engine, self._system = engine.solver(system), engine, system
        first, stiffness = components[0], [one.stiffness for one in components]
        is_plain = not system.is_algebraic and not any(one.storage for one in components)
        self._eigenvalue = _largest_eigenvalue(ldg, engine, sum(stiffness) if is_plain else ufl.zero())
        self._is_closed = len(components) == 1 and all(part.diffusive_flux is not None for part in first.boundary)
        # Dispersion that varies in space is no divergence.
        self._is_closed &= not algebra.varies_in_space(first.coefficients.dispersion) and further is not None
        self._is_refined = False
        # Most runs never need these.
        self._restorer = functools.cache(lambda: _MassRestorer(ldg, engine, first, further))
        self._refinement = functools.cache(lambda: _Refinement(ldg, engine, system, components, further is None))

    @property
    def method(self) -> str:
        return f"refined, {self._refinement().preconditioner.method}" if self._is_refined else self._solver.method

    def plan(self, load: Load) -> Call:
        largest, k = self._eigenvalue(), self._engine.read(self._system.step).item()
        # By the whole step, since the rounding errors of its stages add up.
        self._is_refined = (stiffness := largest * k) >= _REFINED_FROM
        if stiffness < _RESTORED_FROM:
            return self._solver.plan(load)
        restorer, step = self._restorer() if self._is_closed else None, self._system.weight * k
        if not self._is_refined:
            solve = self._solver.plan(load)
        else:
            is_needed = restorer is not None and restorer.rate() < 1e-13 * largest
            solve = functools.partial(self._refinement(), load, step, restorer if is_needed else None)
        return native.InTurn(solve, restorer.restoring(load, step)) if restorer else solve


def _largest_eigenvalue(ldg: LDG, engine: Engine, stiffness: Expression) -> Callable[[], float]:
    """Of diffusion, roughly, at the present state."""
    grid, centre = ldg.grid, cell_rule(ldg.grid.cell, 0)
    if algebra.is_zero(stiffness):
        return lambda: 0.0
    if depends_on(stiffness, ldg.symbols.varying):
        largest = engine.bind(Reduce(Reduction(stiffness, centre)))
        has_changed = engine.change_detector(symbols_in(stiffness))

        @functools.cache
        def latest() -> float:
            values = np.sort((values := largest())[np.isfinite(values)])
            # A path that is blowing up must not slow the others down.
            return (
                min(values[-1], 500 * (values[len(values) // 2] + values[~(len(values) // 2)])) if len(values) else 0.0
            )

        def of_the_block() -> float:
            if has_changed():
                latest.cache_clear()
            return latest()

        return of_the_block
    sampler = Sampler(grid, stiffness, centre)
    fixed = functools.cache(lambda: grid.comm.allreduce(np.nanmax(sampler.values(), initial=0), op=MPI.MAX))
    engine.watchers.add([stiffness], fixed.cache_clear)
    return fixed


class _MassRestorer:
    """Adds the constant for which the equation holds when it is tested with 1. Diffusion drops out of that."""

    def __init__(self, ldg: LDG, engine: Engine, component: Component, further: Form) -> None:
        self._engine, self._u, self._volume = engine, component.u, ldg.integration.volume
        self._owned = internals.node_counts(ldg.space)[0]
        self._weights = _assembled(engine, ldg.together([ldg.phi * ldg.dx]))[: self._owned, 0].copy()
        net = ldg.integration.finished(component.given_fluxes, further, shared_with=component.diffusion[0])
        slope = ufl.Form([])
        if depends_on(net, [self._u]):
            one = fd.Function(ldg.space).assign(1.0)
            slope = algebra.expanded(ufl.derivative(algebra.differentiable(net), self._u, one))
        # The net rate of the terms that act on the mass, and its derivative along a constant.
        self._loads = Load(ldg.space), Load(ldg.space)
        ops = [
            Assemble(load, algebra.sum_of_forms([form])) for load, form in zip(self._loads, (net, slope), strict=True)
        ]
        self._are_used = [not op.form.empty() for op in ops]
        self._update = native.InTurn(
            *map(engine.bind, [*ldg.projections_in(net), *itertools.compress(ops, self._are_used)])
        )
        self.restoring = functools.lru_cache(16)(self._restoring)

    def rate(self) -> float:
        """How fast the boundaries and the further terms act on a constant."""
        if not self._are_used[1]:
            return 0.0
        self._update()
        totals = self._engine.grid.reduce(self._engine.read(self._loads[1])[: self._owned].sum(axis=0))
        return float(np.nanmax(abs(totals), initial=0)) / self._volume

    def _restoring(self, load: Load, step: float) -> Call:
        """The call adds the c for which weights . (u + c) = sum(load) + step (sum(net) - |sum(slope)| c)."""
        comm, owned = self._engine.grid.comm, self._owned
        volume = float(comm.allreduce(self._weights.sum()))

        def balance(block: Block, u: np.ndarray, whole: np.ndarray, *rates: np.ndarray) -> Call:
            library, sums = block.library(Path(__file__).with_suffix(".c")), block.zeros(4)
            given = [rate if is_used else 0 for rate, is_used in zip(rates, self._are_used, strict=True)]
            return native.InTurn(
                native.bind(library, "sum_loads", len(u), owned, u.shape[1], whole, *given, self._weights, u, sums),
                *summing(comm, sums),
                native.bind(library, "balance", len(u), u.shape[1], sums, volume, float(step), u),
            )

        op = Native("restoring the mass", balance, [self._u], [load, *self._loads])
        return native.InTurn(self._update, self._engine.bind(op))


def _assembled(engine: Engine, form: Form) -> np.ndarray:
    engine.bind(op := Assemble(Load(form.arguments()[0].function_space()), form))()
    return engine.read(op.target)


class _Refinement:
    """Newton's method on the residual, with GMRES that the rounded matrix only preconditions."""

    def __init__(
        self, ldg: LDG, engine: Engine, system: ImplicitSystem, components: Sequence[Component], is_linearised: bool
    ) -> None:
        self._engine, self._grid, self._u = engine, ldg.grid, system.unknown
        self._owned, local = (count * len(components) for count in internals.node_counts(ldg.space))
        self._algebra = PathwiseAlgebra(ldg.grid, engine.block, self._owned, local)
        self._gmres = PathwiseGmres(self._algebra)
        tangent = system.linearised(lambda field: ldg.symbols.field(field.function_space(), "direction"))
        self._direction = tangent.unknown
        self._residual, self._tangent = self._action_of(system), self._action_of(tangent)
        self._scratch, self._share = Load(system.unknown.function_space()), engine.bind(ShareGhosts(self._u))
        self._shares = _assembled(engine, ldg.together([ldg.phi * ldg.dx] * len(components))) / ldg.integration.volume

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

    def _action_of(self, system: ImplicitSystem) -> Callable[[np.ndarray, float], np.ndarray]:
        """The call gives M x - step K(x)."""
        engine, space = self._engine, system.unknown.function_space()
        mass, operator = Assemble(Load(space), system.mass), Assemble(Load(space), system.operator)
        assemble = native.InTurn(*map(engine.bind, [ShareGhosts(system.unknown), *system.auxiliaries, mass, operator]))

        def action(x: np.ndarray, step: float) -> np.ndarray:
            engine.write(system.unknown, x)
            assemble()
            return engine.read(mass.target) - step * engine.read(operator.target)

        return action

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

    def __call__(self, load: Load, step: float, restore: _MassRestorer | None) -> Failed:
        """`restore` takes care of the mass, where GMRES would hardly see it."""
        self._leaves_mass = restore is not None
        engine, failed = self._engine, dict[int, str]()
        wanted = engine.read(load)
        if self._come_near is not None:
            engine.write(self._start, engine.read(self._u))
            failed.update(self._come_near.solve(load))
        if restore:
            restore.restoring(load, step)()
        u = engine.read(self._u)
        size, change = self._dot(u, u) ** 0.5, np.full(engine.width, np.inf)
        going = np.ones(engine.width, dtype=bool)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                error = self._preconditioned(np.where(going, self._residual(u, step) - wanted, 0), failed)
                size = np.maximum(size, self._dot(u - error, u - error) ** 0.5)
                update = self._correction(error, step, 1e-16 * size, failed)
                u -= update
                before, change = change, np.where(going, self._dot(update, update) ** 0.5, change)
                # Where the changes have stopped falling, they are the residual's own rounding.
                going &= (change > 1e-14 * size) & ((change < before / 2) | (change > 1e-9 * size))
                if not going.any():
                    break
        engine.write(self._u, u)
        self._share()
        reason = "the step is too long to be solved in double precision"
        return dict.fromkeys(np.flatnonzero(going).tolist(), reason) | failed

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
