"""The fingerprint of the compiled forms by which runs up to format version 4, and Steppers of version 1, are known.

It serves to read those files, and for nothing else. It misses some differences, so whatever goes on from such a file
is stored under the marks of identity.py.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..._base.types import Expression
from ..._compiler.numeric import Sampler
from ..._ldg.symbols import Channel, Symbols, Unknown
from ..._mesh import internals
from ..._mesh.quadrature import cell_rule
from ..._model.system import Lone
from ..._random import brownian
from ..._ufl.inputs import current_values, is_constant, symbols_in
from ..._ufl.lookup import Entries
from ..._ufl.structure import digest
from ..problem import Problem
from ..quantities import Quantities
from ..randomness import Randomness
from ..record import Record
from .marks import Mark, combined


def differences(a: Mapping[str, Any], b: Mapping[str, Any]) -> list[str]:
    """The names whose marks differ."""

    def agree(first: Any, second: Any) -> bool:
        if first is None or second is None or first[0] != second[0] or len(first[1]) != len(second[1]):
            return False
        return np.allclose(first[1], second[1], rtol=1e-10, atol=0, equal_nan=True)

    return [name for name in {**a, **b} if not agree(a.get(name), b.get(name))]


def of_run(
    problems: Sequence[Problem], stops: np.ndarray | None, record: Record, randomness: Randomness
) -> dict[str, Mark]:
    exact = {"kind of run": record.kind, **problems[0].method.described(problems[0].system), "saved times": stops}
    return {
        **{name: (digest(value), []) for name, value in (exact | randomness.described).items()},
        "equation": combined(map(_equation_mark, problems)),
        "mesh": combined(map(_mesh_mark, problems)),
        "time levels": combined((str(len(t)), [t[-1], t.sum(), (t**2).sum()]) for t in record.timelines),
    }


def of_quantities(problem: Problem, wanted: Quantities) -> dict[str, Mark]:
    found = {"observables": _mark_by_name(problem, wanted.observables)}
    if wanted.fields:
        found["fields"] = _mark_of(problem, [part for pair in wanted.fields.items() for part in pair])
    if wanted.stop_when is not None:
        found["stop_when"] = _mark_of(problem, [wanted.stop_when])
    if wanted.samples:
        found["samples"] = _mark_by_name(problem, wanted.samples)
    return found


def of_comparison(
    problem: Problem, exact: Mapping[Unknown, Expression] | None, observables: Mapping[str, Any]
) -> dict[str, Mark]:
    labels = [one.label for one in exact or () if not isinstance(problem.system, Lone)]
    return {
        "exact solution": _mark_of(problem, [*exact.values(), *labels] if exact else [None]),
        "observables": _mark_by_name(problem, observables),
    }


def of_stepper(problem: Problem, randomness: Randomness, paths: range, stored: Mapping[str, Any]) -> dict[str, Mark]:
    """The file has none of the equation's numbers if that held a Function or Constant of the user's."""
    exact = problem.method.described(problem.system) | {"paths": (paths.start, len(paths)), "modes": problem.modes}
    exact |= {"brownian": randomness.is_stepped, "seed or increments": randomness.increments is None}
    structure, numbers = _equation_mark(problem)
    return {
        **{name: (digest(value), []) for name, value in exact.items()},
        "equation": (structure, numbers if stored["equation"][1] else []),
        "mesh": _mesh_mark(problem),
    }


def _equation_mark(problem: Problem) -> Mark:
    """What a lone scalar equation could not have in earlier releases is added only if it is there."""
    ldg, parts = problem.ldg, list[Any]()
    for one in ldg.components:
        terms, (diffusions, source) = one.coefficients, ldg.noises.unguarded(one.unknown)
        parts += [terms.initial, diffusions.get(one.unknown, ufl.zero()), terms.flux, source, terms.drift_form]
        for term in terms.noise:
            parts += [term.form if term.g is None else term.g * term.increment, *["div"] * term.is_conservative]
        for part in sorted(one.boundary, key=lambda part: str(part.ds.subdomain_id())):
            parts += [str((part.ds.subdomain_id(), part.is_wall)), part.value, part.diffusive_flux, part.outside]
            parts += [] if part.slope is None else ["slope", part.slope]
        parts.append(
            ldg.convection.form(one) if ldg.options.numerical_flux or ldg.system.wave_speed is not None else None
        )
        further = {f"diffusion of {other.label}": A for other, A in diffusions.items() if other is not one.unknown}
        further |= {"implicit_source": terms.implicit_source, "dispersion": terms.dispersion}
        parts += [part for name, term in further.items() if not isinstance(term, classes.Zero) for part in (name, term)]
        parts += [] if terms.implicit_form.empty() else ["implicit_form", terms.implicit_form]
        if not isinstance(ldg.system, Lone):
            parts.append(str((one.unknown.label, one.is_constraint, [part.is_listed for part in one.boundary])))
    return _mark_of(problem, parts)


def _mesh_mark(problem: Problem) -> Mark:
    grid = problem.grid
    return digest(grid.cell.name, grid.total, grid.is_closed), _summary(problem, problem.ldg.symbols.x)


def _mark_of(problem: Problem, parts: list[Any]) -> Mark:
    """Of UFL expressions and forms, or of strings and None in their place. Collective."""
    symbols = problem.ldg.symbols
    labels = {symbols.t: "t"}
    for one in symbols.unknowns:
        labels |= {
            one.u: one.label,
            one.v: "v" if isinstance(problem.system, Lone) and one.index is None else f"grad {one.label}",
        }
    reductions = problem.ldg.reductions_in(*(part for part in parts if not isinstance(part, str | None)))
    labels |= {symbol: f"integral {place}" for place, symbol in enumerate(reductions)}
    parts = [*parts, *(symbols.reductions[symbol] for symbol in reductions)]
    parts += [f"{labels[symbol]} at {symbols.points[symbol]}" for symbol in reductions if symbol in symbols.points]
    channels = [
        (f"{kind} {_all_rows(symbols, c)}", c.symbol, c.expansion)
        for kind, some in symbols.channels.items()
        for c in some
    ]
    channels += [(draw.label, draw.symbol, draw.expansion) for draw in symbols.draws]
    numbers = []
    held = symbols_in(*(part for part in parts if not isinstance(part, str | None)))
    held += [symbol for symbol, old in symbols.old.items() if old in held and symbol not in held]
    for label, symbol, expansion in sorted(channels, key=lambda channel: channel[0]):
        labels[symbol] = label
        if symbol in held and not is_constant(symbol):
            # A process on nodes is known by what it makes of fixed numbers.
            probe = brownian.sample(brownian.make_streams("probe", expansion.on_rank, np.zeros(1)), np.ones(1))[0]
            internals.assign(symbol, expansion.values(probe))
            numbers += _summary(problem, symbol)
    labels |= {symbol: f"parameter {place}" for place, symbol in enumerate(symbols.parameters.symbols.values())}
    labels |= {old: f"explicit {labels[symbol]}" for symbol, old in symbols.old.items()}
    for ordinal, symbol in enumerate(symbol for symbol in held if symbol not in labels):
        labels[symbol] = f"input {ordinal}"
        numbers += current_values(symbol).ravel().tolist() if is_constant(symbol) else _summary(problem, symbol)
    return digest(*(_structure(part, labels) for part in parts)), numbers


def _all_rows(symbols: Symbols, channel: Channel) -> slice:
    """Among all modes. Its own `rows` count only those that this rank draws."""
    first = sum(some.total for some in symbols.modes[: channel.term])
    return slice(first, first + symbols.modes[channel.term].total)


def _mark_by_name(problem: Problem, named: Mapping[str, Any]) -> Mark:
    return _mark_of(problem, [part for name in sorted(named) for part in (name, named[name])])


def _summary(problem: Problem, expression: Expression) -> list[float]:
    """Sums of the positive and negative parts, with weights that no symmetry of the data can cancel."""
    grid = problem.grid
    degree = int(np.max(expression.ufl_element().embedded_superdegree)) if isinstance(expression, fd.Function) else 1
    totals = np.zeros(2)
    for patch, values in Sampler(grid, expression, cell_rule(grid.cell, 2 * degree), np.arange(grid.owned)).chunks():
        by_cell = values.reshape(patch.size, -1 if patch.size else 0)
        places = grid.position[patch.cells] * by_cell.shape[1] + np.arange(by_cell.shape[1])
        weighted = by_cell * (1 + (places * 0.6180339887498949) % 1)
        totals += abs(weighted).sum(), (2 * abs(weighted) + weighted).sum()
    return grid.reduce(totals).tolist()


def _structure(part: Any, labels: Mapping[Any, str]) -> str:
    """UFL's own signature depends on the order in which objects were made, so it will not do."""
    if isinstance(part, str | None):
        return str(part)
    if isinstance(part, ufl.Form):
        described = [
            digest(
                i.integral_type(),
                i.subdomain_id(),
                i.metadata().get("quadrature_degree"),
                _structure(i.integrand(), labels),
            )
            for i in part.integrals()
        ]
        return digest(*sorted(described))
    found: dict[Any, str] = {}
    for node in unique_post_traversal(part):
        children = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Sum | classes.Product):
            children.sort()
        elif isinstance(node, classes.MultiIndex):
            children = [str(index) if isinstance(index, classes.FixedIndex) else "i" for index in node]
        elif isinstance(node, classes.ScalarValue):
            children = [repr(float(node))]
        elif node._ufl_is_terminal_:
            children = [node.digest if isinstance(node, Entries) else labels.get(node, "")]
        found[node] = digest(_kind(node), *children)
    return found[part]


def _kind(node: Expression) -> str:
    """Subclasses and the type of a number make no difference to the problem."""
    kinds = {"Number": classes.ScalarValue, "Constant": fd.Constant, "Function": fd.Function}
    return next((name for name, kind in kinds.items() if isinstance(node, kind)), type(node).__name__)
