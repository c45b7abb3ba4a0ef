"""The implicit midpoint rule, which damps nothing."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .._base.errors import FallbackWarning, warn
from .._engines.base import Engine, Failed, Slot
from .._ldg.commutation import noise_commutes
from .._ldg.discretisation import LDG
from .._ldg.options import Treatment
from .._random.blocks import Moment
from .._ufl import algebra
from .._ufl.types import Load
from .base import Orders, Propagator, Scheme, Tools
from .dependencies import gradient_update
from .noise_substeps import has_rough_terms

_MOST_ROUNDS = 100


class Midpoint(Scheme):
    """U - (k drift(U) + g(U) dW) / 2 = u, and u' = 2 U - u. Noise in Ito's sense has g(u)."""

    name = "midpoint"
    treatment = Treatment(is_drift_implicit=True, lag="none", flows="stated")
    explicit_terms = ("noise",)

    @classmethod
    def orders(cls, ldg: LDG) -> Orders:
        noises = ldg.noises
        if noises.obstacle:
            warn(
                f'scheme="midpoint" takes noise that {noises.obstacle} in its Ito form, at the old time. So it keeps '
                "no quadratic invariant, and its strong order is 1/2",
                FallbackWarning,
            )
        if not ldg.symbols.channels:
            return Orders(2.0, 2.0)
        is_followed = all(forcing in noises.flows for forcing in noises.derivable())
        commutes = not noises.flows or (not has_rough_terms(ldg) and noise_commutes(ldg))
        return Orders(1.0 if is_followed and commutes else 0.5, 1.0)

    @classmethod
    def propagator(cls, ldg: LDG, *, is_limited: bool) -> Propagator:
        def step(explicit: np.ndarray, implicit: np.ndarray) -> np.ndarray:
            one, half = np.eye(explicit.shape[-1]), (explicit + implicit) / 2
            return np.linalg.pinv(one - half, rcond=0) @ (one + half)

        return step

    def __init__(self, ldg: LDG, engine: Engine, tools: Tools) -> None:
        self._ldg, self._engine, self._tools = ldg, engine, tools
        halves = [form if (form := ldg.noise(one)).empty() else 0.5 * form for one in ldg.evolving]
        masses = [one.u * ldg.phi * ldg.dx for one in ldg.evolving]
        load = ldg.together([algebra.sum_of_forms(pair) for pair in zip(masses, halves, strict=True)])
        self._update_gradient, self._assemble = gradient_update(ldg, engine, load), engine.assembler(load)
        self._solve = tools.solvers.of_step(0.5)
        olds = {one.u: ldg.symbols.field(ldg.space, "old") for one in ldg.evolving}
        self._remember = [engine.mover(Slot(u), Slot(old)) for u, old in olds.items()]
        self._extrapolate = [engine.combiner([u], np.array([[2, -1]]), u, old, adds=False) for u, old in olds.items()]
        self._fields = [one.u for one in ldg.evolving]

    def step(self) -> Failed:
        tools, clock, ldg = self._tools, self._tools.clock, self._ldg
        tools.prepare()
        for call in [*self._remember, self._update_gradient]:
            call()
        clock.move(0.5, None)
        load = self._assemble()
        if clock.first is not None and clock.last is not None and ldg.symbols.history():
            clock.move(0.5, Moment(*((a + b) / 2 for a, b in zip(clock.first[:2], clock.last[:2], strict=True))))
        if ldg.noises.flows:
            self._engine.set_scalar(ldg.inverse_step, 1 / clock.size)
        failed = self._iterated(load) if tools.upkeep.do_solves_lag else self._solve(load)
        for extrapolate in self._extrapolate:
            extrapolate()
        clock.tick()
        return {**tools.upkeep.solve_constraints(), **failed}

    def _iterated(self, load: Load) -> Failed:
        """Until each s.integral has its value at the midpoint."""
        engine, reduce = self._engine, self._ldg.grid.reduce
        failed, is_moving = self._solve(load), np.ones(engine.width, dtype=bool)
        after = np.array([engine.read(u) for u in self._fields])
        for _ in range(_MOST_ROUNDS):
            self._tools.upkeep.before_step()
            failed = {**self._solve(load), **failed}
            before, after = after, np.array([engine.read(u) for u in self._fields])
            with np.errstate(all="ignore"):
                change, size = (
                    reduce(np.nan_to_num(abs(x)).max(axis=1, initial=0), MPI.MAX) for x in (after - before, after)
                )
            is_moving &= (change > 1e-12 * size + 1e-15 * size.max(axis=0)).any(axis=0)
            if not is_moving.any():
                return failed
        reason = "s.integral, iterated to the middle of the step, does not settle with a step this long"
        return dict.fromkeys(np.flatnonzero(is_moving).tolist(), reason) | dict(failed)
