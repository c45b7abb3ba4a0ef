"""Runge-Kutta methods for M du/dt = X(u) + I(u), with X explicit and I implicit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import integrate, optimize

Rows = list[list[float]] | np.ndarray


@dataclass(frozen=True, eq=False)
class Tableau:
    """In the form of Shu and Osher. U_0 is the start, and the last stage is the result:

    M U_(i+1) - gamma k I(U_(i+1)) = sum_(j <= i) [states_ij M U_j + k rates_ij X(U_j)] + k first_i I(U_0)

    With `noise`, it can take additive noise too: U_0 is moved by g noise_0 . (dW, H), where H is the mean height of W
    above its chord, and the right-hand side of U_i gets M g noise_i . (dW, H).
    """

    order: int
    states: np.ndarray
    rates: np.ndarray
    first: np.ndarray
    gamma: float = 0.0
    noise: np.ndarray | None = None

    @classmethod
    def from_butcher(
        cls, order: int, explicit: Rows, implicit: Rows | None = None, noise: Rows | None = None
    ) -> Tableau:
        """The rows of the stages after the first. The implicit ones have one more column, and one diagonal entry.

        `noise` has a row for every stage: the multiples of dW and H that it holds.
        """
        rates = np.array(explicit, dtype=float)
        count = len(rates)
        rows = np.zeros((count, count + 1)) if implicit is None else np.array(implicit, dtype=float)
        states, first, gamma = np.eye(1, count).repeat(count, axis=0), rows[:, 0].copy(), float(rows[0, 1])
        added = np.zeros((count + 1, 2)) if noise is None else np.array(noise)
        added[1:] -= added[0]
        for i, j in zip(*np.nonzero(np.tril(rows[:, 1:], -1)), strict=True):
            # gamma k I(U_(j+1)) is M U_(j+1) less that stage's right-hand side.
            share = rows[i, j + 1] / gamma
            for table in (states, rates, first, added[1:]):
                table[i] -= share * table[j]
            states[i, j + 1] += share
        return cls(order, states, rates, first, gamma, None if noise is None else added)

    @property
    def times(self) -> list[float]:
        """Of the stages, as shares of the step."""
        found = np.zeros(len(self.first) + 1)
        for i, (states, rates) in enumerate(zip(self.states, self.rates, strict=True)):
            found[i + 1] = states @ found[:-1] + rates.sum()
        return found.tolist()

    def propagator(self, explicit: np.ndarray, implicit: np.ndarray) -> np.ndarray:
        """One step for stacks of the matrices k X and k I."""
        stages = [np.eye(explicit.shape[-1]) + 0 * explicit]
        inverse = np.linalg.pinv(stages[0] - self.gamma * implicit, rcond=0)
        for states, rates, first in zip(self.states, self.rates, self.first, strict=True):
            kept, moved = (sum(a * U for a, U in zip(row, stages, strict=False)) for row in (states, rates))
            stages.append(inverse @ (kept + explicit @ moved + first * implicit))
        return stages[-1]


def _imex() -> Tableau:
    """Of order three and L-stable, and its last stage is the result, so that constraints hold there.

    Every stage but the second is of order two, and that one only predicts X. This keeps the order with stiff terms and
    boundary values that move, where methods whose stages are of order one lose it.
    """
    # The root of 6 g^3 - 18 g^2 + 9 g - 1 that makes it L-stable.
    g, c = 0.43586652150845900, 0.4
    powers, integrals = np.vander([0, 2 * g, c], increasing=True).T, np.array([1, 1 / 2, 1 / 3])
    b, b_implicit = np.linalg.solve(powers, integrals), np.linalg.solve(powers, integrals - g)
    # The explicit part has z^4 / 40 in its stability polynomial, which suits upwind differences and decay.
    a3 = 1 / 40 / (2 * g**2 * b[2])
    a2, a_implicit = c**2 / (2 * g) - 2 * a3, (c**2 / 2 - g * c) / (2 * g)
    explicit = np.array([[g, 0, 0, 0], [0, 2 * g, 0, 0], [c - a2 - a3, a2, a3, 0], [b[0], 0, *b[1:]]])
    implicit = np.array(
        [
            [0, g, 0, 0, 0],
            [g, 0, g, 0, 0],
            [c - g - a_implicit, 0, a_implicit, g, 0],
            [b_implicit[0], 0, *b_implicit[1:], g],
        ]
    )
    return Tableau.from_butcher(3, explicit, implicit, _noise_of_stages(explicit, implicit))


def _noise_of_stages(explicit: np.ndarray, implicit: np.ndarray) -> np.ndarray:
    """Both sets of weights must give the integral of W over the step, k (dW / 2 + H), for strong order 3/2, and the
    mean of that of W^2, k^2 / 2, for weak order two. The explicit ones also give W's second integral."""
    weights = np.array([[*explicit[-1], 0], implicit[-1]])
    nested = np.append(explicit[-1, 1:] @ explicit[:-1], 0)

    def stages(free: np.ndarray) -> np.ndarray:
        return np.append(free, [1, 0]).reshape(-1, 2)

    def defects(free: np.ndarray) -> np.ndarray:
        noise = stages(free)
        parts = weights @ noise - [1 / 2, 1], weights @ noise**2 @ [1, 1 / 12] - 1 / 2, nested @ noise - [1 / 6, 1 / 2]
        return np.concatenate(parts, axis=None)

    # Of the two solutions, this one has its multiples of dW near the stages' times, and far smaller errors.
    return stages(optimize.root(defects, [0, -1.5, 0.4, 2.8, 0.9, 1, 0.4, 1.6], tol=1e-14).x)


IMEX = _imex()
# Each stage is a mean of Euler steps, which is what limiters need.
SHU_OSHER = Tableau(
    3, np.array([[1, 0, 0], [3 / 4, 1 / 4, 0], [1 / 3, 0, 2 / 3]]), np.diag([1, 1 / 4, 2 / 3]), np.zeros(3)
)
CLASSICAL = Tableau.from_butcher(4, [[1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]])
DORMAND_PRINCE = Tableau.from_butcher(5, np.vstack([np.pad(integrate.RK45.A[1:], [(0, 0), (0, 1)]), integrate.RK45.B]))
