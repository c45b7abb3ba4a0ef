"""What a Stepper has set up."""

from __future__ import annotations

from ..._base.types import Expression
from ..._run.engine_choice import on_best_engine
from ..._run.problem import Problem
from ..._run.simulation import Simulation
from ..._run.stopping import Stopping
from ..preparation import Preparation
from .measuring import Measures


class StepperPreparation(Preparation):
    """For so many paths on this worker."""

    def __init__(self, problem: Problem, paths: int, stop_when: Expression | None) -> None:
        self._paths, self._stop_when = paths, stop_when
        super().__init__(problem)

    def _build(self) -> None:
        def build(simulations: list[Simulation]) -> tuple[Simulation, Stopping | None]:
            return simulations[0], None if self._stop_when is None else Stopping(simulations[0], self._stop_when, ())

        self.simulation, self.stopping = on_best_engine([self._problem], self._paths, build, takes_turns=True)
        self.measures = Measures(self.simulation)
