"""What the set-up has decided from the values of its inputs, so that it can tell when it must decide again."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

from .._base.native import Call
from .._base.types import Expression, Symbol
from .._ufl.inputs import symbols_in

Verdict = TypeVar("Verdict")


class _Decision(NamedTuple):
    inputs: list[Symbol]
    judge: Call
    verdict: Any
    is_quadrature: bool


class Decisions:
    """They hold for all times up to `end_time`, and for all values of the Parameters. Collective."""

    def __init__(self, end_time: float) -> None:
        self.end_time = end_time
        self._made: list[_Decision] = []

    def decide(self, judge: Callable[[], Verdict], *expressions: Expression, is_quadrature: bool = False) -> Verdict:
        """`judge` reads the present values of the symbols in these expressions. It may raise a refusal."""
        verdict = judge()
        if inputs := symbols_in(*expressions):
            self._made.append(_Decision(inputs, judge, verdict, is_quadrature))
        return verdict

    @property
    def inputs(self) -> list[Symbol]:
        return [symbol for decision in self._made for symbol in decision.inputs]

    def still_hold(self, changed: Collection[Symbol], *, keeps_quadrature: bool = False) -> bool:
        """After these have got new values. The time among them stands for a later `end_time`."""
        due = [decision for decision in self._made if not set(changed).isdisjoint(decision.inputs)]
        return all(
            decision.judge() == decision.verdict
            for decision in due
            if not (keeps_quadrature and decision.is_quadrature)
        )
