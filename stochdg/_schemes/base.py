"""What a scheme is."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, ClassVar

from .._engines.base import Engine, Failed
from .._space.evaluation.inputs import depends_on
from .._space.ldg import LDG


class Scheme(abc.ABC):
    name: ClassVar[str]
    # The terms, of "convection", "source" and "noise", whose explicit treatment limits the step.
    explicit_terms: ClassVar[tuple[str, ...]] = ("convection", "source", "noise")

    @abc.abstractmethod
    def __init__(self, ldg: LDG, engine: Engine) -> None: ...

    @classmethod
    def strong_order(cls, ldg: LDG) -> float:
        """The order in time that the scheme guarantees for this equation. Refuses one that it cannot take."""
        return 0.5

    @abc.abstractmethod
    def step(self, tick: Callable[[], None]) -> Failed:
        """Take u from t_n to t_n + k. `tick` moves the time, and whatever depends on it, to t_n + k."""


def gradient_update(ldg: LDG, engine: Engine, *expressions: Any) -> Callable[[], None]:
    """The call that sets v to the LDG gradient of u, if the expressions need it."""
    if any(depends_on(expression, [ldg.v]) for expression in expressions):
        return engine.projector(ldg.gradient)
    return lambda: None
