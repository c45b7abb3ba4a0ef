"""The task of `convergence`: each path's error, against an exact solution or a finer level."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from ..._base.types import Expression, Symbol
from ..._ldg.coefficients import owned
from ..._ldg.input.reading import read_components, value_of
from ..._ldg.symbols import Unknown
from ..._mesh.prolongation import Prolongation
from ..._mesh.quadrature import HIGHEST_RULE
from ..._model.system import Lone, by_name
from ..._program.dependencies import Update
from ..._program.ops import Reduce
from ..._program.reductions import Reduction
from ..._run.level import Level
from ..._run.problem import Problem
from ..._run.scheduling.progress import Progress
from ..._run.scheduling.task import Task
from ..._run.simulation import Simulation
from ..._ufl import algebra
from ..._ufl.inputs import depends_on
from .dual_norm import DualNorm

NORMS = ("l2", "l2-normalised", "max", "gradient", "l1", "h-1")
_FURTHER_FOR_L1 = {1: 60, 2: 16, 3: 6}
# How the errors of several fields make one, unless by their squares.
_JOINED = {"max": np.maximum, "l1": np.add}


# The exact value of some components.
Exact = dict[Unknown, Expression]


def exact_solution(problem: Problem, exact: Any) -> Exact:
    system, symbols = problem.system, problem.ldg.symbols
    if not isinstance(exact, Mapping):
        exact = value_of("exact", exact, symbols)
    given, found = by_name("exact", exact, system), Exact()
    for name in (name for name in system.fields if name in given):
        title = owned(system, "exact", name)
        parts = [symbols.present(part) for part in read_components(title, given[name], symbols, name)]
        if any(depends_on(part, [*symbols.solution, *symbols.numbers]) for part in parts):
            raise ValueError(
                f"{title} may depend on s.x, s.t, s.W and s.W_integral, but not on s.{name} or s.grad_{name}"
            )
        found |= dict(zip(symbols.fields[name], parts, strict=True))
    if not found:
        raise ValueError("exact must give at least one field")
    return found


class Comparison(Task):
    """Row i of the study is level i against the exact solution or, without one, against level i + 1 or the last.

    A system has each field's errors too. Its own join those of the fields in `exact`, or of all that evolve.
    """

    def __init__(
        self,
        levels: list[Level],
        exact: list[Exact] | None,
        observables: list[dict[str, Any]],
        norms: Sequence[str],
        save_at: Any,
        *,
        over_time: bool,
        against_last: bool = False,
    ) -> None:
        self.levels, self._norms, self._over_time = levels, norms, over_time
        partners = levels if exact else levels[-1:] * (len(levels) - 1) if against_last else levels[1:]
        pairs, dual_norms = list(zip(levels, partners, strict=False)), functools.cache(DualNorm)
        wanted = ("all" if save_at is None else save_at) if over_time or "gradient" in norms else None
        compared = [a.timeline.times[a.timeline.saved_steps(wanted)] for a, _ in pairs]
        compared = [times[b.timeline.holds(times)] for times, (_, b) in zip(compared, pairs, strict=True)]
        self._rows = [
            _Row(a.simulation, b.simulation, exact[i] if exact else None, norms, dual_norms)
            for i, (a, b) in enumerate(pairs)
        ]
        system, compared_fields = levels[0].simulation.problem.system, self._rows[0].fields
        evolving = [name for name, one in compared_fields.items() if not one.is_constraint]
        self._tables = {"errors": list(compared_fields) if exact or not evolving else evolving}
        if not isinstance(system, Lone):
            self._tables |= {f"field_errors/{name}": [name] for name in compared_fields}
        self.columns = {f"{prefix}/{norm}": len(pairs) for prefix in self._tables for norm in norms}
        self.columns |= {f"level_observables/{name}": len(levels) for name in observables[0]}
        self._observables = {
            f"level_observables/{name}": [
                level.simulation.measurement(forms[name]) for level, forms in zip(levels, observables, strict=True)
            ]
            for name in observables[0]
        }

        instants = np.unique(np.concatenate(compared))
        slack = 1e-6 * min(level.timeline.sizes.min() for level in levels)
        instants = instants[np.diff(instants, append=np.inf) > slack]
        self.stops = np.stack(
            [np.searchsorted(level.timeline.times, instants + slack, "right") - 1 for level in levels], axis=1
        )
        # The time that each comparison stands for in the gradient norm; zero where a row is not compared.
        self._spans = np.zeros((len(instants), len(pairs)))
        for row, times in enumerate(compared):
            spans = np.diff(times, prepend=0.0)
            self._spans[np.searchsorted(instants, times - slack), row] = np.where(
                spans > 0, spans, pairs[row][0].timeline.sizes[0]
            )

    def record(self, stop: int, paths: np.ndarray, progress: Progress) -> None:
        is_last = stop == len(self.stops) - 1
        for name, measurements in self._observables.items() if is_last else ():
            progress.tables[name][paths] = np.column_stack([measure()[: len(paths)] for measure in measurements])
        for index in np.flatnonzero(self._spans[stop]).tolist():
            row = self._rows[index]
            row.transfer()
            for norm in (norm for norm in self._norms if norm == "gradient" or self._over_time or is_last):
                by_field = row.errors(norm, len(paths))
                for prefix, names in self._tables.items():
                    error = functools.reduce(_JOINED.get(norm, np.hypot), [by_field[one] for one in names])
                    column = progress.tables[f"{prefix}/{norm}"][:, index]
                    if norm == "gradient":
                        column[paths] = np.hypot(column[paths], self._spans[stop, index] ** 0.5 * error)
                    else:
                        column[paths] = np.maximum(column[paths], error)


class _Row:
    """Errors are integrated on the finer mesh, on which a nested coarser solution is exact."""

    def __init__(
        self,
        coarse: Simulation,
        fine: Simulation,
        exact: Exact | None,
        norms: Sequence[str],
        dual_norms: Callable[[Simulation], DualNorm],
    ) -> None:
        self._coarse, self._fine = coarse, fine
        ldg, degree = fine.ldg, fine.ldg.options.degree
        self._copies: list[tuple[Any, Any]] = []
        partners = dict(zip(ldg.symbols.unknowns, coarse.ldg.symbols.unknowns, strict=True))
        values = exact or {one: self._copy_of(partner.u) for one, partner in partners.items()}
        slopes = {
            one: algebra.gradient(value, ldg.grid.dim) if exact else self._copy_of(partners[one].v)
            for one, value in (values.items() if "gradient" in norms else ())
        }
        if exact is None:
            self._prolong = Prolongation(coarse.ldg.grid, ldg.grid, degree)
        sources = [source for source, _ in self._copies]
        self._update_coarse = coarse.bind([Update(sources)])
        self.fields = {one.name: ldg.of[one] for one in values}

        rule = 2 * degree + (0 if exact is None else 6)

        def measure(norm: str, some: list[Unknown]) -> Callable[[], np.ndarray]:
            if norm == "max":
                largest = functools.reduce(ufl.max_value, [abs(one.u - values[one]) for one in some])
                return fine.engine.bind(Reduce(Reduction(largest, ldg.grid.cell.sample_points(degree))))
            differences = [one.v - slopes[one] if norm == "gradient" else one.u - values[one] for one in some]
            if norm == "h-1":
                squares = list(map(dual_norms(fine).squares, differences))
                return lambda: np.sqrt(sum(one() for one in squares))
            volume = ldg.integration.volume if norm == "l2-normalised" else 1
            square = sum(ufl.dot(one, one) if one.ufl_shape else one**2 for one in differences)
            if norm == "l1":
                # The error has kinks where it changes its sign, so this takes many points.
                points = min(4 * degree + _FURTHER_FOR_L1[ldg.grid.dim], HIGHEST_RULE[ldg.grid.dim])
                return fine.measurement(ldg.integration.finished(ufl.sqrt(square) * ldg.dx(degree=points)))
            integral = fine.measurement(ldg.integration.finished(square / volume * ldg.dx, default=rule))
            return lambda: np.sqrt(integral())

        self._measure = {
            norm: {name: measure(norm, ldg.symbols.fields[name]) for name in self.fields} for norm in norms
        }

    def _copy_of(self, symbol: Symbol) -> Expression:
        ldg = self._fine.ldg
        self._copies.append((symbol, ldg.symbols.field(ldg.grid.space(ldg.options.degree, symbol.ufl_shape), "coarse")))
        return self._copies[-1][1]

    def transfer(self) -> None:
        self._update_coarse()
        engine = self._fine.engine
        for source, copy in self._copies:
            engine.write(copy, self._prolong(self._coarse.values([source])).reshape(-1, engine.width))

    def errors(self, norm: str, paths: int) -> dict[str, np.ndarray]:
        """Of each field. Infinite on a path that has failed."""
        is_lost, found = ~(self._coarse.alive & self._fine.alive)[:paths], {}
        for name, measure in self._measure[norm].items():
            found[name] = measure()[:paths]
            found[name][is_lost] = np.inf
            if math.isnan(found[name].sum()):
                title = self.fields[name].title("exact")
                raise ValueError(f"{title} is NaN somewhere on the mesh at t = {self._fine.time:g}")
        return found
