"""The quadrature rule for data that cannot be projected once and for all, since they move."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.parallel import anywhere
from .._base.types import Expression
from .._mesh.patches import Patch
from .._ufl.inputs import current_values, symbols_in
from .adaptive import AdaptiveMoments, rule_on
from .decisions import Decisions
from .phases import Case, Phases, spread, visited
from .symbols import Symbols

# Errors are shares of the integral of |f|. Smaller ones than the first are the scheme's own.
WORTH_MENDING, WORTH_A_WARNING = 1e-3, 2e-2
# The rules that are tried, by the dimension of what is integrated over.
_HIGHER_RULES = {1: (9, 15, 29, 59, 119, 239), 2: (9, 15, 25, 45), 3: (9, 15)}
# So many paths are all examined. A jump may lie on the cells' sides for most of them, so then more are.
_FEW_PATHS, _FEW_PATHS_WITH_JUMPS = 16, 64
_USUAL_SHARES_OF_TIME = 0, 0.382, 0.854
# Data that have all but left the domain are judged against this share of their greatest size: in time, and over paths.
_FADED_IN_TIME, _FADED_ON_A_PATH = 0.1, 1e-9


class _Finding(NamedTuple):
    """The integral of |f|, and each rule's error, up to the first that is good enough."""

    size: float
    errors: list[float]


class RaisedRule:
    """For a scalar on a patch, where the degree would otherwise be `rule`. Collective.

    `error` is what the chosen rule leaves. With `is_continuous`, the scalar's jumps are only kinks of what holds it.
    """

    def __init__(
        self, symbols: Symbols, decisions: Decisions, data: Expression, rule: int, patch: Patch, *, is_continuous: bool
    ) -> None:
        self._symbols, self._decisions, self._patch, grid = symbols, decisions, patch, patch.grid
        self._degrees = [rule, *(degree for degree in _HIGHER_RULES[grid.dim - patch.on_facets] if degree > rule)]
        self._moments, self._phases = (
            AdaptiveMoments(patch, data, grid.basis(grid.space(0))),
            Phases(symbols, data, patch),
        )
        # The error at a kink is about the square of that at a jump.
        self._power = 2 if is_continuous else 1
        self._inputs = {symbol: np.empty(0) for symbol in symbols_in(data) if symbol not in symbols.varying}
        self._findings: dict[tuple[float, ...], _Finding] = {}
        self._examined: set[tuple[float, bytes]] = set()
        self._degree, self.error = rule, 0.0

    def choose(self) -> tuple[int, bool]:
        """The degree for the present inputs, and whether its error is worth a warning."""
        self._forget_outdated()
        if cases := self._cases():
            findings = {self._phases.values_in(case): self._finding(case) for case in visited(self._symbols, cases)}
            self._findings = findings
            self._degree, self.error = self._lowest_good_rule(list(findings.values()))
        return self._degree, self.error > WORTH_A_WARNING

    def _forget_outdated(self) -> None:
        present = {symbol: current_values(symbol) for symbol in self._inputs}
        differs = any(not np.array_equal(present[symbol], values) for symbol, values in self._inputs.items())
        if present and anywhere(self._patch.grid.comm, differs):
            self._inputs, self._findings, self._examined = present, {}, set()

    def _cases(self) -> list[Case]:
        """None are due if there are many paths, and all are in phases that have been examined."""
        phases, end_time = self._phases, self._decisions.end_time
        paths, few = phases.distinct_paths(), _FEW_PATHS_WITH_JUMPS if phases.has_switches else _FEW_PATHS
        by_phase = phases.by_phase(end_time, paths)
        keys = {(end_time, phase) for phase in by_phase}
        if paths is not None and len(paths) > few and keys and keys <= self._examined:
            return []
        self._examined |= keys
        instants = [end_time * share for share in _USUAL_SHARES_OF_TIME] if phases.holds_time else [0.0]
        usual = [Case(path, time) for path in phases.extreme_paths() for time in instants]
        others = [Case(int(path), instants[-1]) for path in (() if paths is None else spread(paths, few))]
        return [*usual, *others, *(case for cases in by_phase.values() for case in cases)]

    def _finding(self, case: Case) -> _Finding:
        if known := self._findings.get(self._phases.values_in(case)):
            return known
        self._moments.refine()
        return _Finding(self._moments.size, list(self._errors()))

    def _errors(self) -> Iterator[float]:
        for degree in self._degrees:
            yield (error := self._moments.error_of(rule_on(self._patch, degree)) ** self._power)
            if not error > WORTH_MENDING:
                return

    def _lowest_good_rule(self, findings: list[_Finding]) -> tuple[int, float]:
        holds_time, errors = self._phases.holds_time, np.zeros(len(self._degrees))
        floor = max(one.size for one in findings) * (_FADED_IN_TIME if holds_time else _FADED_ON_A_PATH)
        for size, own in findings:
            errors[: len(own)] = np.maximum(errors[: len(own)], np.multiply(own, min(size / floor, 1) if floor else 1))
        if (is_good := errors <= WORTH_MENDING).any():
            return self._degrees[is_good.argmax()], 0.0
        # The highest rule is costly, and gains little here. But a sweep must come as near to `solve` as it can.
        if errors[0] <= WORTH_A_WARNING and (holds_time or self._phases.distinct_paths() is None):
            return self._degrees[0], 0.0
        return self._degrees[-1], float(errors[-1])
