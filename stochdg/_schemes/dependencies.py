"""What must follow the fields: gradients, reductions, the old values behind s.explicit, and the constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base import loops, native
from .._engines.base import Engine, Failed, Slot
from .._implicit.solvers import ImplicitSolvers
from .._ldg.discretisation import LDG
from .._program.systems import Projection
from .._ufl.inputs import depends_on, symbols_in

_MOST_ROUNDS = 200


def gradient_update(ldg: LDG, engine: Engine, *expressions: Any) -> Callable[[], None]:
    """The call that sets the gradients that the expressions need."""
    return native.InTurn(*map(engine.projector, ldg.gradients_in(*expressions)))


def reduction_updates(ldg: LDG, engine: Engine, *expressions: Any) -> list[Callable[[], Any]]:
    """The calls that set each s.integral, s.at and s.max that the expressions need, through their gradients too."""
    gradients = [projection.form for projection in ldg.gradients_in(*expressions)]
    calls: list[Callable[[], Any]] = []
    made: list[Projection] = []
    for symbol, reduction in ldg.reductions_in(*expressions, *gradients).items():
        needed = [one for one in ldg.gradients_in(reduction.operand) if not any(one is other for other in made)]
        calls += [*map(engine.projector, needed), engine.storer(symbol, reduction)]
        made += needed
    return calls


def all_updates(ldg: LDG, engine: Engine, *expressions: Any) -> Callable[[], None]:
    """The call that brings up to date all that the expressions hold."""
    return native.InTurn(*reduction_updates(ldg, engine, *expressions), gradient_update(ldg, engine, *expressions))


class Upkeep:
    def __init__(self, ldg: LDG, engine: Engine, solvers: ImplicitSolvers) -> None:
        self._ldg, self._engine, self._solvers, symbols = ldg, engine, solvers, ldg.symbols
        implicit = {symbol for terms in solvers.subsystems.terms.values() for symbol in terms.symbols}
        lagged = {symbol: old for symbol, old in symbols.old.items() if old in implicit}
        reductions = ldg.reductions_in(*ldg.stated_reductions)
        self._calls = reduction_updates(ldg, engine, *reductions)
        self._calls += [gradient_update(ldg, engine, *lagged)] if lagged else []
        self._calls += [engine.mover(Slot(symbol), Slot(old)) for symbol, old in lagged.items()]
        held = [symbol for one in ldg.constraints for symbol in solvers.subsystems.terms[one].symbols]
        behind = [symbol for symbol, old in lagged.items() if old in held] + symbols_in(
            *(one.operand for one in ldg.reductions_in(*held).values())
        )
        # Then the constraints hold their own earlier values, which at the start are only a guess.
        self._is_circular = any(depends_on(symbol, [one.u, one.v]) for symbol in behind for one in ldg.constraints)
        late, solved = {*lagged.values(), *reductions}, solvers.subsystems.terms
        self.do_constraints_lag = not late.isdisjoint(held)
        late |= {one.u for one in ldg.constraints if self.do_constraints_lag}
        # Whether a solve for the evolving fields holds anything from before it.
        self.do_solves_lag = any(not late.isdisjoint(solved[one].symbols) for one in ldg.evolving)
        self._bounded = [
            (
                one,
                [
                    gradient_update(ldg, engine, *(p.form for p in one.projections)),
                    *map(engine.projector, one.projections),
                ],
            )
            for one in ldg.bounded.values()
        ]

    def before_noise(self, duration: float) -> None:
        """After the increments over this time have been set."""
        engine = self._engine
        for noise, updates in self._bounded:
            for update in updates:
                update()
            projected = [engine.read(projection.target) for projection in noise.projections]
            engine.write(noise.kick, noise.kicked(engine.read(noise.component.u), projected, duration))

    def before_step(self) -> None:
        for call in self._calls:
            call()

    def repetition(self) -> Any:
        """Of what comes before a step and its noise."""
        if self._bounded:
            raise loops.NeedsPythonError
        return self._calls

    def after_limiting(self) -> Failed:
        return self._solvers.of_constraints()

    def solve_constraints(self) -> Failed:
        """Solve the constraints with no step behind them, so that s.explicit is s."""
        if not self._ldg.constraints:
            return {}
        engine, reduce, failed = self._engine, self._ldg.grid.reduce, dict[int, str]()
        for _ in range(_MOST_ROUNDS):
            before = [engine.read(one.u) for one in self._ldg.constraints]
            self.before_step()
            failed = {**self._solvers.of_constraints(), **failed}
            if not self._is_circular:
                return failed
            after = np.array([engine.read(one.u) for one in self._ldg.constraints])
            change, size = (
                reduce(np.nan_to_num(abs(x)).max(axis=1, initial=0), MPI.MAX) for x in (after - before, after)
            )
            if not (is_moving := (change > 1e-12 * size).any(axis=0)).any():
                return failed
        reason = "the constraints, iterated on their own s.explicit and s.integral, do not settle"
        return dict.fromkeys(np.flatnonzero(is_moving).tolist(), reason) | failed
