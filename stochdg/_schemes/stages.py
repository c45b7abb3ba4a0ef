"""The stages of any tableau."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._engines.base import Engine, Failed
from .._ldg.discretisation import LDG
from .._ufl.types import Form, Load
from .tableaux import Tableau


class StageStepper:
    """`explicit` is the finished form k X, and `implicit` is k I. Either may be empty."""

    def __init__(self, ldg: LDG, engine: Engine, tableau: Tableau, explicit: Form, implicit: Form) -> None:
        self._tableau, self._engine = tableau, engine
        self._like = like = ldg.symbols.field(ldg.space_of(len(ldg.evolving)), "stage")
        self._state, self._rate, self._first, *self._loads = (
            engine.empty_load(like) for _ in range(3 + len(tableau.first))
        )
        self.weigh = engine.assembler(ldg.together([one.u * ldg.phi * ldg.dx for one in ldg.evolving]), self._state)
        self._assemble = [
            None if form.empty() else engine.assembler(form, out)
            for form, out in [(explicit, self._rate), (implicit, self._first)]
        ]
        self._needs_state = [bool(column.any()) for column in tableau.states.T]
        self._sums: dict[tuple[float, bool], list[list[Callable[[], Any]]]] = {}

    @functools.cached_property
    def noise(self) -> list[Load]:
        """For M g dW and M g H."""
        return [self._engine.empty_load(self._like) for _ in range(2)]

    def shifted_start(self) -> Load:
        """M U_0, with its noise."""
        self.weigh()
        self._shift()
        return self._state

    @functools.cached_property
    def _shift(self) -> Callable[[], Any]:
        assert self._tableau.noise is not None
        return self._engine.combiner([self._state], self._tableau.noise[:1], *self.noise, adds=True)

    def _sums_for(self, share: float, has_noise: bool) -> list[list[Callable[[], Any]]]:
        """After each stage, the calls that add its part to the loads of the later ones."""
        tableau, found = self._tableau, list[list[Callable[[], Any]]]()

        def calls(factors: np.ndarray, x: Load, z: Load, *, adds: bool) -> list[Callable[[], Any]]:
            rows = np.flatnonzero(factors.any(axis=1) | (not adds))
            loads = [self._loads[row] for row in rows]
            return [self._engine.combiner(loads, factors[rows], x, z, adds=adds)] if loads else []

        for states, rates in zip(tableau.states.T, share * tableau.rates.T, strict=True):
            state = self._state if states.any() else self._rate
            found.append(calls(np.column_stack([states, rates]), state, self._rate, adds=bool(found)))
        found[0] += calls(np.outer(share * tableau.first, [1, 0]), self._first, self._first, adds=True)
        if has_noise and tableau.noise is not None:
            found[0] += calls(tableau.noise[1:], *self.noise, adds=True)
        return found

    def run(
        self,
        share: float,
        prepare: Callable[[int], Failed],
        solve: Callable[[int, Load], Failed],
        *,
        has_noise: bool = False,
    ) -> Failed:
        """A step of this share of k. `prepare(j)` readies U_j for the forms, and must call `weigh` if they need M U_j.

        `solve(j, load)` finds U_j.
        """
        if (share, has_noise) not in self._sums:
            self._sums[share, has_noise] = self._sums_for(share, has_noise)
        failed: Failed = {}
        for stage, (load, sums) in enumerate(zip(self._loads, self._sums[share, has_noise], strict=True)):
            failed = {**prepare(stage), **failed}
            for call in [*self._assemble[: 1 if stage else 2], *sums]:
                if call:
                    call()
            failed = {**solve(stage + 1, load), **failed}
        return failed

    def needs_state(self, stage: int) -> bool:
        return self._needs_state[stage]
