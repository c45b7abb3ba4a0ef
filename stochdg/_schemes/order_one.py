"""Milstein's scheme, with a diffusion step that keeps it stable under gradient noise.

For du = u_xx dt / 2 + u_x dW, Milstein's explicit part multiplies the mean square of a mode by
1 + 2y + 2y^2, where y = k xi^2 / 2. Backward Euler divides it by only (1 + y)^2, so that scheme
is unstable. Here three solves with one matrix multiply the mode by

    R(y) = (1 + (3 GAMMA - 1) y) / (1 + GAMMA y)^3,

which matches exp(-y) to second order and has R^2 (1 + 2y + 2y^2) <= 1 for all y >= 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import native
from .._base.errors import FallbackWarning, warn
from .._engines.base import Engine, Failed, Slot
from .._ldg.commutation import noise_commutes
from .._ldg.discretisation import LDG
from .._ldg.milstein import milstein_forms
from .._ufl import algebra
from .._ufl.types import Form, Load
from .base import Orders, Scheme, Tools
from .dependencies import gradient_update

GAMMA = (3 + 3**0.5) / 6


class OrderOne(Scheme):
    name = "order-one"

    @classmethod
    def orders(cls, ldg: LDG) -> Orders:
        terms = [term for one in ldg.evolving for term in one.coefficients.noise]
        if ldg.noises.multiplicative('scheme="order-one"'):
            if any(term.g is None for term in terms):
                raise ValueError('scheme="order-one" cannot take a noise form beside multiplicative noise')
            if any(term.is_conservative for term in terms):
                raise ValueError('scheme="order-one" cannot take conservative noise unless all noise is additive')
        if noise_commutes(ldg):
            return Orders(1.0, 1.0)
        warn('this noise may not commute, so the strong order of scheme="order-one" is 1/2', FallbackWarning)
        return Orders(0.5, 1.0)

    @staticmethod
    def gain(explicit: np.ndarray, diffusion: np.ndarray, roughening: np.ndarray) -> np.ndarray:
        damping = np.where(
            roughening > 0, (1 + (3 * GAMMA - 1) * diffusion) / (1 + GAMMA * diffusion) ** 3, 1 / (1 + diffusion)
        )
        return (explicit + 2 * roughening + 2 * roughening**2) * damping**2

    def __init__(self, ldg: LDG, engine: Engine, tools: Tools) -> None:
        phi, dx, (milstein, fluxes) = ldg.phi, ldg.dx, milstein_forms(ldg)
        forms = [
            algebra.sum_of_forms([one.u * phi * dx, ldg.symbols.k * ldg.drift(one), ldg.noise(one), form])
            for one, form in zip(ldg.evolving, milstein, strict=True)
        ]
        self._updates = [gradient_update(ldg, engine, *forms, *(flux.form for flux in fluxes))]
        self._updates += map(engine.projector, fluxes)
        self._tools, self._solve = tools, tools.solvers.of_step(GAMMA if fluxes else 1.0)

        def assembled(parts: list[Form]) -> tuple[Callable[[], Any], Load]:
            form = ldg.together(parts)
            load = engine.empty_load(form.arguments()[0])
            return engine.assembler(form, load), load

        self._assemble, load = assembled(forms)
        # Each solve's load, after the call that makes it.
        self._stages: list[tuple[Callable[[], Any], Load]] = [(native.InTurn(), load)]
        if fluxes:
            earlier = {one.u: ldg.symbols.field(ldg.space, "earlier") for one in ldg.evolving}
            remember = [engine.mover(Slot(u), Slot(copy)) for u, copy in earlier.items()]
            weigh, load = assembled([u * phi * dx for u in earlier])
            last = [(u - (3 - 1 / GAMMA) * (u - copy)) * phi * dx for u, copy in earlier.items()]
            self._stages += [(native.InTurn(*remember, weigh), load), assembled(last)]

    def step(self) -> Failed:
        self._tools.prepare()
        for call in [*self._updates, self._assemble]:
            call()
        self._tools.clock.tick()
        failed: Failed = {}
        for assemble, load in self._stages:
            assemble()
            failed = {**self._solve(load), **failed}
        return failed

    def repetition(self) -> Any:
        stages = [(assemble, self._solve.repetition(load)) for assemble, load in self._stages]
        explicit = self._tools.repeated_preparation(), self._updates, self._assemble
        return explicit, self._tools.clock.repeated_tick(), stages
