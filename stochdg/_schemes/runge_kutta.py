"""A Runge-Kutta method for the drift, in turns with the noise.

The noise acts twice in a step, at the two Gauss points, with the increments dW / 2 +- sqrt(3) H. H is the mean height
of W above its chord. The two are independent, which gives weak order two, and they have the path's own time integral,
which gives strong order 3/2. See Foster, dos Reis and Strange, "High order splitting methods for SDEs satisfying a
commutativity condition".

Additive noise needs no turns: it goes into the stages of one IMEX step, with the same orders.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import FallbackWarning, warn
from .._engines.base import Engine, Failed
from .._implicit.solvers import mass_solver
from .._ldg.commutation import noise_commutes
from .._ldg.discretisation import LDG
from .._ldg.options import Treatment
from .._random.blocks import Moment
from .._ufl.inputs import is_lasting, symbols_in
from .._ufl.types import Load
from . import noise_substeps, tableaux
from .base import Orders, Propagator, Scheme, Tools
from .dependencies import gradient_update
from .stages import StageStepper

_GAUSS = (3 - 3**0.5) / 6
# The shares of the step that the drift takes between the kicks of the noise.
_WHOLE, _HALVES, _THIRDS = (1.0,), (0.5, 0.5), (_GAUSS, 1 - 2 * _GAUSS, _GAUSS)


def _tableau(ldg: LDG, *, is_limited: bool) -> tableaux.Tableau:
    """Without implicit terms the step follows h, so the order follows the degree."""
    if any(not form.empty() for one in ldg.evolving for form in (one.diffusion[0], ldg.further_implicit(one))):
        return tableaux.IMEX
    if is_limited or ldg.options.degree <= 2:
        return tableaux.SHU_OSHER
    return tableaux.CLASSICAL if ldg.options.degree == 3 else tableaux.DORMAND_PRINCE


def _is_in_the_stages(ldg: LDG, *, is_limited: bool) -> bool:
    """Whether the noise is additive and constant in time, and nothing else needs to know W or to be limited."""
    noises, symbols = ldg.noises, ldg.symbols
    if is_limited or not noises.forcings or noises.flows or noises.obstacle or symbols.history():
        return False
    held = symbols.varying.keys() & symbols_in(*map(ldg.noise, ldg.evolving))
    others = held - {channel.symbol for channel in symbols.channels["increment"]}
    return all(map(is_lasting, others)) and _tableau(ldg, is_limited=False).noise is not None


def _shares(ldg: LDG, *, is_limited: bool) -> tuple[float, ...]:
    """A kick in Ito's sense roughens, and needs the diffusion of a whole step between it and the next."""
    if not ldg.symbols.channels or _is_in_the_stages(ldg, is_limited=is_limited):
        return _WHOLE
    return _HALVES if ldg.noises.obstacle else _THIRDS


class RungeKutta(Scheme):
    name = "runge-kutta"
    treatment = Treatment(lag="iterated", flows="all")
    uses_areas = True

    @classmethod
    def orders(cls, ldg: LDG) -> Orders:
        noises, terms = ldg.noises, [term for one in ldg.evolving for term in one.coefficients.noise]
        if not ldg.symbols.channels:
            return Orders(3.0, 3.0)
        is_multiplicative = noises.flows or noises.obstacle
        commutes = not is_multiplicative or (not noise_substeps.has_rough_terms(ldg) and noise_commutes(ldg))
        if noises.obstacle:
            found, kind = Orders(1.0 if commutes and noise_substeps.takes_milstein(ldg) else 0.5, 1.0), noises.obstacle
        elif not commutes:
            found, kind = Orders(0.5, 1.0), "may not commute"
        elif any(term.expansion.variance is None for term in terms):
            found, kind = Orders(1.0, 2.0), "is white in space"
        else:
            return Orders(1.5, 2.0)
        message = (
            f'scheme="runge-kutta" has strong order {"1" if found.strong == 1 else "1/2"} and weak order '
            f"{found.weak:g} here, for noise that {kind.partition(':')[0].partition('. ')[0]}"
        )
        if any(term.expansion.variance is None for term in terms):
            message += ". Until the steps resolve the decay of the mesh's shortest waves, both are lower, in any scheme"
        warn(message, FallbackWarning)
        return found

    @classmethod
    def propagator(cls, ldg: LDG, *, is_limited: bool) -> Propagator:
        step, shares = _tableau(ldg, is_limited=is_limited).propagator, _shares(ldg, is_limited=is_limited)
        return lambda X, Y: functools.reduce(np.matmul, [step(share * X, share * Y) for share in shares])

    def __init__(self, ldg: LDG, engine: Engine, tools: Tools) -> None:
        self._tools, self._shares = tools, _shares(ldg, is_limited=tools.limit is not None)
        self._drift = _Drift(ldg, engine, tools, self._shares)
        self._kick = noise_substeps.kick_of(ldg, engine) if ldg.noises.forcings else None
        self._needs_history, self._noise_loads = bool(ldg.symbols.history()), list[Callable[[], Any]]()
        if _is_in_the_stages(ldg, is_limited=tools.limit is not None):
            form = ldg.together([ldg.noise(one) for one in ldg.evolving])
            self._noise_loads = [engine.assembler(form, load) for load in self._drift.stepper.noise]
            self._invert_mass = mass_solver(ldg, engine)

    def step(self) -> Failed:
        clock = self._tools.clock
        # The user's own increments come without areas.
        area = None if clock.last is None else clock.last.area
        failed = self._in_one_step(area) if self._noise_loads and area is not None else self._in_turns(area)
        clock.tick()
        if self._tools.upkeep.do_constraints_lag:
            failed = {**self._tools.upkeep.solve_constraints(), **failed}
        return failed

    def _in_one_step(self, area: np.ndarray) -> Failed:
        clock = self._tools.clock
        for increment, assemble in zip((clock.increment, area), self._noise_loads, strict=True):
            clock.set_increment(increment)
            assemble()
        self._invert_mass(self._drift.stepper.shifted_start())
        return self._drift(0.0, 1.0, None, has_noise=True)

    def _in_turns(self, area: np.ndarray | None) -> Failed:
        clock, shares = self._tools.clock, _HALVES if self._noise_loads else self._shares
        increments, moment = [clock.increment], clock.first if self._needs_history else None
        if shares is _THIRDS and (whole := increments[0]) is not None:
            shares = _HALVES if area is None else shares
            increments = [whole] if area is None else [whole / 2 + 3**0.5 * area, whole / 2 - 3**0.5 * area]
        failed: Failed = {}
        starts = [0.0, *itertools.accumulate(shares)]
        for piece, share in enumerate(shares):
            if piece:
                failed = {**self._kicked(increments[piece - 1], clock.size / len(increments)), **failed}
                if moment is not None:
                    moment = moment._replace(value=moment.value + increments[piece - 1])
                    clock.move(starts[piece], moment)
            failed = {**self._drift(starts[piece], share, moment), **failed}
            moment = _later(moment, share * clock.size)
        return failed

    def _kicked(self, increment: np.ndarray | None, duration: float) -> Failed:
        if self._kick is None:
            return {}
        failed = self._drift.tidy()
        self._tools.clock.set_increment(increment)
        self._tools.upkeep.before_noise(duration)
        return {**self._kick(), **failed}


def _later(moment: Moment | None, duration: float) -> Moment | None:
    """W stands still while the drift acts."""
    return None if moment is None else moment._replace(integral=moment.integral + duration * moment.value)


class _Drift:
    """The call takes one step of the tableau."""

    def __init__(self, ldg: LDG, engine: Engine, tools: Tools, shares: tuple[float, ...]) -> None:
        self._tools, self._has_constraints, k = tools, bool(ldg.constraints), ldg.symbols.k
        self._tableau = tableau = _tableau(ldg, is_limited=tools.limit is not None)
        terms = [tools.solvers.subsystems.terms[one] for one in ldg.evolving]
        explicit, implicit = (
            ldg.together([form if form.empty() else k * form for form in forms])
            for forms in ([ldg.drift(one) for one in ldg.evolving], [term.operator for term in terms])
        )
        self.stepper, self._times = StageStepper(ldg, engine, tableau, explicit, implicit), tableau.times
        self._update = gradient_update(ldg, engine, explicit)
        self._update_first = [engine.projector(p) for p in {p.target: p for t in terms for p in t.projections}.values()]
        self._solver = functools.cache(tools.solvers.of_step)
        for share in shares:
            self._solver(tableau.gamma * share)

    def tidy(self, *, is_solved: bool = True) -> Failed:
        """Limit the fields, and make all that follows them do so."""
        tools, failed = self._tools, dict[int, str]()
        if tools.limit:
            tools.limit()
        if self._has_constraints and (tools.limit or tools.upkeep.do_constraints_lag or not is_solved):
            failed.update(tools.upkeep.solve_constraints())
        tools.upkeep.before_step()
        return failed

    def __call__(self, start: float, share: float, moment: Moment | None, *, has_noise: bool = False) -> Failed:
        """Times are shares of the clock's step."""
        tools, stepper, solver = self._tools, self.stepper, self._solver(self._tableau.gamma * share)

        def prepare(stage: int) -> Failed:
            # An implicit stage's own values stand for its I, so they are weighed before the limiters act.
            is_implicit = bool(stage and self._tableau.gamma)
            if is_implicit and stepper.needs_state(stage):
                stepper.weigh()
            failed: Failed = {}
            if stage or start or has_noise:
                failed = self.tidy(is_solved=stage > 0)
            else:
                tools.upkeep.before_step()
            if not is_implicit and stepper.needs_state(stage):
                stepper.weigh()
            for update in [self._update, *(() if stage else self._update_first)]:
                update()
            return failed

        def solve(stage: int, load: Load) -> Failed:
            part = share * self._times[stage]
            tools.clock.move(start + part, _later(moment, part * tools.clock.size))
            failed = solver(load)
            # Each further round gains an order in s.explicit and s.integral.
            for _ in range(2 * tools.upkeep.do_solves_lag):
                tools.upkeep.before_step()
                failed = {**solver(load), **failed}
            return failed

        return stepper.run(share, prepare, solve, has_noise=has_noise)
