"""Notice what the user has changed between a Stepper's calls: Constants, Functions and Parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._compiler.inputs import current_values, is_internal, symbols_in
from .._equation.parameter import Parameter
from . import identity
from .layout import Layout
from .simulation import Simulation


class Watch:
    """Collective."""

    def __init__(self, simulation: Simulation, layout: Layout, paths: range) -> None:
        self._simulation, self._layout, self._paths = simulation, layout, paths
        self._problem, self._parameters = simulation.problem, simulation.ldg.symbols.parameters
        self._inputs: dict[Any, np.ndarray] = {}
        self._values: dict[Parameter, np.ndarray] = {}
        # The least and the greatest value for which the diffusion has been checked.
        self._checked: dict[Parameter, tuple[float, float]] = {}
        self.extend()
        # Those of the equation.
        self.parameters, self.inputs = list(self._values), set(self._inputs)

    def __bool__(self) -> bool:
        """Whether there is anything to change."""
        return bool(self._inputs or self._values)

    def extend(self) -> None:
        """After the engine has been given other forms."""
        watched = symbols_in(*self._simulation.engine.watched(), *self._simulation.ldg.symbols.inputs_of_derived)
        watched = [one for one in watched if not is_internal(one)]
        self._inputs = {one: self._inputs[one] if one in self._inputs else current_values(one) for one in watched}
        self._require_fitting()
        for parameter in self._parameters.symbols:
            own = self._values.setdefault(parameter, self._own(parameter))
            self._checked.setdefault(parameter, (own.min(), own.max()))

    def _own(self, parameter: Parameter) -> np.ndarray:
        return parameter.values[self._paths.start : self._paths.stop].copy()

    def _require_fitting(self) -> None:
        if self._parameters:
            self._layout.require_agreement(Parameter=identity.parameters_mark(self._problem, slice(None))[0])
            self._parameters.require_fitting()

    def changed_paths(self) -> np.ndarray | None:
        """Those whose equation has changed since the last call. None if no data have, not even an observable's."""
        self._require_fitting()
        present, is_changed = {one: self._own(one) for one in self._values}, np.zeros(len(self._paths), dtype=bool)
        differences = {parameter: own != self._values[parameter] for parameter, own in present.items()}
        for parameter in self.parameters:
            is_changed |= differences[parameter]
        if wider := [
            one for one, (low, high) in self._checked.items() if present[one].min() < low or present[one].max() > high
        ]:
            self._recheck([self._parameters.symbols[one] for one in wider])
            for one in wider:
                ends = *self._checked[one], present[one].min(), present[one].max()
                self._checked[one] = min(ends), max(ends)
        changed, self._values = self._follow_inputs(), present
        is_changed |= not self.inputs.isdisjoint(changed)
        return is_changed if changed or any(map(np.any, differences.values())) else None

    def accept_parameters(self) -> None:
        """Their present values are those of the paths' fields."""
        self._values = {one: self._own(one) for one in self._values}

    def _recheck(self, changed: list[Any]) -> None:
        for path in self._parameters.telling(self._paths):
            with self._problem.naming(path):
                self._problem.examinations[0].recheck(changed)

    def _follow_inputs(self) -> list[Any]:
        if not self._inputs:
            return []
        present = {symbol: current_values(symbol) for symbol in self._inputs}
        differs = [not np.array_equal(present[symbol], old) for symbol, old in self._inputs.items()]
        flags = self._problem.grid.reduce(np.array(differs, dtype=int))
        if changed := [symbol for symbol, flag in zip(present, flags, strict=True) if flag]:
            changed = self._problem.ldg.symbols.follow(changed)
            self._recheck(changed)
            self._simulation.refresh(changed)
            self._inputs = {symbol: current_values(symbol) for symbol in present}
        return changed
