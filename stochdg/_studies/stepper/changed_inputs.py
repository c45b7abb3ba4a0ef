"""Notice what the user has changed between a Stepper's calls: Constants, Functions, Parameters and the mesh."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base.parallel import summed
from ..._base.types import Mesh, Symbol
from ..._model.parameter import Parameter
from ..._run.communicators import Communicators
from ..._run.identities import identity
from ..._run.simulation import Simulation
from ..._ufl.inputs import current_values, is_internal, symbols_in


class Changes(NamedTuple):
    """`paths` marks those whose equation has changed. An observable's data change none."""

    inputs: list[Symbol]
    parameters: list[Parameter]
    paths: np.ndarray


class ChangedInputs:
    """Collective. It replaces its dictionaries and never changes them, so a shallow copy is its whole state."""

    def __init__(self, simulation: Simulation, comms: Communicators, paths: range, mesh: Mesh) -> None:
        """`mesh` is the one that the user sees."""
        self._comms, self._paths = comms, paths
        self._problem, self._parameters = simulation.problem, simulation.ldg.symbols.parameters
        self._coordinates = mesh.coordinates.dat.data_ro
        self._first_coordinates = self._coordinates.copy()
        # The values that were last accepted.
        self._inputs: dict[Symbol, np.ndarray] = {}
        self._values: dict[Parameter, np.ndarray] = {}
        self.extend(simulation)
        # Those of the equation.
        self.parameters, self.inputs = list(self._values), set(self._inputs)

    def extend(self, simulation: Simulation) -> None:
        """After the engine has been given other forms."""
        ldg = simulation.ldg
        held = symbols_in(*simulation.engine.watchers.symbols, *ldg.symbols.inputs_of_derived, *ldg.decisions.inputs)
        derived = {function for one in ldg.symbols.derived for function in [one.function, *one.others]}
        held = [one for one in held if not is_internal(one) and one not in derived]
        self._inputs = {one: self._inputs[one] if one in self._inputs else current_values(one) for one in held}
        self._require_fitting()
        self._values = {one: self._own(one) for one in self._parameters.shapes} | self._values

    def _own(self, parameter: Parameter) -> np.ndarray:
        return parameter.values[self._paths.start : self._paths.stop].copy()

    def _require_fitting(self) -> None:
        if self._parameters:
            self._comms.require_agreement(Parameter=identity.parameters_mark(self._problem, slice(None))[0])
            self._parameters.require_fitting()

    def changes(self) -> Changes | None:
        """Since they were last accepted."""
        self._require_fitting()
        inputs = self._changed_inputs()
        differences = {one: self._own(one) != old for one, old in self._values.items()}
        if not (parameters := [one for one, differs in differences.items() if differs.any()]) and not inputs:
            return None
        is_changed = np.full(len(self._paths), not self.inputs.isdisjoint(inputs))
        for parameter in self.parameters:
            is_changed |= differences[parameter].reshape(len(self._paths), -1).any(axis=1)
        return Changes(inputs, parameters, is_changed)

    def _changed_inputs(self) -> list[Symbol]:
        world = self._comms.world
        flags: Any = [(self._coordinates != self._first_coordinates).any()]
        flags += [not np.array_equal(current_values(symbol), old) for symbol, old in self._inputs.items()]
        has_moved, *differs = summed(world, np.array(flags, dtype=int)) if world.size > 1 else flags
        if has_moved:
            raise ValueError(
                "the mesh's coordinates have changed, but a Stepper's mesh cannot move. Put them back; or make a new "
                "Stepper on the moved mesh, and give it this one's values."
            )
        return [symbol for symbol, flag in zip(self._inputs, differs, strict=True) if flag]

    def accept(self, changes: Changes) -> None:
        self._inputs = self._inputs | {one: current_values(one) for one in changes.inputs if one in self._inputs}
        self.accept_parameters()

    def accept_parameters(self) -> None:
        """Their present values are those of the paths' fields."""
        self._values = {one: self._own(one) for one in self._values}
