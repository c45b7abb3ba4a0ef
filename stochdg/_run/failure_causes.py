"""Why a path failed. A cause is named only if the path's own values, or the checks before the run, show it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.errors import UnsupportedFormError
from .._base.types import Expression, Symbol
from .._checks.step_limits import StepLimits
from .._compiler.graph import Varies
from .._compiler.numeric import Sampler
from .._engines.base import BLOW_UP, Engine
from .._ldg.boundaries import BoundaryPart
from .._ldg.forms import Component
from .._ldg.options import Treatment
from .._mesh import internals
from .._mesh.cells import Points
from .._mesh.patches import Patch
from .._mesh.quadrature import cell_rule, facet_rule
from .._program.ops import Copy
from .._ufl import algebra
from .._ufl.inputs import current_values, depends_on, symbols_in
from .problem import Problem

_BLEW_UP = f"the solution blew up (NaN, or beyond {BLOW_UP:.0e})"
_IMPLICIT = ("diffusion", "a boundary condition", "implicit_source", "implicit_form", "storage")
_MAY_LEAVE_THEIR_DOMAIN = (classes.Sqrt, classes.Ln, classes.Asin, classes.Acos, classes.Power, classes.Division)


class _Term(NamedTuple):
    name: str
    expression: Expression
    # The integral or the measure on which it lives; None for all cells.
    measure: Any
    component: Component


class FailureCauses:
    """The ops `remember` must come before each step. Collective."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self._problem, self._engine, self._ldg = problem, engine, problem.ldg
        ldg, self._first_component = problem.ldg, problem.ldg.components[0]
        self._terms = [term for one in ldg.components for term in _terms_of(one)]
        self._wild = [term for term in self._terms if not self._is_tame(term.expression)]
        diffusions = [term.expression for term in self._terms if term.name == "diffusion"]
        is_plain = engine.name == "batched" and not any(depends_on(A, ldg.symbols.varying) for A in diffusions)
        is_plain &= not ldg.constraints and not any(term.name.startswith("implicit") for term in self._terms)
        # Otherwise a step from below the limit ends at finite values, which tell as much as the last good ones.
        self._remembers = bool(self._wild) or ldg.treatment != Treatment() or problem.scheme.has_stages or not is_plain
        self._copies = {one.u: ldg.symbols.field(ldg.space, "before") for one in ldg.components if self._remembers}
        self.remember = Copy.whole(list(self._copies.values()), list(self._copies))
        self._samplers: dict[Any, list[Sampler]] = {}
        self._lost: list[Component] = []
        # Of the path that is being explained: each lost component's values after the step.
        self._after: list[np.ndarray] = []

    def _degree(self, expression: Expression, *symbols: Symbol) -> float:
        degree = algebra.polynomial_degree(expression, lambda terminal: int(terminal in symbols))
        return degree.value if degree.is_exact else np.inf

    def _is_tame(self, expression: Expression) -> bool:
        degrees = algebra.polynomial_degrees(
            expression := algebra.expanded(expression), lambda t: not t._ufl_is_literal_
        )
        nodes = (node for node in unique_post_traversal(expression) if isinstance(node, _MAY_LEAVE_THEIR_DOMAIN))
        is_partial = any(algebra.is_no_polynomial(node, degrees) for node in nodes)
        return not is_partial and self._degree(expression, *self._ldg.symbols.solution) <= 4

    def explain(self, places: list[int], solver_failures: Any, step: float, time: float) -> list[str]:
        """For these places of the block, which failed in a step of this size to this time."""
        engine, symbols = self._engine, self._ldg.symbols
        fields, anywhere = [one.u for one in self._ldg.components], self._ldg.grid.comm.allreduce
        held = symbols_in(*fields, *(term.expression for term in self._terms))
        values = {symbol: engine.read(symbol) for symbol in held if symbols.varying.get(symbol) == Varies.WITH_PATH}
        after, messages = [values[u] for u in fields], []
        values |= {u: engine.read(copy) for u, copy in self._copies.items()}
        for place in places:
            for symbol, columns in values.items():
                internals.assign(symbol, np.nan_to_num(columns[:, place]).clip(-1e30, 1e30))
            is_finite = not anywhere(not all(np.isfinite(columns[:, place]).all() for columns in after))
            was_huge = anywhere(any((abs(values[u][:, place]) > 1e30).any() for u in fields))
            is_lost = [anywhere(not (abs(columns[:, place]) < BLOW_UP / 1e5).all()) for columns in after]
            self._lost = [one for one, flag in zip(self._ldg.components, is_lost, strict=True) if flag]
            self._after = [columns[:, place] for columns, flag in zip(after, is_lost, strict=True) if flag]
            try:
                messages.append(self._message(solver_failures.get(place), is_finite or bool(was_huge), step, time))
            except (UnsupportedFormError, ValueError):
                # A term that cannot be sampled must not hide the failure, nor end the other paths.
                messages.append(solver_failures.get(place) or _BLEW_UP)
        symbols.t.assign(time)
        return messages

    def _message(self, solver_failure: str | None, has_grown: bool, step: float, time: float) -> str:
        undefined = self._undefined(step, time) if self._remembers and (solver_failure or not has_grown) else None
        if solver_failure:
            self._ldg.symbols.t.assign(time)
            cause = undefined or self._why_unsolved(solver_failure, step)
            return f"{solver_failure}. Likely cause: {cause}" if cause else solver_failure
        if undefined:
            return f"the solution became NaN. Likely cause: {undefined}"
        if len(self._ldg.components) > 1:
            names = ", ".join(dict.fromkeys(repr(one.unknown.name) for one in self._lost))
            concerns = "; ".join(self._concerns(step, time).values())
            return f"{_BLEW_UP}{f' in {names}' if names else ''}{f'. Likely cause: {concerns}' if concerns else ''}"
        cause = self._why_grown(step, time)
        if cause is None and has_grown and self._is_linear and time > 3 * step:
            return (
                f"the solution grew beyond {BLOW_UP:.0e}, the largest size that is supported. If it is meant to, "
                "rescale it: a further source -c * s.u divides it by exp(c t)"
            )
        if cause:
            return f"{_BLEW_UP}. Likely cause: {cause}"
        return f"{_BLEW_UP}. If it is meant to be that large, rescale it" if has_grown else _BLEW_UP

    def _concerns(self, step: float, time: float) -> dict[str, str]:
        """Those from before the run. An open side is at fault only if the failure is there."""
        concerns = self._problem.concerns(step, max(self._problem.end_time, time))
        sides = [one.open_side.part for one in self._problem.preflights if one.open_side is not None]
        if "inflow" in concerns and not any(map(self._has_failed_on, sides)):
            del concerns["inflow"]
        return concerns

    def _has_failed_on(self, part: BoundaryPart) -> bool:
        """Whether values were lost in the cells along it; or, if they were lost everywhere, were largest there."""
        grid = self._ldg.grid
        cells = np.concatenate([patch.cells[:, 0] for patch in part.patches(grid)])
        nodes = grid.nodes(self._ldg.space)
        for one, after in zip(self._lost, self._after, strict=True):
            sizes, before = np.nan_to_num(abs(after), nan=np.inf, posinf=np.inf), abs(current_values(one.u))
            if not grid.comm.allreduce(bool(np.isfinite(sizes).any())):
                # What stands out from the rest has grown.
                typical = grid.comm.allreduce(before[nodes[: grid.owned]].mean(axis=1).sum()) / grid.total
                sizes = np.where(before > 2 * typical, before, 0)
            largest = [sizes[nodes[chosen]].max(initial=0) for chosen in (cells, slice(grid.owned))]
            there, anywhere = grid.reduce(np.array(largest), MPI.MAX)
            if there >= anywhere / 100 > 0:
                return True
        return False

    def _flat_constraint(self) -> str | None:
        """One without derivatives whose source did not depend on its own field somewhere, at the last good state."""
        for one in self._ldg.constraints:
            terms, others = one.coefficients, [other.u for other in self._ldg.constraints if other is not one]
            is_local = not terms.diffusions and algebra.is_zero(terms.flux) and terms.implicit_form.empty()
            if is_local and not depends_on(terms.source, [one.v, *others]):
                rows = self._sample(self._ldg.symbols.present(_slope(terms.source, one)), None, one)
                if (row := self._first(rows, (rows[:, -1] == 0) & (abs(rows[:, -2]) < 1e20))) is not None:
                    name = one.unknown.name
                    return (
                        f"the constraint of {name!r} does not determine its field {self._place(row, one)}, since its "
                        f"source does not change with s.{name} there. Give it a small slope"
                    )
        return None

    @functools.cached_property
    def _is_linear(self) -> bool:
        return all(
            self._degree(term, *self._ldg.symbols.solution) <= (name != "diffusion") for name, term, *_ in self._terms
        )

    def _sample(self, expression: Expression, measure: Any = None, component: Component | None = None) -> np.ndarray:
        """Rows (x, u, the expression's components) at the points that the scheme may have used, on all ranks."""
        ldg, grid = self._ldg, self._ldg.grid
        kind, marker = ("cell", "everywhere") if measure is None else (measure.integral_type(), measure.subdomain_id())
        u = (component or self._first_component).u
        if (key := (expression, kind, marker, u)) not in self._samplers:
            degree = 2 * ldg.options.degree + 3
            rule = (cell_rule if kind == "cell" else facet_rule)(grid.cell, degree).coordinates
            centre = grid.cell.vertices.mean(axis=0)
            lattice = centre + (grid.cell.sample_points(ldg.options.degree).coordinates - centre) * (1 - 1e-9)
            coordinates = np.vstack([rule, lattice]) if kind == "cell" else rule
            where = [one("+") if kind == "interior_facet" else one for one in (*ldg.symbols.x, u)]
            row = ufl.as_vector([*where, *(expression[index] for index in np.ndindex(expression.ufl_shape))])
            patches = [Patch.of_integral(grid, kind, one, 0, disjoint=True) for one in np.ravel([marker]).tolist()]
            points = Points(coordinates, np.ones(len(coordinates)))
            self._samplers[key] = [Sampler(grid, row, patch).at(points) for patch in patches]
        values = [sampler.values() for sampler in self._samplers[key]]
        return np.concatenate([one.reshape(-1, one.shape[-1]) for one in values])

    def _first(self, rows: np.ndarray, score: np.ndarray) -> np.ndarray | None:
        """The row with the highest positive score, among those of all ranks."""
        best = [(score.max(), rows[score.argmax()].tolist())] if (score > 0).any() else []
        best = self._ldg.grid.comm.allreduce(best)
        return np.array(max(best, key=lambda entry: entry[0])[1]) if best else None

    def _place(self, row: np.ndarray, component: Component) -> str:
        dim = self._ldg.grid.dim
        return f"at x = ({', '.join(f'{x:.3g}' for x in row[:dim])}), where {component.unknown.label} = {row[dim]:.3g}"

    def _undefined(self, step: float, time: float) -> str | None:
        dim = self._ldg.grid.dim
        for name, term, measure, one in self._wild:
            is_new = name in _IMPLICIT or one.is_constraint or (self._ldg.is_drift_implicit and "noise" not in name)
            self._ldg.symbols.t.assign(time if is_new else time - step)
            rows = self._sample(term, measure, one)
            is_undefined = np.isnan(rows[:, dim + 1 :]).any(axis=1)
            is_undefined |= np.isinf(rows[:, dim + 1 :]).any(axis=1) & (abs(rows[:, dim]) < 1)
            if (row := self._first(rows, is_undefined & (abs(rows[:, dim]) < 1e20))) is not None:
                return (
                    f"{one.title(name)} is undefined {self._place(row, one)}. Keep the arguments of its roots, "
                    "logarithms and quotients in their domain, with ufl.max_value or sd.BoundsLimiter"
                )
        return None

    def _why_unsolved(self, failure: str, step: float) -> str | None:
        ldg, method, dim = self._ldg, self._problem.method, self._ldg.grid.dim
        given = [name for name in method.solver_parameters if name.endswith("max_it")]
        if given and ("MAX_IT" in failure or "DIVERGED_ITS" in failure):
            return f"solver_parameters allow too few iterations ({', '.join(given)})"
        if not self._remembers:
            return None
        for one in ldg.evolving:
            if not isinstance(one.stated.diffusion, Mapping):
                rows = self._sample(ldg.symbols.present(one.own_diffusion), None, one)
                matrices = np.nan_to_num(rows[:, dim + 1 :]).reshape(-1, dim, dim)
                negativity = -np.linalg.eigvalsh(matrices)[:, 0] - 1e-9 * abs(matrices).max(initial=0)
                if (row := self._first(rows, negativity)) is not None:
                    return f"{one.title('diffusion')} is not positive semidefinite {self._place(row, one)}"
            source = one.coefficients.implicit_source + (one.coefficients.source if ldg.is_drift_implicit else 0)
            rows = self._sample(ldg.symbols.present(_slope(source, one)), None, one)
            if (row := self._first(rows, step * rows[:, -1] - 0.25)) is not None:
                return (
                    f"{one.title('the source')} grows too fast for this step: k dpsi/du = {step * row[-1]:.3g} "
                    + self._place(row, one)
                )
        return self._flat_constraint()

    def _why_grown(self, step: float, time: float) -> str | None:
        ldg, problem, one = self._ldg, self._problem, self._first_component
        source, limits = one.coefficients.source, problem.preflights[0].step_limits
        concerns = self._concerns(step, time)
        # Nothing but the waves' own growth can have taken a linear equation this far.
        is_mild = isinstance(limits, StepLimits) and "convection" in concerns and limits.log_growth(step, time) < 20
        if self._is_linear and is_mild:
            del concerns["convection"]
        u, value, slope = self._at_largest_u(source)
        is_superlinear = np.isinf(value) or abs(u * slope) > 1.05 * abs(value)
        is_driven = is_superlinear and u * value > 0
        if concerns and not (is_driven and concerns.keys() <= {"convection", "noise"}):
            return "; ".join(concerns.values())
        if is_driven:
            sign = "positive" if u > 0 else "negative"
            return f"the source drives a large {sign} u further, so the equation's own solution may blow up from there"
        if self._degree(source, one.v) > 1 and ldg.options.source_gradient != "centred" and ldg.options.theta != 0.5:
            # With a step this short, a slope outgrows the diffusion before it outgrows the step.
            rows = self._sample(ldg.symbols.present(one.stiffness))
            is_step_short = self._first(rows, step * rows[:, -1] - 2) is None
            return (
                "the source is nonlinear in s.grad_u, which is taken from one side of each cell and so is unstable on "
                f'steep slopes. Pass source_gradient="centred"{"" if is_step_short else ", with a shorter step"}'
            )
        if is_superlinear and not ldg.is_drift_implicit and not problem.scheme.is_tamed:
            return (
                "u grew until the step was too long for the explicit source. Take more steps, or use "
                'scheme="implicit-euler" or "tamed-euler"'
            )
        suspects = [
            name for name, term, *_ in self._terms if name != "diffusion" and self._degree(term, one.u, one.v) > 1
        ]
        if suspects == ["flux"] and not any("form" in term.name for term in self._terms) and ldg.grid.is_closed:
            return "the flow sped up until the step was too long for the explicit convection. Take more steps"
        return None

    def _at_largest_u(self, source: Expression) -> list[float]:
        """u, psi and dpsi/du."""
        row = None
        if depends_on(source, [self._first_component.u]):
            rows = self._sample(ufl.as_vector([source, _slope(source, self._first_component)]))
            row = self._first(rows, abs(rows[:, self._ldg.grid.dim]))
        return [0.0] * 3 if row is None else row[-3:].tolist()


def _slope(expression: Expression, component: Component) -> Expression:
    return algebra.partial(algebra.differentiable(expression), component.u)


def _terms_of(component: Component) -> list[_Term]:
    terms = component.coefficients
    named = [("source", terms.source), ("flux", terms.flux), *(("diffusion", A) for A in terms.diffusions.values())]
    named += [("implicit_source", terms.implicit_source), *(("noise", t.g) for t in terms.noise if t.g is not None)]
    named += [("storage", terms.storage)] * (terms.storage is not None)
    found = [(name, term, None) for name, term in named if not algebra.is_zero(term)]
    for part in component.boundary:
        data = [one for one in (part.value, part.diffusive_flux, part.outside, part.slope) if one is not None]
        found += [("a boundary condition", one, part.ds) for one in data]
    forms = [("drift_form", terms.drift_form), ("implicit_form", terms.implicit_form)]
    forms += [("the noise form", term.form) for term in terms.noise if term.g is None]
    found += [
        (name, algebra.with_test_as_one(part.integrand()), part) for name, form in forms for part in form.integrals()
    ]
    return [_Term(name, component.symbols.present(term), measure, component) for name, term, measure in found]
