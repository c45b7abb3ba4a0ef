"""The noise terms of all fields on one mesh, and the drift that turns Stratonovich noise into Ito's."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._base.types import Expression
from .._mesh.grid import Grid
from .._mesh.tags import Tags
from .._model.equation import Evolving, Noise, Scalar
from .._model.system import Lone, System, by_name, pressures_of
from .._random.process import Process
from .._ufl import algebra
from .._ufl.inputs import depends_on, is_number_of_the_path, terminals
from .._ufl.scalars import written_out
from .._ufl.structure import Meaning, structure
from .boundaries import BoundaryPart
from .calculus import Correction, conservative_correction, ito_correction
from .coefficients import Coefficients, NoiseTerm, owned, require_uniform
from .decisions import Decisions
from .input.reading import checked_expression, read_tested, split, value_of
from .obstacles import why_no_explicit_flow, why_no_flow
from .options import Treatment
from .symbols import PlacedProcess, Symbols, Unknown


@dataclass(frozen=True, eq=False)
class Forcing:
    """One of the user's noise terms, and what it does to each component that it moves."""

    title: str
    terms: dict[Unknown, NoiseTerm]
    is_stratonovich: bool
    process: Process

    @property
    def is_pathwise(self) -> bool:
        """Whether Ito's sense and Stratonovich's are the same."""
        return not (self.process._has_quadratic_variation or self.process._has_jumps)

    def correction(self, symbols: Symbols, prepare: Callable[[Expression], Expression]) -> dict[Unknown, Correction]:
        first = next(iter(self.terms.values()))
        derive = conservative_correction if first.is_conservative else ito_correction
        variance = first.expansion.variance if self.process._has_quadratic_variation else ufl.zero()
        return derive(symbols, {one: prepare(term.g) for one, term in self.terms.items()}, variance)


def stated_noise(system: System) -> list[tuple[str | None, Noise]]:
    """In the order of the modes, each with the field whose own it is."""
    fields = [(name, field) for name, field in system.fields.items() if isinstance(field, Evolving)]
    own: list[tuple[str | None, Noise]] = [(name, term) for name, field in fields for term in field.noise]
    return own + [(None, term) for term in system.noise]


def processes_of(system: System, grid: Grid) -> list[PlacedProcess]:
    return [
        PlacedProcess(term.wiener, _markers(term, grid))
        for _, term in stated_noise(system)
        for _ in range(grid.dim if term.conservative else 1)
    ]


def _markers(noise: Noise, grid: Grid) -> tuple[int, ...]:
    """They share no facet. Collective."""
    if noise.on is None:
        return ()
    tags = Tags(grid, "exterior_facet")
    is_on = np.zeros(tags.count, dtype=bool)
    try:
        for tag in noise.on:
            is_on |= (tags.is_everything(tag) and not grid.is_closed) or tags.members[tags.marker(tag)]
    except ValueError as error:
        raise ValueError(f"in Noise(on=...): {error}") from None
    return tags.cover(is_on)


class Noises:
    """Making this adds the noise to the coefficients, and puts them in Ito form.

    `flows` are the forcings that the scheme takes in Stratonovich's sense. If it would have liked more, `obstacle` says
    what kind of noise stood in the way.
    """

    def __init__(self, system: System, symbols: Symbols, coefficients: Mapping[Unknown, Coefficients]) -> None:
        self._system, self._symbols, self._coefficients = system, symbols, coefficients
        self.forcings: list[Forcing] = []
        stated, dim = stated_noise(system), symbols.integration.grid.dim
        processes = list(zip(symbols.process("increment") if stated else [], symbols.expansions, strict=False))
        for name, noise in stated:
            copies = [processes.pop(0) for _ in range(dim if noise.conservative else 1)]
            increment = ufl.as_vector([one for one, _ in copies]) if noise.conservative else copies[0][0]
            blank = NoiseTerm(None, None, increment, copies[0][1], noise.wiener, noise.conservative)
            terms = {
                unknown: _through_boundary(blank, g, symbols, _markers(noise, symbols.integration.grid))
                if noise.on
                else replace(blank, g=g, form=form)
                for unknown, (g, form) in self._read(name, noise, increment).items()
            }
            calculi = system.calculus, getattr(system.fields.get(name or ""), "calculus", None)
            self.forcings.append(Forcing(self._title("noise", name), terms, "stratonovich" in calculi, noise.wiener))
            for unknown, term in terms.items():
                if isinstance(system.fields[unknown.name], Scalar):
                    _require_plain(f"the noise of {unknown.name!r}", term)
                coefficients[unknown].noise.append(term)
        self._velocities = [symbols.fields[name] for name in pressures_of(system).values()]
        # The terms on incompressible velocities that have no divergence themselves.
        self.solenoidal = [
            forcing.terms[one]
            for forcing in self.forcings
            for velocity in self._velocities
            if self._is_solenoidal(forcing, velocity)
            for one in velocity
        ]
        self._require_meaning()
        for unknown, correction in self._corrections(algebra.differentiable):
            terms_of = coefficients[unknown]
            terms_of.diffusions = _with_half(terms_of.diffusions, correction.diffusions)
            # Not +=, which assigns to a term that is a bare Function.
            terms_of.source = terms_of.source + correction.source / 2
            terms_of.flux = terms_of.flux + correction.flux / 2

    def _require_meaning(self) -> None:
        rough = [one for one in self.forcings if one.is_pathwise and one.process._smoothness <= 0.5]
        for forcing in self.derivable() if rough else ():
            if forcing in rough:
                raise ValueError(
                    f"{forcing.title} is multiplicative, so sd.Fractional needs hurst > 1/2: for a rougher path, the "
                    "integral of g(u) dW has no meaning of its own. For hurst = 1/2, take the Wiener process itself."
                )

    def require_open_boundaries(self, boundaries: Mapping[Unknown, Sequence[BoundaryPart]]) -> None:
        """Those through which noise flows. Collective."""
        for forcing in self.forcings:
            for one, term in forcing.terms.items():
                held = [part for part in boundaries[one] if term.on and part.value is not None]
                for part in held if self._coefficients[one].diffusions else ():
                    tags, own = Tags(self._symbols.integration.grid, "exterior_facet"), part.ds.subdomain_id()
                    if own == "everywhere" or any(
                        tags.anywhere(tags.members[a] & tags.members[b]) for a in term.on for b in np.ravel([own])
                    ):
                        raise ValueError(
                            f"{forcing.title} is a flux through {part.where}, where Dirichlet gives the value and "
                            "would take it all back. Use sd.Neumann or sd.Robin there, or put s.W in the value."
                        )

    def _is_solenoidal(self, forcing: Forcing, velocity: list[Unknown]) -> bool:
        """Whether it is a u, or without boundaries a u + b . grad u, for some a and b that are the same everywhere."""
        terms, first, grid = [forcing.terms.get(one) for one in velocity], velocity[0], self._symbols.integration.grid
        if not all(term and term.is_pointwise and is_number_of_the_path(term.increment) for term in terms):
            return False
        own, slopes = {symbol for one in velocity for symbol in (one.u, one.v)}, set()
        for one in velocity:
            g = written_out(forcing.terms[one].g)
            if algebra.polynomial_degree(g, lambda part: int(part in own)) != (1, True) or depends_on(
                g, own - {one.u, one.v}
            ):
                return False
            along = [written_out(part) for part in (algebra.partial(g, one.u), *algebra.partial(g, one.v))]
            rest = algebra.replaced(g, {one.u: ufl.zero(), one.v: 0 * first.v})
            if (
                not all(map(is_number_of_the_path, along))
                or not algebra.is_zero(rest)
                or (depends_on(g, [one.v]) and not grid.is_closed)
            ):
                return False
            slopes.add(
                structure(
                    along, lambda node: Meaning(str(id(node))) if isinstance(node, fd.Constant | fd.Function) else None
                )
            )
        return len(slopes) == 1

    def choose_flows(self, treatment: Treatment, decisions: Decisions) -> None:
        held = [term.g for forcing in self.forcings for term in forcing.terms.values() if term.g is not None]
        self.flows, self.obstacle = decisions.decide(
            lambda: self._flows(treatment, decisions.end_time), *(() if treatment.flows == "none" else held)
        )
        for terms in self._coefficients.values():
            terms.stepped_diffusions, terms.stepped_source = terms.diffusions, terms.source
        if self.flows:
            self._leave_out_corrections()

    def without_flows(self, treatment: Treatment, end_time: float) -> Noises:
        """For a scheme that would take some, but has to share the forms of one that takes none."""
        other, (flows, obstacle) = copy.copy(self), self._flows(treatment, end_time)
        other.obstacle = obstacle or ("is stated for another scheme" if flows else None)
        return other

    def _flows(self, treatment: Treatment, end_time: float) -> tuple[list[Forcing], str | None]:
        if treatment.flows == "none":
            return [], None
        if treatment.flows == "stated":
            pathwise = [one for one, why in self.derivable().items() if one.is_pathwise and not why]
            reasons = {one: why_no_flow(self._symbols, [one.terms], end_time) for one in self._stratonovich + pathwise}
            return [one for one, why in reasons.items() if why is None], next(filter(None, reasons.values()), None)
        forcings = list(found := self.derivable())
        reason = next(filter(None, found.values()), None) or why_no_explicit_flow(
            self._symbols, [one.terms for one in forcings], end_time
        )
        return [] if reason else forcings, reason

    def _leave_out_corrections(self) -> None:
        for terms in self._coefficients.values():
            terms.stepped_diffusions, terms.stepped_source = terms.stated_diffusions, terms.stated_source
        for forcing in self.forcings:
            sign = (forcing in self._stratonovich) - (forcing in self.flows)
            for unknown, found in forcing.correction(self._symbols, algebra.differentiable).items() if sign else ():
                terms, matrices = self._coefficients[unknown], {a: sign * B for a, B in found.diffusions.items()}
                stepped = _with_half(terms.stepped_diffusions, matrices)
                terms.stepped_diffusions = {a: A for a, A in stepped.items() if not _cancels(A, matrices.get(a))}
                terms.stepped_source = terms.stepped_source + sign * found.source / 2

    def _title(self, term: str, name: str | None) -> str:
        return f"{term} of the system" if name is None else owned(self._system, term, name)

    def _read(self, name: str | None, noise: Noise, increment: Expression) -> dict[Unknown, tuple[Any, Any]]:
        system, symbols = self._system, self._symbols
        evolving = [field for field, stated in system.fields.items() if isinstance(stated, Evolving)]
        if noise.form is not None:
            forms = read_tested(self._title("the noise form", name), noise.form, symbols, name or evolving, increment)
            return {unknown: (None, symbols.present(form)) for unknown, form in forms.items()}
        title, given = self._title("noise", name), noise.g
        if not isinstance(given, Mapping):
            given = value_of(title, given, symbols)
        if name is not None and isinstance(given, Mapping):
            raise TypeError(f"{title} moves that field alone. Give a dictionary by field name to sd.System(noise=...).")
        found: dict[Unknown, tuple[Any, Any]] = {}
        for field, g in ({name: given} if name else by_name("g in the system's noise", given, system)).items():
            if field not in evolving:
                raise ValueError(f"{title} names {field!r}, but a constraint takes no noise")
            own, shape = title if name else f"the system's noise on {field!r}", symbols.shape(field)
            value = value_of(own, g, symbols)
            is_matrix = noise.conservative and len(checked_expression(own, value, symbols).ufl_shape) == len(shape) + 2
            wanted = (*shape, *[symbols.integration.grid.dim] * 2) if is_matrix else shape
            checked = checked_expression(own, value, symbols, wanted, on_facets=bool(noise.on))
            parts = split(symbols.present(checked), shape)
            if (noise.conservative or noise.on) and any(depends_on(part, symbols.deltas) for part in parts):
                raise ValueError(
                    f"{own} is {'on a boundary' if noise.on else 'conservative'}, so it cannot hold s.delta"
                )
            found |= {unknown: (part, None) for unknown, part in zip(symbols.fields[field], parts, strict=True)}
        return found

    @functools.cached_property
    def _stratonovich(self) -> list[Forcing]:
        """Those that are stated so, and need a correction."""
        stated = [one for one in self.forcings if one.is_stratonovich and not one.is_pathwise]
        return self.multiplicative('calculus="stratonovich"', stated)

    def _corrections(self, prepare: Callable[[Expression], Expression]) -> list[tuple[Unknown, Correction]]:
        return [pair for forcing in self._stratonovich for pair in forcing.correction(self._symbols, prepare).items()]

    def unguarded(self, unknown: Unknown) -> tuple[dict[Unknown, Expression], Expression]:
        """The diffusions and the source as stored files know them: without guards in their derivatives."""
        terms = self._coefficients[unknown]
        diffusions, source = terms.stated_diffusions, terms.stated_source
        for correction in (found for one, found in self._corrections(lambda g: g) if one is unknown):
            diffusions, source = _with_half(diffusions, correction.diffusions), source + correction.source / 2
        return diffusions, source

    def multiplicative(self, purpose: str, among: list[Forcing] | None = None) -> list[Forcing]:
        """Those that depend on the path; `purpose` is what needs to differentiate them."""
        for forcing, reason in (found := self.derivable(among)).items():
            if reason:
                where = "" if isinstance(self._system, Lone) else f" (in {forcing.title})"
                raise ValueError(f"{purpose} cannot take noise that {reason}{where}.")
        return list(found)

    def derivable(self, among: list[Forcing] | None = None) -> dict[Forcing, str | None]:
        """Those that depend on the path, each with the reason why it cannot be differentiated, if there is one.

        If `among` is given, each needs its derivative along itself only. Otherwise, along all the noise.
        """
        found = {}
        for forcing in self.forcings if among is None else among:
            moved = {one for other in (self.forcings if among is None else [forcing]) for one in other.terms}
            following = self._following(moved)
            changing = [*(s for one in moved for s in (one.u, one.v)), *following, *self._symbols.history()]
            if any(depends_on(term.form if term.g is None else term.g, changing) for term in forcing.terms.values()):
                reasons = (self._why_not_differentiable(term, following) for term in forcing.terms.values())
                found[forcing] = next(filter(None, reasons), None)
                if any(self._coefficients[one].storage is not None for one in moved):
                    found[forcing] = "is multiplicative, where it moves a field with a storage. Write it in Ito's sense"
        return found

    def _following(self, moved: set[Unknown]) -> list[Expression]:
        """The symbols of the constraints and integrals that change at once when these components do."""
        symbols, following = self._symbols, list[Any]()
        held = {symbol: [symbols.present(form)] for symbol, form in symbols.reductions.items()}
        for one, terms in self._coefficients.items():
            if not isinstance(self._system.fields[one.name], Evolving):
                parts = [*terms.pointwise, terms.implicit_form, *(other.u for other in terms.diffusions)]
                held[one.u] = held[one.v] = [*map(symbols.present, parts)]
        held |= {flux: [one.u, *self._coefficients[one].pointwise] for one, flux in symbols.fluxes.items()}
        changing = [symbol for one in moved for symbol in (one.u, one.v)]
        for _ in held:
            following = [s for s, parts in held.items() if any(depends_on(p, changing + following) for p in parts)]
        return following

    def _why_not_differentiable(self, term: NoiseTerm, following: list[Expression]) -> str | None:
        symbols, g = self._symbols, term.g
        gradients = [one.v for one in symbols.unknowns]
        if term.process._has_jumps:
            return "is multiplicative and has jumps: a jump J moves u by g(u) J, and has no correction term"
        if term.on:
            return "is multiplicative on a boundary: the correction term is infinite"
        if g is None:
            return "is a form and depends on the path. Give it as a coefficient, sd.Noise(g, wiener)"
        moves_velocity = any(term in self._coefficients[one].noise for some in self._velocities for one in some)
        if moves_velocity and term not in self.solenoidal:
            return (
                "is multiplicative and gives an incompressible velocity a divergence: the correction term is not local"
            )
        if term.expansion.variance is None:
            return "is white in space and multiplicative: the correction term is infinite. Use coloured noise"
        if depends_on(g, symbols.history()):
            return "depends on s.W"
        if depends_on(g, symbols.deltas):
            return "is multiplicative at a point: the correction term is infinite"
        if depends_on(g, following):
            return "depends on a constraint or an integral that the noise moves: the correction term is not local"
        if any(algebra.has_derivative_of(g, one.u) for one in symbols.unknowns):
            return "holds grad(s.u). Write s.grad_u"
        if symbols.integration.grid.radial_power and (term.is_conservative or depends_on(g, gradients)):
            return "is multiplicative and takes a derivative, in coordinates that are not Cartesian"
        if term.is_conservative and (g.ufl_shape or depends_on(g, gradients)):
            return "is conservative and multiplicative, with a g that is a matrix or holds a gradient"
        if algebra.polynomial_degree(g, lambda terminal: int(terminal in gradients)).value > 1:
            return "is not linear in s.grad_u: its correction would be a diffusion that depends on the gradient"
        return None


def _through_boundary(blank: NoiseTerm, g: Expression, symbols: Symbols, markers: tuple[int, ...]) -> NoiseTerm:
    """<g dW, phi>"""
    integration, phi = symbols.integration, fd.TestFunction(symbols.space)
    rule = {"degree": integration.needed(g * phi, blank.expansion.degree)} if blank.expansion.degree else {}
    forms = [g * blank.increment * phi * integration.ds(marker, **rule) for marker in markers]
    return replace(blank, form=algebra.sum_of_forms(forms), on=markers)


def _require_plain(title: str, term: NoiseTerm) -> None:
    if term.g is None and term.form.empty():
        return
    if not term.is_pointwise or not is_number_of_the_path(term.increment):
        raise ValueError(f"{title} must be a coefficient times a Brownian motion, since it is an sd.Scalar's")
    require_uniform(title, term.g)


def _with_half(
    diffusions: Mapping[Unknown, Expression], further: Mapping[Unknown, Expression]
) -> dict[Unknown, Expression]:
    halves = {one: matrix / 2 for one, matrix in further.items() if not algebra.is_zero(matrix)}
    return {
        **diffusions,
        **{one: diffusions[one] + half if one in diffusions else half for one, half in halves.items()},
    }


def _cancels(difference: Expression, part: Expression | None) -> bool:
    """Whether a matrix of plain numbers is zero but for the rounding of this part."""
    if part is None or not all(one._ufl_is_literal_ or not algebra.is_valued(one) for one in terminals(difference)):
        return False
    left, whole = ([abs(m((), component=i)) for i in np.ndindex(m.ufl_shape)] for m in (difference, part))
    return bool(max(left) <= 1e-14 * max(whole))
