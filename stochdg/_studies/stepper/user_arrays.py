"""The copies of a Stepper's fields that the user holds, and may change in place."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.parallel import anywhere, summed
from ..._base.types import Field
from ..._mesh import internals
from ..._mesh.grid import grid_of
from ..._run.communicators import Communicators
from ..._run.problem import Problem
from .population import Population


class UserArrays:
    """The array of all values, and a lone path's Functions by name. Collective.

    Those may be on a split mesh while each rank runs the path on a whole one.
    """

    def __init__(
        self, population: Population, problem: Problem, comms: Communicators, functions: dict[str, Field]
    ) -> None:
        self._population, self._comms, self._shape = population, comms, (len(population.paths), problem.dofs)
        self.functions = functions
        # For each local node of the Functions, that of the path.
        self._nodes: np.ndarray | slice = slice(None)
        for function in list(functions.values())[:1]:
            grid, degree = grid_of(function.function_space().mesh()), problem.method.space.degree
            self._owned = internals.node_counts(grid.space(degree))[0]
            if grid is not problem.grid:
                places = problem.grid.canonical_numbers(problem.ldg.space).argsort()
                self._nodes = places[grid.canonical_numbers(grid.space(degree))]
        # The array, if it has been asked for, with a copy of it; and a copy of the Functions' values.
        self._arrays: tuple[np.ndarray, ...] = ()
        self._in_functions = np.empty(0)
        self.renew()

    def array(self) -> np.ndarray:
        if not self._arrays:
            whole = self._population.whole(is_solution=True)
            self._arrays = whole, whole.copy()
        return self._arrays[0]

    def renew(self, *, keeps_array: bool = False) -> None:
        """After the population has changed."""
        self._arrays = self._arrays if keeps_array else ()
        if self._arrays:
            self._arrays[0][...] = self._arrays[1][...] = self._population.whole(is_solution=True)
        if self.functions:
            self._in_functions = self._population.state.solution(self._population.own)[:, self._nodes].copy()
            self.write_functions()

    def write_functions(self) -> None:
        rest = self._in_functions
        for function in self.functions.values():
            size = math.prod(function.ufl_shape)
            internals.assign(function, rest[:size, :, 0].T)
            rest = rest[size:]

    def take_back_functions(self) -> None:
        """Give the population what the user has changed in them. If this is interrupted, it can be repeated."""
        if not self.functions:
            return
        owned = np.concatenate([internals.owned_values(one).T for one in self.functions.values()])
        if anywhere(self._comms.world, (owned != self._in_functions[:, : self._owned, 0]).any()):
            local = np.concatenate([internals.node_values(one).T for one in self.functions.values()])[:, :, None]
            self._population.set_fields(local if isinstance(self._nodes, slice) else self._joined(owned, self._nodes))
            self._in_functions, self._arrays = local, ()

    def _joined(self, owned: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        whole = np.zeros_like(self._population.state.solution(self._population.own))
        whole[:, nodes[: self._owned], 0] = owned
        return summed(self._comms.world, whole)

    def changed_rows(self) -> np.ndarray | None:
        """Of the array, if the user has changed any in place."""
        if not self._arrays:
            return None
        values, before = (one.view(np.int64) for one in self._arrays)
        is_changed = summed(self._comms.world, (values != before).any(axis=1), MPI.LOR)
        return is_changed if is_changed.any() else None

    def take_back_array(self, is_changed: np.ndarray) -> None:
        array = self._arrays[0]
        self.assign(array, is_changed)
        self._arrays = array, array.copy()

    def forget_array(self) -> None:
        self._arrays = ()

    def assign(self, values: Any, is_changed: np.ndarray | bool = True) -> None:
        with self._comms.shared_errors():
            given = np.asarray(np.ma.filled(values, np.nan))
            if given.dtype.kind not in "fiu":
                raise TypeError(f"values must hold real numbers, not values of type {given.dtype}")
            if given.shape not in (self._shape, self._shape[1:], ()):
                raise ValueError(f"values must have the shape (paths, dofs) = {self._shape}, not {given.shape}")
        given = np.broadcast_to(given.astype(float, copy=False), self._shape)
        if self._comms.world.size > 1:
            # Linear algebra need not give the same last bits on all ranks.
            bounded, weights = given.clip(-1e99, 1e99), np.random.default_rng(0).uniform(1, 2, given.shape[1])
            (first, size), *others = self._comms.world.allgather((bounded @ weights, abs(bounded) @ weights))
            slack = 1e-9 * np.nan_to_num(size)
            if not all(np.allclose(other, first, rtol=0, atol=slack, equal_nan=True) for other, _ in others):
                raise ValueError(
                    "values differs between the ranks. All must give the same, so seed any random numbers."
                )
        self._population.assign(given, is_changed)
        self.renew()
