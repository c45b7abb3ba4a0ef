"""The implicit midpoint rule, which damps nothing."""

from __future__ import annotations

import numpy as np

from .._base.errors import FallbackWarning, warn
from .._ldg.commutation import noise_commutes
from .._ldg.discretisation import LDG
from .._ldg.noise import Forcing
from .._ldg.options import Treatment
from .._program.dependencies import Lagged, Update
from .._program.ops import Combine, Feed, Iterate
from .._program.variables import K
from .._ufl.inputs import depends_on
from .base import Integrator, Propagator
from .builder import Builder
from .noise_substeps import has_rough_terms
from .orders import Accuracy, Orders

_UNSETTLED = "s.integral, iterated to the middle of the step, does not settle with a step this long"


class Midpoint(Integrator):
    """U - (k drift(U) + g(U) dW) / 2 = u, and u' = 2 U - u. Noise in Ito's sense has g(u)."""

    name = "midpoint"
    treatment = Treatment(is_drift_implicit=True, lag="none", flows="stated")
    explicit_terms = ("noise",)
    accuracy = Accuracy(without_noise=2.0, takes_means=True)

    def depths_of_noise(self, ldg: LDG) -> dict[Forcing, int]:
        return {one: 2 if one in ldg.noises.flows else 1 for one in ldg.noises.derivable()}

    def orders_for_wiener(self, ldg: LDG) -> Orders:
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

    def propagator(self, ldg: LDG, *, is_limited: bool) -> Propagator:
        def step(explicit: np.ndarray, implicit: np.ndarray, k: float) -> np.ndarray:
            one, half = np.eye(explicit.shape[-1]), (explicit + implicit) / 2
            return np.linalg.pinv(one - half, rcond=0) @ (one + half)

        return step

    def build(self, step: Builder) -> None:
        ldg = step.ldg
        step.require_storage_of_fields_alone('scheme="midpoint"')
        assemble = step.assembly(step.mass() + 0.5 * step.each(ldg.noise))
        step.set_increment()
        step.lag()
        olds = step.copy()
        # Ito's noise has the middle's time, but all else from the start.
        step.add(Update(assemble.reads()))
        step.move(0.5)
        step.add(Lagged([*(op for op in ldg.moments if op.target in assemble.reads()), assemble]))
        step.move_to(0.5)
        if ldg.noises.flows:
            step.add(Feed(ldg.inverse_step, K.times_k(-2)))
        step.solve(assemble.target, 0.5)
        if step.subsystems.do_solves_lag:
            with step.collecting() as again:
                step.lag()
                step.solve(assemble.target, 0.5)
            step.add(Iterate(again, step.fields, _UNSETTLED))
        if step.has_mass:
            step.add(*(Combine([u], [[2, -1]], [u, old]) for u, old in zip(step.fields, olds, strict=True)))
        else:
            step.add(*step.inverse_mass(step.assemble(2 * step.mass() + -1 * step.mass(olds))))
        step.move_to(1)
        inlets = (one.outside for flow in ldg.pressures.values() for part in flow.velocity for one in part.boundary)
        if any(depends_on(value, ldg.symbols.varying) for value in inlets if value is not None):
            step.remove_divergence()
        step.settle_constraints()
