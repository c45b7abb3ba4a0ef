"""What an equation's data do in time that long steps would pass over: pulses, and jumps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.types import Expression, Form
from .._ufl import algebra
from .._ufl.inputs import integrands
from .phases import Phases
from .symbols import Symbols

# A pulse or a jump counts from this share of the range of its formula.
_NOTICEABLE = 0.02
# A change within this share of the run is a jump.
SUDDEN = 1e-9


class Pulses(NamedTuple):
    """The duration and the time of the shortest pulse, and the times of all jumps."""

    duration: float
    time: float
    jumps: np.ndarray


def pulses_in(symbols: Symbols, terms: Iterable[Form | Expression], end_time: float) -> Pulses:
    """Of forms and expressions, on the paths with extreme Parameters. Collective."""
    shortest, jumps = (math.inf, 0.0), [np.empty(0)]
    parts = (algebra.expanded(part) for term in terms for part in integrands(term))
    for data in dict.fromkeys(one for part in parts for one in _data_in_time(symbols, part)):
        phases = Phases(symbols, data)
        for path in phases.extreme_paths():
            times, courses = phases.courses(end_time, path)
            for course in courses:
                least = _NOTICEABLE * np.ptp(course)
                # Less than this is rounding.
                if least > 1e-12 * abs(course).max():
                    shortest = min([shortest, *_peaks(times, course, least), *_peaks(times, -course, least)])
                    jumps.append(times[1:][(abs(np.diff(course)) > least) & (np.diff(times) < SUDDEN * end_time)])
    return Pulses(*shortest, np.unique(np.concatenate(jumps)))


def _peaks(times: np.ndarray, course: np.ndarray, least: float) -> list[tuple[float, float]]:
    """The duration at half height, and the time, of each."""
    # This takes a third of a second, which only runs that choose their steps should pay.
    from scipy import signal

    places, found = signal.find_peaks(course, prominence=least, width=0)
    starts, ends = (np.interp(found[side], np.arange(len(times)), times) for side in ("left_ips", "right_ips"))
    # Where two jumps meet, rounding may leave an instant between them.
    is_real = ends - starts > 1e-13 * times[-1]
    return list(zip((ends - starts)[is_real].tolist(), times[places[is_real]].tolist(), strict=True))


def _data_in_time(symbols: Symbols, expression: Expression) -> Iterator[Expression]:
    """The largest scalars that hold the time, and are known inside the cells before the run."""
    known, timed, unknown = {symbols.t, *symbols.parameters.symbols.values()}, set[Any](), set[Any]()
    for node in unique_post_traversal(expression):
        if node is symbols.t or not timed.isdisjoint(node.ufl_operands):
            timed.add(node)
        is_unknown = node in symbols.varying and node not in known
        is_unknown |= isinstance(node, classes.Argument | classes.GeometricFacetQuantity | classes.Restricted)
        if is_unknown or not unknown.isdisjoint(node.ufl_operands):
            unknown.add(node)
    stack = [expression]
    while stack:
        if (node := stack.pop()) not in timed:
            continue
        timed.remove(node)
        if node not in unknown and algebra.is_scalar(node):
            yield node
        elif node not in unknown and isinstance(node, classes.Condition) and not _has_free_indices(node):
            yield classes.Conditional(node, classes.IntValue(1), classes.Zero())
        else:
            stack += node.ufl_operands


def _has_free_indices(condition: Any) -> bool:
    return any(algebra.is_valued(node) and node.ufl_free_indices for node in condition.ufl_operands)
