"""What the solvers of one matrix have in common."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...._base.native import Call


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

    def renew(self, step: float) -> bool:
        """Take M - step K at the present coefficients. Says whether that is symmetric and positive definite, so that
        it can be solved to rounding without pivoting."""
