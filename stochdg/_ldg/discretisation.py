"""A system on a mesh: its components, and the forms that take them together."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._base.types import Expression, Field, Form, Space, Symbol
from .._mesh.grid import Grid
from .._mesh.patches import require_unfolded
from .._mesh.scattered import located
from .._mesh.tags import with_markers
from .._model.system import System, pressures_of
from .._program.ops import Op, Project, Reduce
from .._program.reductions import Reduction
from .._program.variables import Load, Var
from .._ufl import algebra
from .._ufl.inputs import depends_on, symbols_in
from . import flows
from .boundaries import boundary_parts
from .coefficients import NoiseTerm, read_coefficients
from .convection import Convection, StatedFluxes
from .decisions import Decisions
from .expansions.white import FacetWhiteExpansion
from .forms import Component, Setting
from .incompressibility import Incompressibility
from .input.reading import checked_expression, checked_form
from .integration import Integration
from .limiters.extinction import BoundedNoise
from .noise import Forcing, Noises, processes_of
from .options import SpaceOptions, Treatment
from .own_fluxes import OwnFluxes
from .resolution import Resolution
from .sides import Sides
from .symbols import Symbols, Unknown


class LDG:
    """`end_time` says how far in time the coefficients are examined. Collective."""

    def __init__(
        self,
        system: System,
        grid: Grid,
        options: SpaceOptions,
        end_time: float = 0.0,
        treatment: Treatment | None = None,
        *,
        is_differentiated: bool = False,
    ) -> None:
        require_unfolded(grid)
        self.system, self.grid, self.options, self.treatment = system, grid, options, treatment or Treatment()
        self.is_drift_implicit = self.treatment.is_drift_implicit
        self.integration = Integration(grid, options.degree, options.quadrature_degree)
        symbols = self.symbols = Symbols(self.integration, processes_of(system, grid), list(system.fields))
        symbols.lags, symbols.end_time = self.treatment.lag != "none", end_time
        symbols.are_inputs_differentiated = is_differentiated
        sides = Sides(symbols)
        self.within_cells, self.in_traces = sides.within_cells, sides.in_traces
        self.space, self.phi, self.dx = symbols.space, fd.TestFunction(symbols.space), self.integration.dx
        self._coefficients = read_coefficients(system, symbols, is_drift_implicit=self.is_drift_implicit)
        self.noises = Noises(system, symbols, self._coefficients)
        self._boundaries = boundary_parts(system, symbols, self._coefficients)
        self.noises.require_open_boundaries(self._boundaries)
        self._stated_fluxes = StatedFluxes.read(system, symbols, options)
        # Those in the equations. Observables may add more.
        self.stated_reductions = list(symbols.reductions)
        self._stated_derived, self._carriers = list(symbols.derived), list(symbols.fluxes)
        self._facet_noise: dict[Forcing, Expression] = {}
        self.decide(end_time)

    def decide(self, end_time: float) -> None:
        """Make the components for the present values of the inputs. The user's functions are not called again."""
        symbols = self.symbols
        self.decisions, symbols.derived = Decisions(end_time), list(self._stated_derived)
        for expansion in [*symbols.expansions, *(draw.expansion for draw in symbols.all_draws)]:
            expansion.choose_degree(self.decisions)
        self.noises.choose_flows(self.treatment, self.decisions)
        self.resolution = Resolution(symbols, self.decisions)
        self.of: dict[Unknown, Component] = {}
        setting = Setting(
            self.system, symbols, self.options, self.resolution, self.decisions, self.of, self._with_own_fluxes
        )
        for one in symbols.unknowns:
            self.of[one] = Component(setting, one, self._coefficients[one], self._boundaries[one])
        self.components = list(self.of.values())
        self.evolving = [one for one in self.components if not one.is_constraint]
        pairs = (
            [[self.of[one] for one in symbols.fields[name]] for name in pair]
            for pair in pressures_of(self.system).items()
        )
        self.pressures = {pressure: Incompressibility(pressure, velocity) for (pressure,), velocity in pairs}
        self._forces: dict[tuple[Incompressibility, str], list[Form]] = {}
        # The pressure of a velocity that evolves is found only together with that, in a step.
        with_a_step = [one for one, flow in self.pressures.items() if not flow.velocity[0].is_constraint]
        self.constraints = [one for one in self.components if one.is_constraint and one not in with_a_step]
        self.convection = Convection(setting, self._stated_fluxes, self.pressures)
        self.own_fluxes = OwnFluxes(setting, self.convection, [self.of[one] for one in self._carriers])
        self._penalty_noise = self._balance_penalties()
        # A run with limiters adds these, before it makes its scheme.
        self.bounded: dict[Component, BoundedNoise] = {}
        self._reductions: dict[Symbol, Reduction] = {}

    def _with_own_fluxes(self, form: Form) -> Form:
        return self.own_fluxes.on_facets(form) if depends_on(form, self.symbols.fluxes.values()) else form

    def under(self, treatment: Treatment) -> LDG:
        """The same symbols and components, with the drift split in another way. All noise stays in Ito's form."""
        other = copy.copy(self)
        other.treatment, other.is_drift_implicit = (
            dataclasses.replace(treatment, flows="none"),
            treatment.is_drift_implicit,
        )
        other._forces = {}
        other.noises = self.noises.without_flows(treatment, self.decisions.end_time)
        return other

    def _balance_penalties(self) -> dict[Component, list[Form]]:
        """Conservative white noise needs further modes on the facets wherever diffusion has a penalty."""
        found: dict[Component, list[Form]] = {one: [] for one in self.components}
        for forcing in self.noises.forcings:
            white = {
                self.of[one]: term.g
                for one, term in forcing.terms.items()
                if term.is_conservative and term.expansion.variance is None and self.of[one].has_penalty
            }
            if white and forcing not in self._facet_noise:
                expansion = FacetWhiteExpansion(self.integration)
                self._facet_noise[forcing] = self.symbols.further_increment(forcing.process, expansion)
            for component, g in white.items():
                found[component].append(component.penalty_noise(g, self._facet_noise[forcing]))
        return found

    def drift(self, component: Component) -> Form:
        """-div F + psi, and the user's drift_form."""

        def timed(form: Form) -> Form:
            return form if self.is_drift_implicit or component.is_constraint else self.symbols.present(form)

        def force(one: Component) -> Form:
            terms = one.coefficients
            forms = one.source("source", terms.stepped_source), one.own_form(one.title("drift_form"), terms.drift_form)
            return timed(algebra.sum_of_forms(forms))

        convection = self.own_fluxes.with_rules(component, component.resolved("flux", self.convection.form(component)))
        return algebra.sum_of_forms([timed(convection), self._force(component, "drift", force)])

    def _force(self, component: Component, kind: str, form_of: Callable[[Component], Form]) -> Form:
        """The component's form. An incompressible velocity's is tested so that gradients drop out."""
        if (flow := self._incompressibility_of(component)) is None:
            return form_of(component)
        if (flow, kind) not in self._forces:
            self._forces[flow, kind] = flow.reconstructed(list(map(form_of, flow.velocity)))
        return self._forces[flow, kind][flow.velocity.index(component)]

    def _incompressibility_of(self, component: Component) -> Incompressibility | None:
        return next((flow for flow in self.pressures.values() if component in flow.velocity), None)

    def pressure_gradient(self, component: Component) -> Form:
        flow = self._incompressibility_of(component)
        return flow.gradient(component) if flow else ufl.Form([])

    def noise(self, component: Component) -> Form:
        """What is taken in Ito's sense."""
        forms = self._penalty_noise[component]
        if bounded := self.bounded.get(component):
            forms = [*forms, bounded.change * self.phi * self.dx]

        def among(one: Component, *, is_solenoidal: bool) -> Form:
            apart = [*self.flowing(one), *(bounded.terms if bounded else ())]
            terms = [term for term in one.coefficients.noise if term not in apart]
            return algebra.sum_of_forms(one.noise(t) for t in terms if (t in self.noises.solenoidal) == is_solenoidal)

        forces = self._force(component, "noise", functools.partial(among, is_solenoidal=False))
        return algebra.sum_of_forms([forces, among(component, is_solenoidal=True), *forms])

    def flowing(self, component: Component) -> list[NoiseTerm]:
        return [forcing.terms[component.unknown] for forcing in self.noises.flows if component.unknown in forcing.terms]

    def flow(self, component: Component) -> Form:
        """The rest, which is taken in Stratonovich's."""
        is_explicit = not self.is_drift_implicit
        return algebra.sum_of_forms(
            flows.form(component, term, is_explicit=is_explicit) for term in self.flowing(component)
        )

    def further_implicit(self, component: Component) -> Form:
        """All that is taken at the new time, but for diffusion and dispersion."""
        forms = [self.drift(component)] if self.is_drift_implicit or component.is_constraint else []
        if self.is_drift_implicit and self.noises.flows:
            forms.append(self.inverse_step * self.flow(component))
        if self.treatment.flows == "all":
            forms += [flows.penalty(component, term) for term in self.flowing(component)]

        def force(one: Component) -> Form:
            terms = one.coefficients
            source = one.source("implicit_source", terms.implicit_source)
            return algebra.sum_of_forms([source, one.own_form(one.title("implicit_form"), terms.implicit_form)])

        return algebra.sum_of_forms(
            [*forms, self._force(component, "implicit", force), self.pressure_gradient(component)]
        )

    @functools.cached_property
    def inverse_step(self) -> Symbol:
        """1 / k, which turns an increment of the noise into an implicit term."""
        return self.symbols.scalar("inverse_step")

    def projections_in(self, *expressions: Form | Expression) -> list[Project]:
        """For the gradients and the fluxes that the expressions hold, each after those that it holds in turn."""
        held = set(symbols_in(*expressions))
        centred = self.components if self.options.source_gradient == "centred" else []
        found = [one.gradient for one in self.components if one.v in held]
        found += [one.centred_gradient for one in centred if one.centred in held]
        for op in (op for op in [*self.own_fluxes.all_projections(), *self.moments] if op.target in held):
            found += [*self.projections_in(op.form), op]
        return list(dict.fromkeys(found))

    @property
    def moments(self) -> list[Project]:
        """Of the forces on incompressible velocities."""
        return [op for flow in self.pressures.values() for op in flow.moments]

    def definition(self, variable: Var) -> Op | None:
        """The op that works out a gradient, a reduction or a bounded noise from the present fields."""
        if isinstance(variable, Load):
            return None
        if variable in self.symbols.reductions:
            return Reduce(self.reductions_in(variable)[variable], variable)
        ops = [*self.projections_in(variable), *(op for noise in self.bounded.values() for op in noise.definitions)]
        return next((op for op in ops if op.writes()[0] is variable), None)

    @property
    def materials(self) -> list[Project]:
        """The cells' mean diffusions that weigh the fluxes, where they differ between paths or times."""
        return [one.contrast.projection for one in self.components if one.contrast.projection]

    def space_of(self, count: int) -> Space:
        """For this many components, side by side."""
        return self.grid.space(self.options.degree, (count,) if count > 1 else ())

    def together(self, forms: list[Form], shared_with: Sequence[Form] = ()) -> Form:
        """One finished form, with a component of the test function for each of these.

        Its quadrature is what it would get in a sum with the forms that it is `shared_with`.
        """
        if len(forms) > 1:
            tests = fd.TestFunction(self.space_of(len(forms)))
            forms = [algebra.replaced(form, {self.phi: test}) for form, test in zip(forms, tests, strict=True)]
        return self.integration.finished(*forms, shared_with=algebra.sum_of_forms(shared_with))

    def functional(self, title: str, form: Form) -> Form:
        """One of the user's, checked and finished."""
        form = self.symbols.present(checked_form(title, form, self.symbols))
        if depends_on(form, self.symbols.deltas):
            form = ufl.Form([self._with_one_side(part) for part in form.integrals()])
        return self.integration.finished(self.components[0].own_form(title, form))

    def _with_one_side(self, integral: ufl.Integral) -> ufl.Integral:
        """s.delta takes values at a point, which may lie on a facet."""
        is_at_a_point = integral.integral_type() == "cell" and depends_on(integral.integrand(), self.symbols.deltas)
        return integral.reconstruct(self.within_cells(integral.integrand())) if is_at_a_point else integral

    def pointwise(self, title: str, value: Any) -> Expression:
        """One of the user's expressions, checked, for use at one time level."""
        return self.symbols.present(checked_expression(title, value, self.symbols))

    def reductions_in(self, *expressions: Form | Expression) -> dict[Symbol, Reduction]:
        """Each s.integral, s.at and s.max that the expressions need, in the order in which to work them out."""
        held, found = set(symbols_in(*expressions)), {}
        for symbol, operand in reversed(self.symbols.reductions.items()):
            if symbol in held:
                if symbol not in self._reductions:
                    self._reductions[symbol] = self._reduction(symbol, operand)
                found[symbol] = self._reductions[symbol]
                held |= set(symbols_in(operand, found[symbol].operand))
        gradients = [op.form for op in self.projections_in(*(one.operand for one in found.values()))]
        if any(depends_on(form, self.symbols.reductions) for form in gradients):
            raise ValueError(
                "s.integral cannot hold the gradient of a field whose Dirichlet value holds s.integral. "
                "The same goes for s.at, s.max and s.min."
            )
        return dict(reversed(found.items()))

    def behind(self, *expressions: Form | Expression) -> list[Form | Expression]:
        """The expressions, and the forms and scalars of all gradients and reductions that they need."""
        found = [*expressions, *(projection.form for projection in self.projections_in(*expressions))]
        found += [one.operand for one in self.reductions_in(*found).values()]
        return [*found, *(projection.form for projection in self.projections_in(*found))]

    def holds_time(self, *expressions: Form | Expression) -> bool:
        return any(depends_on(part, [self.symbols.t]) for part in self.behind(*expressions))

    def _reduction(self, symbol: Symbol, operand: Form | Expression) -> Reduction:
        if symbol in self.symbols.outflows:
            component = self.of[self.symbols.outflows[symbol]]
            markers = {part.subdomain_id(): None for part in with_markers("s.outflow", operand, self.grid).integrals()}
            return Reduction(self.own_fluxes.outflow(component, list(markers), lambda: self._solved_with(component)))
        position = self.symbols.points.get(symbol)
        if isinstance(operand, ufl.Form):
            return Reduction(self.in_traces(self.functional("s.integral", operand)))
        if position is None:
            operand = self.pointwise("s.max or s.min", operand)
            # A function that is linear along each axis has its extremes at the corners.
            is_linear = algebra.polynomial_degree(operand, self.integration.degree_of) in [(0, True), (1, True)]
            cell = self.grid.cell
            points = cell.lattice(1) if is_linear else cell.sample_points(self.options.degree)
            return Reduction(self.within_cells(operand), points)
        patch, _, is_inside = located(self.grid, np.array([position]))
        if not is_inside.all():
            raise ValueError(f"the point {list(position)} of s.at lies outside the mesh")
        return Reduction(self.within_cells(self.pointwise("s.at", operand)), patch)

    def _solved_with(self, component: Component) -> Form:
        """The implicit terms of its subsystem."""
        from .subsystems import Subsystems  # which is made from this

        subsystems = Subsystems(self)
        (some,) = (some for some in subsystems.among(self.components) if component in some)
        return algebra.sum_of_forms(subsystems.terms[one].operator for one in some)

    def cell_by_cell(self, expression: Form | Expression) -> Form | Expression:
        """For checks on the values that the fields hold in Firedrake, where their LDG gradients are not kept."""
        gradients: Mapping[Field, Any] = {one.v: ufl.grad(one.u) for one in self.components}
        expression = algebra.replaced(self.symbols.present(expression), self.own_fluxes.cell_by_cell())
        return algebra.replaced(self.symbols.present(expression), gradients)

    def sample_reductions(self, reductions: Mapping[Symbol, Reduction]) -> None:
        """Give the symbols their values in Firedrake."""
        for symbol, reduction in reductions.items():
            symbol.assign(reduction._replace(operand=self.cell_by_cell(reduction.operand)).sampled(self.grid))
