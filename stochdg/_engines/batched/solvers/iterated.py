"""Implicit systems that are nonlinear, or whose matrix depends on the path or the time."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import sparse

from ...._base.errors import Failed
from ...._base.native import Call, InTurn
from ...._program.variables import Load
from ...base import BLOW_UP, Solver
from ..condensation import Condensed
from .anderson import Anderson
from .newton import NewtonSolver
from .preconditioner import Preconditioner

# The rounds that a common preconditioner gets, and incomplete factors; and those that fresh complete ones need.
_PATIENCE, _LONG_PATIENCE, _USUAL = 24, 150, 6
_ATTEMPTS = 3
# Reliable factors are used blindly once this many solves have shown that the probing misses no entry.
_CHECKS = 2


class IteratedSolver(Solver):
    """A linear system is solved directly if its factors are cheap or last. All else is iterated with a preconditioner
    that is renewed when that pays. Newton's method takes the paths on which the iteration stalls."""

    def __init__(
        self, operator: Condensed, mass: sparse.csr_array, preconditioner: Preconditioner, newton: NewtonSolver
    ) -> None:
        self._operator, self._preconditioner, self._newton = operator, preconditioner, newton
        self._anderson, self._u = Anderson(operator, mass, preconditioner), operator.unknown
        context, self._start = operator.context, self._u.copy()
        self._step_size = context.vector(operator.system.step)
        self._is_linear = operator.is_affine
        self._has_changed = context.change_detector(preconditioner.tangent.coefficients)
        if self._is_linear:
            _ = operator.at_zero  # compiled now, so that a form that cannot be is known before the run
        # Whether the factors are those of the present matrix, and how many solves with such have been checked.
        self._is_exact, self._checked = False, 0
        # The solves since the preconditioner was renewed, and their cost with that.
        self._solves, self._spent, self._is_stale = 0, 0.0, False
        self._needed_newton = False
        self._adding_data = functools.lru_cache(16)(lambda load, step: operator.adding_data(context.vector(load), step))

    @property
    def method(self) -> str:
        if self._needed_newton:
            return self._newton.method
        name = self._preconditioner.method
        return name if self._is_exact or not name else f"anderson, {name}"

    def plan(self, load: Load) -> Call:
        step, preconditioner = self._operator.system.weight * self._step_size.item(), self._preconditioner
        if self._is_linear and (self._has_changed() or step != preconditioner.step):
            self._is_exact = False
            self._is_stale |= preconditioner.follows_the_path and step == preconditioner.step
            self._is_stale |= preconditioner.is_own and (
                preconditioner.lasts or preconditioner.renewal_cost < self._direct_saving
            )
        self._is_stale |= not (preconditioner.fits(step) and preconditioner.has_units(step))
        if self._is_trusted and preconditioner.lasts and not self._is_stale:
            return self._direct(load, step)[1]
        return functools.partial(self._solve, load, step)

    def _solve(self, variable: Load, step: float) -> Failed:
        load = self._operator.context.vector(variable)
        if self._is_stale:
            self._renew(load, step)
        if self._is_trusted:
            self._direct(variable, step)[1]()
            return {}
        self._start[...] = self._u
        whole = None
        if self._is_exact:
            whole, solve_directly = self._direct(variable, step)
            solve_directly()
        self._anderson.begin(load, step, whole)
        self._account(self._anderson.run(self._patience))
        self._checked += self._is_exact and self._checked < _CHECKS and self._anderson.began_near
        return {} if self._anderson.is_all_done else self._finish(load, step)

    @property
    def _is_trusted(self) -> bool:
        return self._is_exact and self._preconditioner.is_reliable and self._checked >= _CHECKS

    @property
    def _direct_saving(self) -> float:
        return (_USUAL if self._preconditioner.is_reliable else _USUAL - 2) * self._round_cost

    @property
    def _round_cost(self) -> float:
        return 1.5 + self._preconditioner.cost

    @property
    def _patience(self) -> int:
        if not self._preconditioner.is_own:
            return _PATIENCE
        if not self._preconditioner.is_complete:
            return _LONG_PATIENCE
        return min(2 * _USUAL + math.ceil(self._preconditioner.renewal_cost / self._round_cost), _PATIENCE)

    def _account(self, rounds: int) -> None:
        """The mean cost is least if a preconditioner is renewed once a solve has cost more than the mean."""
        cost = rounds * self._round_cost
        self._solves, self._spent = self._solves + 1, self._spent + cost
        self._is_stale = cost * self._solves > self._spent and not self._is_exact

    def _renew(self, load: np.ndarray, step: float) -> None:
        preconditioner, usable = self._preconditioner, np.ones(self._u.shape[::2], dtype=bool)
        if not self._is_linear:
            self._operator()
        if not (preconditioner.will_be_own and preconditioner.has_units(step)):
            sizes = self._operator.rows.grid.reduce(abs(load).sum(axis=1) + abs(self._u).sum(axis=1))
            usable = sizes < BLOW_UP if (sizes < BLOW_UP).any() else usable
        preconditioner.renew(step, usable)
        if not (preconditioner.is_own and preconditioner.has_units(step)):
            preconditioner.choose_units(step, usable)
        self._is_exact = self._is_linear and preconditioner.is_complete
        self._solves, self._spent, self._is_stale = 0, preconditioner.renewal_cost, False

    def _direct(self, load: Load, step: float) -> tuple[np.ndarray, Call]:
        """The right-hand side, and the call that sets it and solves."""
        whole, add_data = self._adding_data(load, step)
        return whole, InTurn(add_data, self._preconditioner.solving(whole, self._u))

    def _finish(self, load: np.ndarray, step: float) -> Failed:
        anderson, preconditioner = self._anderson, self._preconditioner
        for attempt in range(_ATTEMPTS):
            if not anderson.unfinished.any() or self._is_exact:
                break
            preconditioner.prefers_own, preconditioner.may_average = True, False
            if attempt and not preconditioner.will_be_own:
                break
            self._go_back(anderson.worse)
            self._renew(load, step)
            self._account(anderson.run(self._patience))
        np.copyto(self._u, np.nan, where=anderson.lost[:, None, :])
        if not (unfinished := anderson.unfinished).any():
            return {}
        self._go_back(unfinished)
        self._needed_newton, failed = True, self._newton.solve_paths(load, unfinished)
        self._is_exact &= preconditioner.is_own and not failed
        return failed

    def _go_back(self, paths: np.ndarray) -> None:
        np.copyto(self._u, self._start, where=paths[:, None, :])
