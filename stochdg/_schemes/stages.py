"""The stages of any tableau, as ops."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._program.ops import Combine, Op
from .._program.variables import Load
from .builder import Builder, Forms
from .tableaux import Tableau


class Stages:
    """`explicit` is k X, and `implicit` is k I; the `fluxes` are the projections that this holds."""

    def __init__(
        self, step: Builder, tableau: Tableau, explicit: Forms, implicit: Forms | None = None, fluxes: Sequence[Op] = ()
    ) -> None:
        self._step, self._tableau, self._fluxes = step, tableau, fluxes
        self.weigh, self._rate = step.assembly(step.mass()), step.assembly(explicit)
        self._first = step.assembly(implicit) if implicit and tableau.first.any() else None
        self._loads = [step.new_load() for _ in tableau.first]

    def add(
        self,
        share: float,
        prepare: Callable[[int], None],
        solve: Callable[[int, Load], None],
        noise: Sequence[Load] = (),
    ) -> None:
        """A step of this share of k. `prepare(j)` readies U_j for the forms, and `solve(j, load)` finds it.

        `noise` has M g dW and M g H.
        """
        step, tableau, rate = self._step, self._tableau, self._rate.target
        for stage, (states, rates) in enumerate(zip(tableau.states.T, share * tableau.rates.T, strict=True)):
            # An implicit stage's own values stand for its I, so they are weighed before the limiters act.
            is_implicit, weigh = bool(stage and tableau.gamma), [self.weigh] if states.any() else []
            step.add(*weigh if is_implicit else ())
            prepare(stage)
            step.add(*() if is_implicit else weigh, *[self._rate] * (not self._rate.form.empty()))
            self._spread(np.column_stack([states, rates]), [self.weigh.target if weigh else rate, rate], adds=stage > 0)
            if not stage and self._first and not self._first.form.empty():
                step.add(*self._fluxes, self._first)
                self._spread(share * tableau.first[:, None], [self._first.target])
            if not stage and noise and tableau.noise is not None:
                self._spread(tableau.noise[1:], noise)
            solve(stage + 1, self._loads[stage])

    def _spread(self, factors: np.ndarray, sources: Sequence[Load], *, adds: bool = True) -> None:
        """Into the loads of the later stages."""
        if len(rows := np.flatnonzero(factors.any(axis=1) | (not adds))):
            self._step.add(Combine([self._loads[row] for row in rows], factors[rows], sources, adds))
