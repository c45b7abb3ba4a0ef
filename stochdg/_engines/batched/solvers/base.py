"""What the solvers of one matrix have in common."""

from __future__ import annotations

import functools
from typing import Protocol

import numpy as np

from ...._base.native import Call

# Between these backward errors, which stiff coupled fields reach, a solve is repeated on its own residual.
HARMLESS, MENDABLE = 5e-14, 1e-8
# The entries of a factor decay away from the diagonal when the step is short. These cannot change a double.
BELOW_ROUNDING = 1e-18


@functools.lru_cache(1)
def rough_vector(size: int) -> np.ndarray:
    """For a trial of a solver."""
    return np.random.default_rng(0).standard_normal(size)


class MatrixSolver(Protocol):
    name: str
    # About how many numbers it holds.
    size: int

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        """The call that solves for the owned rows of x. If it returns a dict, those paths failed."""


class RenewableSolver(MatrixSolver, Protocol):
    """Of a matrix that changes. Costs are counted in applications of the operator to the whole block."""

    is_complete: bool
    cost: float
    renewal_cost: float
    # It goes up when a renewal makes the bound calls void.
    plans: int

    def renew(self, step: float) -> bool:
        """Take M - step K at the present coefficients. Says whether that is symmetric and positive definite, so that
        it can be solved to rounding without pivoting."""
