"""Milstein's scheme, with a diffusion step that keeps it stable under gradient noise.

For du = u_xx dt / 2 + u_x dW, Milstein's explicit part multiplies the mean square of a mode by
1 + 2y + 2y^2, where y = k xi^2 / 2. Backward Euler divides it by only (1 + y)^2, so that scheme
is unstable. Here three solves with one matrix multiply the mode by

    R(y) = (1 + (3 GAMMA - 1) y) / (1 + GAMMA y)^3,

which matches exp(-y) to second order and has R^2 (1 + 2y + 2y^2) <= 1 for all y >= 0.
"""

from __future__ import annotations

import numpy as np

from .._base.errors import FallbackWarning, warn
from .._ldg.commutation import noise_commutes
from .._ldg.discretisation import LDG
from .._ldg.milstein import milstein_forms
from .._ldg.noise import Forcing
from .base import Integrator
from .builder import Builder, Forms
from .orders import Orders

GAMMA = (3 + 3**0.5) / 6


class OrderOne(Integrator):
    name = "order-one"

    def orders(self, ldg: LDG) -> Orders:
        terms = [term for one in ldg.evolving for term in one.coefficients.noise]
        if ldg.noises.multiplicative('scheme="order-one"'):
            if any(term.g is None for term in terms):
                kind = "noise on a boundary" if any(term.on for term in terms) else "a noise form"
                raise ValueError(f'scheme="order-one" cannot take {kind} beside multiplicative noise')
            if any(term.is_conservative for term in terms):
                raise ValueError('scheme="order-one" cannot take conservative noise unless all noise is additive')
        return super().orders(ldg)

    def depths_of_noise(self, ldg: LDG) -> dict[Forcing, int]:
        return dict.fromkeys(ldg.noises.derivable(), 2)

    def orders_for_wiener(self, ldg: LDG) -> Orders:
        if noise_commutes(ldg):
            return Orders(1.0, 1.0)
        warn('this noise may not commute, so the strong order of scheme="order-one" is 1/2', FallbackWarning)
        return Orders(0.5, 1.0)

    def gain(self, explicit: np.ndarray, diffusion: np.ndarray, roughening: np.ndarray) -> np.ndarray:
        damping = np.where(
            roughening > 0, (1 + (3 * GAMMA - 1) * diffusion) / (1 + GAMMA * diffusion) ** 3, 1 / (1 + diffusion)
        )
        return (explicit + 2 * roughening + 2 * roughening**2) * damping**2

    def build(self, step: Builder) -> None:
        ldg, (milstein, fluxes) = step.ldg, milstein_forms(step.ldg)
        if fluxes and ldg.pressures:
            raise ValueError('scheme="order-one" cannot take sd.Incompressible with gradient noise. Use "runge-kutta".')
        step.set_increment()
        step.lag()
        step.add(*fluxes)
        load = step.assemble(step.mass() + step.k * step.each(ldg.drift) + step.each(ldg.noise) + Forms(milstein))
        step.move_to(1)
        step.solve(load, GAMMA if fluxes else 1.0)
        if fluxes:
            first = step.copy()
            step.solve(step.assemble(step.mass()), GAMMA)
            last = [u - (3 - 1 / GAMMA) * (u - earlier) for u, earlier in zip(step.fields, first, strict=True)]
            step.solve(step.assemble(step.mass(last)), GAMMA)
