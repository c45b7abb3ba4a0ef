"""Pseudo-transient continuation, for the nonlinear solves on which Newton's method fails from its first guess.

The term -rate (u - anchor) makes the system one implicit step in a made-up time, from the anchor. A high rate keeps the
solution so near that Newton's method finds it. Each success becomes the next anchor, with a lower rate, until the
system can be solved with none. See Kelley and Keyes, "Convergence analysis of pseudo-transient continuation".
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._base.errors import Failed
from .._engines.base import BLOW_UP, Engine, Solver
from .._ldg.discretisation import LDG
from .._mesh import internals
from .._program.ops import ImplicitSystem, Project
from .._program.variables import Load
from .._ufl.calling import run_constant
from .._ufl.inputs import depends_on

_MOST_ROUNDS = 150
# The factors on the rate after a success and after a failure; and the successes between two tries with no rate.
_EASING, _STIFFENING, _PATIENCE = 0.2, 4.0, 4
# A path is given up if it needs this many times the rate of the operator's own diagonal.
_HIGHEST_RATE = 1e6


def is_nonlinear(system: ImplicitSystem) -> bool:
    tangent = system.linearised(lambda field: fd.Function(field.function_space()))
    return any(depends_on(form, system.fields) for form in tangent.forms)


class ContinuedSolver(Solver):
    """`solver` is tried first. `solver_of` makes one for the system with the further term."""

    def __init__(
        self,
        ldg: LDG,
        engine: Engine,
        system: ImplicitSystem,
        solver: Solver,
        solver_of: Callable[[ImplicitSystem], Solver],
    ) -> None:
        self._solver, self._engine, self._unknown = solver, engine, system.unknown
        # Most runs never need it.
        self._continuation = functools.cache(lambda: _Continuation(ldg, engine, system, solver, solver_of))

    @property
    def method(self) -> str:
        return self._solver.method

    def solve(self, load: Load) -> Failed:
        engine = self._engine
        guess = engine.read(self._unknown)
        if not (failed := self._solver.solve(load)):
            return failed
        is_lost = engine.grid.reduce((~(abs(guess) < BLOW_UP)).sum(axis=0)) > 0
        is_open = np.isin(np.arange(engine.width), list(failed)) & ~is_lost
        if not is_open.any():
            return failed
        values = np.where(is_open, guess, engine.read(self._unknown))
        with np.errstate(all="ignore"):
            is_solved = self._continuation().run(load, values, is_open)
        engine.write(self._unknown, np.where(is_open & ~is_solved, np.nan, values))
        note = ", and so did its continuation in a pseudo-time"
        return {place: why + note * bool(is_open[place]) for place, why in failed.items() if not is_solved[place]}


class _Continuation:
    def __init__(
        self,
        ldg: LDG,
        engine: Engine,
        system: ImplicitSystem,
        solver: Solver,
        solver_of: Callable[[ImplicitSystem], Solver],
    ) -> None:
        unknown, space, symbols = system.unknown, system.unknown.function_space(), ldg.symbols
        self._engine, self._unknown, self._count = engine, unknown, space.block_size
        self._anchor, self._residual = symbols.field(space, "anchor"), symbols.field(space, "residual")
        self._rates = symbols.per_path(run_constant("rates", self._count))
        parts = list(unknown - self._anchor) if unknown.ufl_shape else [unknown - self._anchor]
        pull = ldg.together([-self._rates[place] * part * ldg.phi * ldg.dx for place, part in enumerate(parts)])
        self._plain, self._pulled = solver, solver_of(dataclasses.replace(system, operator=system.operator + pull))
        residual = Project(
            self._residual, ldg.integration.mass(self._residual, fd.TestFunction(space)), system.operator
        )
        self._evaluate = [engine.bind(op) for op in [*system.auxiliaries, residual]]
        self._owned = internals.node_counts(space)[0]
        # The same on any partition.
        self._rough = (1e4 * np.sin(ldg.grid.canonical_numbers(ldg.space) + 1.0) % 1 - 0.5)[:, None, None]

    def _residual_at(self, values: np.ndarray) -> np.ndarray:
        self._engine.write(self._unknown, values.reshape(-1, self._engine.width))
        for call in self._evaluate:
            call()
        return self._engine.read(self._residual).reshape(values.shape)[: self._owned]

    def _diagonal(self, values: np.ndarray) -> np.ndarray:
        """About that of minus the operator, over the mass, for each component and path. It has the right sign."""
        grid, values = self._engine.grid, values.reshape(-1, self._count, self._engine.width)
        sizes = grid.reduce(np.nan_to_num(abs(values)).max(axis=0, initial=0), MPI.MAX)
        shake = self._rough * np.where(sizes > 0, sizes / 100, 1.0)
        still, own, found = self._residual_at(values), shake[: self._owned], []
        for place, only in enumerate(np.eye(self._count)):
            change = self._residual_at(values + only[:, None] * shake) - still
            sums = grid.reduce(np.array([(change * own).sum(axis=0), (own**2).sum(axis=0)]))[:, place]
            found.append(-sums[0] / sums[1])
        return np.nan_to_num(found, posinf=0, neginf=0)

    def run(self, load: Load, values: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Moves the values of the open paths in place, and says which have been solved."""
        engine, diagonal, is_open = self._engine, self._diagonal(values), is_open.copy()
        rates, successes = np.full(engine.width, 0.01), np.zeros(engine.width, dtype=int)
        is_solved = np.zeros_like(is_open)
        for _ in range(_MOST_ROUNDS):
            is_last = successes == _PATIENCE
            engine.write(self._rates, diagonal * rates)
            engine.write(self._anchor, values)
            is_good = self._attempt(self._plain, load, values, is_open & is_last)
            is_good |= self._attempt(self._pulled, load, values, is_open & ~is_last)
            is_solved |= is_good & is_last
            rates *= np.where(is_last, 1, np.where(is_good, _EASING, _STIFFENING))
            successes = np.where(is_good, successes + 1, 0)
            if not (is_open := is_open & ~is_solved & (rates < _HIGHEST_RATE)).any():
                break
        return is_solved

    def _attempt(self, solver: Solver, load: Load, values: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """The paths that succeed, whose values are moved. A solver passes over those that are NaN."""
        engine = self._engine
        if not is_wanted.any():
            return is_wanted.copy()
        engine.write(self._unknown, np.where(is_wanted, values, np.nan))
        has_failed, new = np.isin(np.arange(engine.width), list(solver.solve(load))), engine.read(self._unknown)
        is_good = is_wanted & ~has_failed & (engine.grid.reduce((~(abs(new) < BLOW_UP)).sum(axis=0)) == 0)
        values[:, is_good] = new[:, is_good]
        return is_good
