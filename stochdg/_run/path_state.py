"""All that a path carries from step to step, as one column of numbers."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .._random.blocks import Moment
from .._random.brownian import own_numbers
from .problem import Problem
from .scheduling.progress import Extent
from .simulation import Simulation


class PathState:
    """A rank's own rows are each carried field at the local nodes, its Brownian motions, and perhaps their integrals.

    *Portable* rows do not depend on how a worker has split its mesh: the share of the canonical values, and all modes.
    *Whole* arrays have a row for each path, with all canonical values. All that converts is collective over the mesh.
    """

    def __init__(self, problem: Problem) -> None:
        self._grid, self._space, self._extent = problem.grid, problem.ldg.space, problem.carried_extent
        self._solution = problem.extent
        symbols, self._nodes = problem.ldg.symbols, problem.grid.nodes(problem.ldg.space).size
        self.followed = ["value", *["integral"] * ("integral" in symbols.channels)] * bool(problem.modes)
        self._modes, self._own_modes = problem.modes, own_numbers(symbols.modes)[: problem.drawn_modes]
        self._field_rows = self._extent.components * self._nodes
        self.rows = self._field_rows + len(self.followed) * problem.drawn_modes

    @property
    def shape(self) -> tuple[int, int]:
        """The degrees of freedom and the modes of a whole path."""
        return self._extent.dofs, self._modes

    def fields(self, columns: np.ndarray) -> np.ndarray:
        """A view (carried fields, local nodes, paths)."""
        return columns[: self._field_rows].reshape(self._extent.components, self._nodes, columns.shape[1])

    def solution(self, columns: np.ndarray) -> np.ndarray:
        """The first of those, which are the components."""
        return self.fields(columns)[: self._solution.components]

    def _noise(self, columns: np.ndarray) -> np.ndarray:
        return columns[self._field_rows :].reshape(len(self.followed), len(self._own_modes), columns.shape[1])

    def moment(self, columns: np.ndarray) -> Moment | None:
        noise = self._noise(columns)
        return Moment(noise[0], noise[1] if len(noise) > 1 else np.zeros_like(noise[0])) if self.followed else None

    def fill(self, columns: np.ndarray, simulation: Simulation, moment: Moment | None) -> None:
        """With all of its paths."""
        for field, rows in zip(simulation.carried(), self.fields(columns), strict=True):
            simulation.engine.read(field, rows)
        for quantity, rows in zip(self.followed, self._noise(columns), strict=True):
            rows[...] = getattr(moment, quantity)

    def _shares(self, fields: np.ndarray) -> list[np.ndarray]:
        cells, shape = self._extent.cells.size, (self._extent.nodes, fields.shape[2])
        nodes = self._grid.nodes(self._space)
        return [self._grid.to_share(part.take(nodes, axis=0)).reshape(cells, *shape) for part in fields]

    def _all_modes(self, columns: np.ndarray) -> np.ndarray:
        whole = np.full((len(self.followed), self._modes, columns.shape[1]), -np.inf)
        whole[:, self._own_modes] = self._noise(columns)
        return self._grid.reduce(whole, MPI.MAX).reshape(len(self.followed) * self._modes, columns.shape[1])

    def portable(self, columns: np.ndarray) -> np.ndarray:
        shares = np.reshape(self._shares(self.fields(columns)), (self._extent.own_dofs, columns.shape[1]))
        return np.concatenate([shares, self._all_modes(columns)])

    def _local_fields(self, shares: np.ndarray, count: int) -> np.ndarray:
        return np.array([self._grid.nodes_from_share(self._space, part) for part in np.split(shares, count)])

    def local(self, portable: np.ndarray) -> np.ndarray:
        shares, noise = np.split(portable, [self._extent.own_dofs])
        columns = np.empty((self.rows, portable.shape[1]))
        self.fields(columns)[...] = self._local_fields(shares, self._extent.components)
        self._noise(columns)[...] = noise.reshape(len(self.followed), self._modes, noise.shape[1])[:, self._own_modes]
        return columns

    def whole(self, columns: np.ndarray, *, is_solution: bool) -> np.ndarray:
        rows, fields = self._extent.cells.total * self._extent.nodes, self.solution if is_solution else self.fields
        parts = [
            self._extent.cells.joined(part).reshape(rows, columns.shape[1]) for part in self._shares(fields(columns))
        ]
        return np.concatenate([*parts, *([] if is_solution else [self._all_modes(columns)])]).T.copy()

    def solution_from_whole(self, whole: np.ndarray) -> np.ndarray:
        return self._local_fields(_share_of(whole, self._solution), self._solution.components)

    def from_whole(self, whole: np.ndarray) -> np.ndarray:
        return self.local(np.concatenate([_share_of(whole, self._extent), whole[:, self._extent.dofs :].T]))


def _share_of(whole: np.ndarray, extent: Extent) -> np.ndarray:
    by_cell = whole[:, : extent.dofs].reshape(len(whole), extent.components, extent.cells.total, extent.nodes)
    return by_cell[:, :, extent.cells.own].reshape(len(whole), extent.own_dofs).T
