"""A Runge-Kutta method for the drift, in turns with the noise.

The noise acts twice in a step, at the two Gauss points, with the increments dW / 2 +- sqrt(3) H. H is the mean height
of W above its chord. The two are independent, which gives weak order two, and they have the path's own time integral,
which gives strong order 3/2. See Foster, dos Reis and Strange, "High order splitting methods for SDEs satisfying a
commutativity condition".

Additive noise needs no turns: it goes into the stages of one IMEX step, with the same orders.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from .._base.errors import FallbackWarning, warn
from .._ldg.commutation import noise_commutes
from .._ldg.discretisation import LDG
from .._ldg.noise import Forcing
from .._ldg.options import Treatment
from .._program.ops import Combine
from .._program.variables import AREA, INCREMENT, OLD_W, OLD_W_INTEGRAL, Load, Signal
from .._ufl.inputs import is_lasting, symbols_in
from . import noise_substeps, tableaux
from .base import Integrator, Propagator
from .builder import Builder
from .orders import Accuracy, Orders
from .stages import Stages

_GAUSS = (3 - 3**0.5) / 6
# The shares of the step that the drift takes between the turns of the noise.
_WHOLE, _HALVES, _THIRDS = (1.0,), (0.5, 0.5), (_GAUSS, 1 - 2 * _GAUSS, _GAUSS)


def _tableau(ldg: LDG, *, is_limited: bool) -> tableaux.Tableau:
    """Without implicit terms the step follows h, so the order follows the degree."""
    implicit = (form for one in ldg.evolving for form in (one.diffusion[0], ldg.further_implicit(one)))
    if any(not form.empty() for form in implicit) or not all(one.has_mass for one in ldg.evolving):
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
    """A turn of the noise in Ito's sense roughens, and needs the diffusion of a whole step between it and the next."""
    if ldg.symbols.channels and not ldg.symbols.have_areas:
        return _HALVES
    if not ldg.symbols.channels or _is_in_the_stages(ldg, is_limited=is_limited):
        return _WHOLE
    return _HALVES if ldg.noises.obstacle else _THIRDS


class RungeKutta(Integrator):
    name = "runge-kutta"
    treatment = Treatment(lag="iterated", flows="all")
    uses_areas = has_stages = True
    # Without areas, the noise acts once, between two halves of the step.
    accuracy = Accuracy(without_noise=2.0)

    def depths_of_noise(self, ldg: LDG) -> dict[Forcing, int]:
        depth = 4 if ldg.noises.flows else 2 if noise_substeps.takes_milstein(ldg) else 1
        return dict.fromkeys(ldg.noises.derivable(), depth)

    def orders_for_wiener(self, ldg: LDG) -> Orders:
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

    def propagator(self, ldg: LDG, *, is_limited: bool) -> Propagator:
        step, shares = _tableau(ldg, is_limited=is_limited).propagator, _shares(ldg, is_limited=is_limited)
        return lambda X, Y, k: functools.reduce(np.matmul, [step(share * X, share * Y) for share in shares])

    def build(self, step: Builder) -> None:
        ldg, is_limited = step.ldg, bool(step.limiters)
        drift, shares = _Drift(step), _shares(ldg, is_limited=is_limited)
        # The user's own increments come without areas.
        if not ldg.symbols.channels:
            drift.add(0.0, 1.0)
        elif not step.has_areas or shares is _HALVES:
            _in_turns(step, drift, _HALVES, [INCREMENT])
        elif shares is _THIRDS:
            _in_turns(step, drift, _THIRDS, [0.5 * INCREMENT + sign * 3**0.5 * AREA for sign in (1, -1)])
        else:
            _in_one_step(step, drift)
        step.move_to(1)
        if step.subsystems.do_constraints_lag:
            step.settle_constraints()


def _in_one_step(step: Builder, drift: _Drift) -> None:
    noise, weigh, loads = step.each(step.ldg.noise), drift.stages.weigh, []
    for increment in (INCREMENT, AREA):
        step.set_increment(increment)
        loads.append(step.assemble(noise))
    assert drift.tableau.noise is not None
    step.add(
        weigh, Combine([weigh.target], drift.tableau.noise[:1], loads, adds=True), *step.inverse_mass(weigh.target)
    )
    step.remove_divergence()
    drift.add(0.0, 1.0, noise=loads)


def _in_turns(step: Builder, drift: _Drift, shares: Sequence[float], increments: Sequence[Signal]) -> None:
    """W stands still while the drift acts."""
    noise = noise_substeps.ops_of(step) if step.ldg.noises.forcings else []
    start, w, integral = 0.0, OLD_W, OLD_W_INTEGRAL
    for share, increment in zip(shares, [None, *increments], strict=True):
        if increment:
            if noise:
                drift.tidy()
                step.set_increment(increment)
                step.add(*noise)
                step.remove_divergence()
            step.move(start, w := w + increment, integral)
        drift.add(start, share, w, integral)
        start, integral = start + share, integral + share * w.times_k()


class _Drift:
    """Steps of the tableau."""

    def __init__(self, step: Builder) -> None:
        self._step, ldg = step, step.ldg
        self.tableau = _tableau(ldg, is_limited=bool(step.limiters))
        implicit = step.each(lambda one: step.subsystems.terms[one].operator)
        fluxes = [op for one in ldg.evolving for op in (one.diffusion[1], one.layers[1]) if op]
        self.stages = Stages(step, self.tableau, step.k * step.each(ldg.drift), step.k * implicit, fluxes)

    def tidy(self, *, is_solved: bool = True) -> None:
        """Limit the fields, and make all that follows them do so."""
        step = self._step
        step.add(*step.limiters)
        if step.limiters or step.subsystems.do_constraints_lag or not is_solved:
            step.settle_constraints()
        step.lag()

    def add(
        self,
        start: float,
        share: float,
        w: Signal = OLD_W,
        integral: Signal = OLD_W_INTEGRAL,
        noise: Sequence[Load] = (),
    ) -> None:
        """Times are shares of the whole step. `w` and its `integral` are those at the start."""
        step, weight = self._step, self.tableau.gamma * share

        def prepare(stage: int) -> None:
            if stage or start or noise:
                self.tidy(is_solved=stage > 0)
            else:
                step.lag()

        def solve(stage: int, load: Load) -> None:
            part = share * self.tableau.times[stage]
            step.move(start + part, w, integral + part * w.times_k())
            step.solve(load, weight)
            # Each further round gains an order in s.explicit and s.integral.
            for _ in range(2 * step.subsystems.do_solves_lag):
                step.lag()
                step.solve(load, weight)

        self.stages.add(share, prepare, solve, noise)
