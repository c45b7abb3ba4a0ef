"""Keep a simulation the same as one that is set up afresh, for the inputs and the times of now."""

from __future__ import annotations

import abc
import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from .._base.types import Symbol
from .._run.problem import Problem
from .._run.simulation import Simulation
from .._ufl.inputs import current_values


class Preparation(abc.ABC):
    """Collective over the mesh.

    It `is_broken` from a refusal or an interruption that may have left it half done, until it is made anew.
    """

    simulation: Simulation
    # Then its runs begin at the initial value for the present inputs, and keep their quadrature rules.
    _starts_again = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._build()
        self.is_broken = False
        # The signs and octaves of the inputs for which the step limits have been examined.
        self._examined = set(self._magnitudes(list(problem.ldg.symbols.parameters.symbols.values())))
        # Symbols whose new values came from a file.
        self.unseen: list[Symbol] = []
        # A later time for which the equation was refused.
        self._refused_time = math.inf

    @abc.abstractmethod
    def _build(self) -> None:
        """Set the simulation."""

    def is_due(self, time: float) -> bool:
        return self.is_broken or bool(self.unseen) or time > self._problem.ldg.decisions.end_time * (1 + 1e-9)

    def follow(self, changed: list[Symbol], time: float, *, is_first_step: bool) -> None:
        """After these inputs have got new values, for steps up to this time."""
        end_time, t = self._problem.ldg.decisions.end_time, self._problem.ldg.symbols.t
        changed = [*changed, *self.unseen]
        if time <= end_time * (1 + 1e-9):
            return self._follow(changed, end_time, is_first_step)
        # Looking ahead saves examining at each step. But a time that the run never meets is no reason to refuse it.
        ahead = 2.0 ** math.ceil(math.log2(time))
        ahead = min(ahead, (time + self._refused_time) / 2) if time < self._refused_time else ahead
        try:
            return self._follow([*changed, t], ahead, is_first_step)
        except ValueError:
            self._refused_time, self._problem.ldg.decisions.end_time = ahead, end_time
        try:
            return self._follow([*changed, t], time, is_first_step)
        except ValueError:
            self._problem.ldg.decisions.end_time = end_time
            raise

    def _follow(self, changed: list[Symbol], end_time: float, is_first_step: bool) -> None:
        problem, symbols, was_broken = self._problem, self._problem.ldg.symbols, self.is_broken
        self.is_broken, problem.ldg.decisions.end_time = True, end_time
        stated = [one for one in changed if one is not symbols.t and problem.holds(one)]
        # What was derived from a refused value must follow the user back.
        inputs = symbols.inputs_of_derived if was_broken else [one for one in changed if one not in symbols.varying]
        inputs = symbols.follow(inputs)
        changed, magnitudes = [*changed, *inputs], set(self._magnitudes(stated))
        if self._starts_again:
            problem.renew_initial(changed)
        if was_broken or not problem.ldg.decisions.still_hold(changed, keeps_quadrature=self._starts_again):
            problem.decide_again(end_time)
            self._build()
        else:
            if stated and (is_first_step or not magnitudes <= self._examined):
                problem.examine_again()
            else:
                problem.require_definite(changed)
            if inputs:
                self.simulation.refresh(inputs)
        self._examined |= magnitudes
        self.is_broken, self.unseen = False, []

    def _magnitudes(self, symbols: Sequence[Symbol]) -> Iterator[tuple[Symbol, int, float, float]]:
        """Of the least and the greatest value of each."""
        parameters = {symbol: one for one, symbol in self._problem.ldg.symbols.parameters.symbols.items()}
        for symbol in symbols:
            values = parameters[symbol].values if symbol in parameters else np.nan_to_num(current_values(symbol))
            ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
            for side, end in enumerate(self._problem.grid.reduce(ends, MPI.MAX).tolist()):
                yield symbol, side, float(np.sign(end)), math.frexp(end)[1]
