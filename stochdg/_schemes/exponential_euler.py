"""The exponential Euler scheme, which takes a linear implicit part exactly."""

from __future__ import annotations

from .formula import Formula
from .orders import Orders
from .symbols import Step, SymbolicState


def exponential_euler(step: Step) -> SymbolicState:
    u, boundary_data = step.u, step.implicit(0 * step.u)
    return step.phi(0, u + step.noise(u)) + step.k * step.phi(1, step.explicit(u) + boundary_data)


EXPONENTIAL_EULER = Formula("exponential-euler", exponential_euler, Orders(0.5, 1.0))
