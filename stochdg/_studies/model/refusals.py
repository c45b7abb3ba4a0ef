"""What would make a derivative mislead."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._base.types import Expression, Form, Symbol
from ..._derivatives.jumps import jumps
from ..._derivatives.variables import Variables
from ..._ldg.discretisation import LDG
from ..._program.ops import Compound
from ..._run.problem import Problem
from ..._run.simulation import Simulation
from ..._ufl.components import components
from ..._ufl.inputs import integrands, is_internal, symbols_in
from .inputs import Holder, SymbolHolder
from .plan import Plan

STOP_WHEN = (
    "a Model takes no stop_when: a stopping time moves in whole steps, so a derivative would miss that other values "
    "stop the paths at other times. Weigh the cost smoothly instead, as with "
    "ufl.exp(-s.time_integral(rate)) for a rate that rises where the paths should stop."
)


def held_symbols(plan: Plan, simulation: Simulation) -> list[Symbol]:
    """All that the outputs are worked out from, but for the run's own."""
    ldg, problem = simulation.ldg, plan.problem
    programs = [*(step.ops for step in simulation.steps.values()), simulation.settling, simulation.begin_integrals]
    read = [one for program in programs for one in Compound(program.ops).reads() if hasattr(one, "dat")]
    stated = [*plan.quantities.measured, *(one.coefficients.initial for one in ldg.components)]
    built_in = [
        one for part in [*ldg.symbols.expansions, *(a.expansion for a in ldg.symbols.all_draws)] for one in part.inputs
    ]
    found = symbols_in(*read, *ldg.behind(*stated), *problem.terms(), *built_in, *ldg.symbols.inputs_of_derived)
    derived = {function for one in ldg.symbols.derived for function in [one.function, *one.others]}
    return [one for one in found if not is_internal(one) and one not in derived and one not in ldg.symbols.varying]


def require_held(holders: Mapping[str, Holder | None], held: Sequence[Symbol], problem: Problem) -> None:
    parameters, coordinates = problem.ldg.symbols.parameters, problem.grid.mesh.coordinates
    for name, holder in holders.items():
        if holder is None:
            if not problem.modes:
                raise ValueError(f"the input {name!r} is the increments, but the equation has no noise")
            continue
        own = holder.symbols(parameters)
        if {*held, *parameters.symbols.values()}.isdisjoint(own):
            raise ValueError(
                f"neither the equation nor an output holds the input {name!r}, so its derivative would be zero "
                "whatever it does. It must stand in them itself: not its float, a copy, or a Function made from it."
            )
        others = [
            part for one in [*held, coordinates] if one is not own[0] or one is coordinates for part in one.subfunctions
        ]
        if isinstance(holder, SymbolHolder) and any(np.shares_memory(holder.read(), one.dat.data_ro) for one in others):
            raise ValueError(
                f"the input {name!r} shares its values with the mesh or with another Function in the equation, which "
                "its derivative would miss. Write a component as f[i], and not as f.sub(i)."
            )


class Refusals:
    """The methods raise `ValueError`."""

    def __init__(self, plan: Plan, variables: Variables) -> None:
        self._plan, self._variables, self._ldg = plan, variables, plan.problem.ldg
        symbols = self._ldg.symbols
        noise = [one.symbol for some in symbols.channels.values() for one in some] * variables.has_increments
        self._active = {*variables.inputs, *symbols.solution, *symbols.numbers, *noise}
        self.require_smooth_output = functools.cache(self._require_smooth_output)

    def require_derivable(self) -> None:
        if self._plan.problem.limiters:
            raise ValueError(
                "a Model with a limiter has no derivatives: a limiter switches from cell to cell, so the slope along "
                "the branch taken says little of nearby values. Resolve the fronts with diffusion instead."
            )
        inputs, symbols = self._variables.inputs.keys(), self._ldg.symbols
        if any(one.sums is None and one.function in inputs for one in symbols.derived):
            raise ValueError(
                "an input stands in fd.interpolate, or is a Function of a quadrature element on another rule, where "
                "its derivative would be lost. Write the expression itself, or use a Lagrange element."
            )
        if any(
            not inputs.isdisjoint(one.inputs)
            for one in [*symbols.expansions, *(a.expansion for a in symbols.all_draws)]
        ):
            raise ValueError(
                "an input stands in the modes of a QWiener with more than 64, where its derivative would be lost. "
                "Put it into the coefficient of the noise."
            )
        for title, term in _stated_terms(self._ldg):
            self._require_continuous(title, term)

    def _require_smooth_output(self, name: str) -> None:
        quantities = self._plan.quantities
        is_sample = name in quantities.samples
        title = f"samples[{name!r}]" if is_sample else f"the observable {name!r}"
        self._require_continuous(title, (quantities.samples if is_sample else quantities.observables)[name])

    def _require_continuous(self, title: str, term: Form | Expression) -> None:
        parts = (part for whole in _with_numbers(self._ldg, term) for part in integrands(whole))
        for scalar in (one for part in parts for one in components(part).ravel()):
            if jumps(scalar, self._ldg.grid, self._active.__contains__, self._variables.moves):
                raise ValueError(
                    f"{title} holds an indicator, or another jump that the inputs move. A derivative sees only the "
                    "slopes on both sides, and so would miss its whole effect. Smooth it, as with "
                    "(1 + ufl.tanh((s.u - level) / width)) / 2."
                )


def _with_numbers(ldg: LDG, term: Form | Expression) -> Iterator[Form | Expression]:
    """And all that stands behind its s.integral, s.at, s.max and s.time_integral."""
    yield term
    for symbol in symbols_in(term):
        if symbol in ldg.symbols.reductions:
            yield from _with_numbers(ldg, ldg.symbols.reductions[symbol])
        elif symbol in ldg.symbols.time_integrals:
            yield from _with_numbers(ldg, ldg.symbols.time_integrals[symbol].rate)


def _stated_terms(ldg: LDG) -> Iterator[tuple[str, Any]]:
    """As the user wrote them, with no Ito correction."""
    for one in ldg.components:
        terms = one.coefficients
        named = [
            (name, getattr(terms, name))
            for name in ("initial", "flux", "implicit_source", "drift_form", "implicit_form")
        ]
        named += [("source", terms.stated_source), *(("diffusion", A) for A in terms.stated_diffusions.values())]
        named += [("noise", term.form if term.g is None else term.g * term.increment) for term in terms.noise]
        named += [("storage", terms.storage), ("numerical_flux", ldg.convection.numerical_fluxes.get(one))]
        for part in one.boundary:
            named += [
                ("a boundary condition", data) for data in (part.value, part.diffusive_flux, part.outside, part.slope)
            ]
        yield from ((one.title(name), term) for name, term in named if term is not None)
