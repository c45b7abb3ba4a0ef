"""Uses of white noise that have no limit as the mesh is refined."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.errors import warn
from .._base.types import Expression, Form
from .._ldg.coefficients import NoiseTerm
from .._ldg.discretisation import LDG
from .._ldg.expansions.white import WhiteExpansion
from .._ldg.forms import Component
from .._ufl import algebra
from .._ufl.inputs import depends_on, integrands

_COLOURED = "noise with a correlation length, such as sd.MaternWiener or sd.FourierWiener"


def warn_of_missing_limits(ldg: LDG) -> None:
    for title in dict.fromkeys(_traces(ldg)):
        warn(
            f"{title} takes white noise on facets or at a point. It is white in the cells, so its variance there grows "
            f"without limit as the mesh is refined. Take one Brownian motion, or {_COLOURED}. "
            "For a flux through a boundary, write sd.Noise(g, sd.WhiteNoise(), on=tag).",
            RuntimeWarning,
        )
    for one in ldg.components:
        through = [term for term in one.coefficients.noise if term.on and term.process._has_quadratic_variation]
        if one.diffusions and any(depends_on(term.form, [one.u, one.v]) for term in through):
            warn(
                f"{one.title('noise')} is multiplicative on a boundary, but under a flux that is white in time the "
                "solution has no values there. The results have no limit as the mesh and the step are refined. Give "
                "the noise a correlation time, with sd.OrnsteinUhlenbeck.",
                RuntimeWarning,
            )
    if nonlinear := next(_nonlinear_terms(ldg), None):
        rough = "the gradient" if ldg.grid.dim == 1 else "the solution"
        warn(
            f"{nonlinear} is nonlinear, but under white noise in {ldg.grid.dim}D {rough} has no values at points. "
            "Without renormalisation the results depend on the mesh, and have no limit as it is refined. "
            f"Take {_COLOURED}, unless the cell size is part of your model.",
            RuntimeWarning,
        )


def warn_of_lower_orders(ldg: LDG) -> None:
    """For whoever is told a scheme's orders."""
    terms = [one.coefficients for one in ldg.components]
    rough = [term for one in terms for term in one.noise if _is_white(term) or term.on]
    if rough and any(
        one.diffusions or not (algebra.is_zero(one.flux) and algebra.is_zero(one.dispersion)) for one in terms
    ):
        example = (
            ": 1/4 (strong) and 1/2 (weak) for the heat equation in 1D" * rough[0].process._has_quadratic_variation
        )
        warn(
            f"the noise is {'on a boundary' if rough[0].on else 'white in space'}, so these orders hold only once the "
            f"steps resolve the mesh's shortest waves. With longer steps they are lower, in any scheme{example}.",
            RuntimeWarning,
        )


def _is_white(term: NoiseTerm) -> bool:
    return term.expansion.variance is None and not (term.form.empty() if term.g is None else algebra.is_zero(term.g))


def _traces(ldg: LDG) -> Iterator[str]:
    """The terms that take white noise on a set without volume."""
    symbols = ldg.symbols
    sources: list[Any] = [*(one for some in symbols.channels.values() for one in some), *symbols.all_draws]
    white = [one.symbol for one in sources if isinstance(one.expansion, WhiteExpansion)]
    white += [symbols.old[one] for one in white if one in symbols.old]
    for one in ldg.components if white else ():
        for term in filter(_is_white, one.coefficients.noise):
            if term.g is None and not term.on and _has_trace(term.form, white):
                yield one.title("the noise form")
            if depends_on(term.form if term.g is None else term.g, symbols.deltas):
                yield one.title("noise")
        data = [datum for part in one.boundary for datum in (part.value, part.diffusive_flux, part.outside)]
        if any(datum is not None and depends_on(datum, white) for datum in data):
            yield one.title("a boundary condition")


def _has_trace(form: Form, white: list[Expression]) -> bool:
    """The weak form of a divergence is right. It has a flux on all interior facets, and maybe on the boundary."""
    parts = [one for one in form.integrals() if one.integral_type() != "cell" and depends_on(one.integrand(), white)]
    others = [one for one in parts if (one.integral_type(), one.subdomain_id()) != ("interior_facet", "everywhere")]
    is_divergence = len(others) < len(parts)
    return any(not (is_divergence and algebra.needs_facets(one.integrand())) for one in others)


def _is_rough(one: Component, ldg: LDG) -> bool:
    """Whether white noise drives it, and nothing of higher order than diffusion smooths it.

    Conservative noise models particles, whose number in a cell is part of the model.
    """
    terms = one.coefficients
    is_driven = any(
        _is_white(term) and (term.is_pointwise or (term.g is None and _is_plain(term.form)))
        for term in terms.noise
        # Each order of smoothness in time is worth two in space.
        if term.process._smoothness <= 0.5 or 4 * min(term.process._smoothness, 1) <= ldg.grid.dim
    )
    may_be_smoothed = not terms.implicit_form.empty() or any(
        other.unknown in terms.diffusions or depends_on(terms.flux, [other.v]) for other in ldg.constraints
    )
    return is_driven and not may_be_smoothed


def _is_plain(form: Form) -> bool:
    nodes = (node for part in integrands(form) for node in unique_post_traversal(part))
    is_in_cells = all(part.integral_type() == "cell" for part in form.integrals())
    return is_in_cells and not any(isinstance(node, classes.CompoundDerivative) for node in nodes)


def _nonlinear_terms(ldg: LDG) -> Iterator[str]:
    """Those in what has no values at points: a rough field's gradient, and beyond 1D the field itself."""
    symbols, fields = ldg.symbols, [one for one in ldg.components if _is_rough(one, ldg)]
    values, rough = {one.u for one in fields}, {one.v for one in fields}
    rough |= values if ldg.grid.dim > 1 else set()

    def degree(term: Form | Expression) -> int:
        def with_gradients(node: Expression, operands: list[Expression]) -> Any:
            return fields[0].v if isinstance(node, classes.Grad) and operands[0] in values else None

        parts = (
            algebra.rewritten(algebra.expanded(part), with_gradients) for part in integrands(symbols.present(term))
        )
        return max((algebra.polynomial_degree(part, lambda one: int(one in rough)).value for part in parts), default=0)

    for one in ldg.components if fields else ():
        terms = one.coefficients
        named = {"source": terms.stated_source, "implicit_source": terms.implicit_source, "flux": terms.flux}
        named |= {"drift_form": terms.drift_form}
        yield from (one.title(name) for name, term in named.items() if degree(term) > 1)
        if any(degree(A) + (other.v in rough) > 1 for other, A in terms.stated_diffusions.items()):
            yield one.title("diffusion")
        for term in terms.noise:
            factor = term.form if term.g is None else term.g
            # The root of a density is the noise of branching particles, which has a limit as a measure.
            is_branching = term.g is not None and algebra.has_steep_root_of(factor, one.u)
            if degree(factor) + _is_white(term) > 1 and not is_branching:
                yield one.title("noise")
