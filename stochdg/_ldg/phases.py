"""The times and paths at which a formula must be examined, since a run has too many to examine them all.

A formula changes its character only where one of its parts changes sign, as x - t does when a source enters the domain
and t - 30 when it is switched on, or where the argument of one of its functions gets steeper. Both are cheap to
follow through all times and all values of the Parameters. They sort these into a few *phases*, and each is examined.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from .._base.types import Expression
from .._compiler.graph import Node, ordered
from .._compiler.numeric import Sampler
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._mesh.quadrature import facet_rule
from .._ufl.inputs import symbols_in
from .symbols import Symbols

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SWITCHES = (*_COMPARISONS, "abs", "min", "max")
_WITHOUT_ARGUMENT = (*_SWITCHES, "add", "multiply", "where", "entry", "and", "or", "not")
_LANDMARK_CELLS, _MOST_PHASES = 32, 16
# Times are tried on a grid. Where a sign flips between two, that gap is divided, and so on.
_INSTANTS, _DIVISION, _MOST_DIVISIONS, _MOST_CASES = 257, 32, 7, 2**14
_GOLDEN = (5**0.5 - 1) / 2


class Case(NamedTuple):
    """Without a path, the Parameters keep their present values."""

    path: int | None
    time: float


class Phases:
    """Of an expression on a patch; by default, on all cells. Collective."""

    def __init__(self, symbols: Symbols, expression: Expression, patch: Patch | None = None) -> None:
        self._symbols, self._grid = symbols, symbols.integration.grid
        held = symbols_in(expression := ufl.as_ufl(expression))
        self.holds_time = symbols.t in held
        self._parameters = {one: symbol for one, symbol in symbols.parameters.symbols.items() if symbol in held}
        self.has_switches, self._signed, self._arguments = False, list[Node](), list[Node]()
        # The whole, and its sums, functions and switches, but for those inside a Table.
        self._shapes: list[Node] = []
        # The nodes that vary in space.
        self._placed: set[Node] = set()
        if self.holds_time or self._parameters:
            self._sampler = Sampler(self._grid, expression, _landmarks(self._grid, patch))
            self._find_parts()

    def _find_parts(self) -> None:
        swept, placed = {self._symbols.t, *self._parameters.values()}, self._placed
        moving, in_tables = set[Node](), set[Node]()
        for node in ordered(self._sampler.roots):
            if node.op == "entry" or not in_tables.isdisjoint(node.args):
                in_tables.add(node)
            if node.op in ("geometry", "field") or not placed.isdisjoint(node.args):
                placed.add(node)
            if not (node.data[0] in swept if node.op == "constant" else not moving.isdisjoint(node.args)):
                continue
            moving.add(node)
            if node in self._sampler.roots or not (node in in_tables or node.op in ("constant", "multiply")):
                self._shapes.append(node)
            self.has_switches |= node.op in _SWITCHES
            if node.op in ("min", "max"):
                self._signed.append(Node("subtract", node.args, None, node.varies))
            elif node.op == "abs":
                self._signed += node.args
            elif node.op in ("add", *_COMPARISONS) or node in self._sampler.roots:
                self._signed.append(node)
            if node.args and node.op not in _WITHOUT_ARGUMENT:
                operands = node.args[node.op == "divide" :]
                self._arguments += [one for one in operands if one in moving and one in placed]

    def _ranges(self, nodes: Sequence[Node], paths: np.ndarray | None, times: np.ndarray) -> np.ndarray:
        """The least and the greatest value over the mesh, as an array (2, cases, nodes)."""
        values = {self._symbols.t: times}
        if paths is not None:
            values |= {symbol: one.values[paths] for one, symbol in self._parameters.items()}
        negated, greatest = self._grid.reduce(self._sampler.extremes(nodes, values), MPI.MAX)
        return np.array([-negated, greatest])

    def _phases(self, paths: np.ndarray | None, times: np.ndarray) -> np.ndarray:
        """A row for each case: the sign of each part, or 0 if it has both; then the octave of each steepness."""
        low, high = self._ranges([*self._signed, *self._arguments], paths, times)
        count, is_comparison = len(self._signed), [node.op in _COMPARISONS for node in self._signed]
        signs = (low[:, :count] > 0) * 1 - (high[:, :count] < np.where(is_comparison, 0.5, 0))
        with np.errstate(all="ignore"):
            octaves = np.nan_to_num(np.log2(high - low)[:, count:], nan=0).clip(-99, 99)
        return np.hstack([signs, np.floor(octaves + _GOLDEN).astype(int)])

    def _through_time(
        self, end_time: float, paths: np.ndarray | None, most: int = _INSTANTS
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """Paths, times and phases, for cases that close in on each flip of a sign."""
        count = 1 if paths is None else len(paths)
        instants = np.clip(_MOST_CASES // count, 3, most) if self.holds_time and end_time else 1
        # Away from round times, at which a front may lie on the cells' sides.
        shares = np.append(0, ((np.arange(instants - 1) + _GOLDEN) / max(instants - 2, 1)).clip(max=1))
        places, times = np.repeat(np.arange(count), len(shares)), np.tile(end_time * shares, count)
        phases, signed = self._phases(None if paths is None else paths[places], times), len(self._signed)
        for _ in range(_MOST_DIVISIONS):
            flips = (abs(np.diff(phases[:, :signed], axis=0)) == 2).any(axis=1) & (np.diff(places) == 0)
            if not len(gaps := np.flatnonzero(flips)) or (division := min(_MOST_CASES // len(gaps), _DIVISION)) < 2:
                break
            if len(times) > 4 * _MOST_CASES:
                break
            new = (times[gaps, None] + np.diff(times)[gaps, None] * np.arange(1, division) / division).ravel()
            gaps = np.repeat(gaps, division - 1)
            found = self._phases(None if paths is None else paths[places[gaps]], new)
            places, times = np.insert(places, gaps + 1, places[gaps]), np.insert(times, gaps + 1, new)
            phases = np.insert(phases, gaps + 1, found, axis=0)
        return None if paths is None else paths[places], times, phases

    def courses(self, end_time: float, path: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Times, and rows that follow its parts through them: their extremes, and whether they change sign in space."""
        paths, times, _ = self._through_time(end_time, None if path is None else np.array([path]), 16 * _INSTANTS)
        low, high = np.nan_to_num(self._ranges(self._shapes, paths, times), posinf=0, neginf=0).swapaxes(1, 2)
        is_placed = [node in self._placed for node in self._shapes]
        return times, np.vstack([high, low[is_placed], ((low < 0) & (high > 0))[is_placed]])

    def distinct_paths(self, among: range | None = None) -> np.ndarray | None:
        """One for each set of values of its Parameters, in their order. None if it holds none."""
        if not self._parameters:
            return None
        among = among or range(min(len(one.values) for one in self._parameters))
        values = np.column_stack([one.values[among.start : among.stop] for one in self._parameters])
        return among.start + np.unique(values, axis=0, return_index=True)[1]

    def by_phase(self, end_time: float, paths: np.ndarray | None = None) -> dict[bytes, list[Case]]:
        """The middle, the first and the last case of each phase."""
        if not self._signed and not self._arguments:
            return {}
        paths, times, phases = self._through_time(end_time, paths)
        kinds, numbers = np.unique(phases, axis=0, return_inverse=True)
        # If there are too many: those with the most changes of sign inside the domain, and some of the others.
        signs, octaves = np.split(kinds, [len(self._signed)], axis=1)
        order = np.lexsort([-octaves.sum(axis=1), abs(signs).sum(axis=1)])
        found = {}
        for kind in [*order[: _MOST_PHASES // 2], *spread(order[_MOST_PHASES // 2 :], _MOST_PHASES // 2)]:
            members = np.flatnonzero(numbers.ravel() == kind)
            chosen = dict.fromkeys(members[[len(members) // 2, 0, -1]].tolist())
            found[kinds[kind].tobytes()] = [Case(None if paths is None else int(paths[i]), times[i]) for i in chosen]
        return found

    def times(self, end_time: float, usual: np.ndarray) -> list[float]:
        """For the present Parameters: the usual times, and one in each phase that they miss."""
        if not self.holds_time or not end_time:
            return [0.0]
        met = {row.tobytes() for row in self._phases(None, usual)}
        return [*usual, *(cases[0].time for phase, cases in self.by_phase(end_time).items() if phase not in met)]

    def cases(self, end_time: float) -> list[Case]:
        """Some even times on the paths with extreme Parameters, and one case of each phase."""
        paths, instants = self.distinct_paths(), np.linspace(0, end_time, 9 if self.holds_time and end_time else 1)
        cases = [Case(path, time) for path in self.extreme_paths() for time in instants]
        return cases + [some[0] for some in self.by_phase(end_time, paths).values()]

    def visit(self, end_time: float) -> Iterator[Case]:
        return visited(self._symbols, self.cases(end_time))

    def extreme_paths(self) -> Sequence[int | None]:
        return self._symbols.parameters.telling() if self._parameters else [None]

    def values_in(self, case: Case) -> tuple[float, ...]:
        return case.time, *(float(one.values[case.path or 0]) for one in self._parameters)


def visited(symbols: Symbols, cases: Iterable[Case]) -> Iterator[Case]:
    """Assign each case in turn, and then the present values: the reference engine may be in the middle of a run."""
    before = {symbol: symbol.values().copy() for symbol in [symbols.t, *symbols.parameters.symbols.values()]}
    try:
        for case in dict.fromkeys(cases):
            symbols.t.assign(case.time)
            if case.path is not None:
                symbols.parameters.assign(case.path)
            yield case
    finally:
        for symbol, values in before.items():
            symbol.assign(values[0])


def spread(items: np.ndarray, most: int) -> np.ndarray:
    """All of them, or so many at no even stride."""
    return items if len(items) <= most else items[np.unique((np.arange(most) * _GOLDEN % 1 * len(items)).astype(int))]


def _landmarks(grid: Grid, patch: Patch | None) -> Patch:
    """A few points all over the patch, the same on any partition."""
    patch = patch or Patch.of_integral(grid, "cell", "everywhere", 0, disjoint=True)
    places = grid.position[patch.cells[:, 0]].astype(np.int64)
    ends = grid.reduce(np.array([-places.min(initial=grid.total), places.max(initial=0)]), MPI.MAX)
    share = _LANDMARK_CELLS / max(grid.comm.allreduce(patch.size), 1)
    chosen = (places * _GOLDEN % 1 < share) | np.isin(places, abs(ends))
    points = facet_rule(grid.cell, 3) if patch.on_facets else grid.cell.lattice(1)
    return Patch(grid, patch.cells[chosen], patch.frames[chosen], points, patch.on_facets)
