"""The terms of each field's equation as checked UFL on one mesh, one scalar component at a time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import ufl

from .._base.types import Expression, Form
from .._model.equation import Equation, Evolving, Incompressible, Scalar
from .._model.state import MOST_COMPONENTS, require_short
from .._model.system import Lone, System
from .._random.process import Process
from .._ufl import algebra
from .._ufl.inputs import depends_on, is_number_of_the_path
from . import fluxes
from .expansions.base import Expansion
from .input.reading import checked_expression, read_components, read_expression, read_tested, split, value_of
from .symbols import Symbols, Unknown


@dataclass(frozen=True, eq=False)
class NoiseTerm:
    """What one process does to one component. Either g or the form is set."""

    g: Expression
    form: Form
    increment: Expression
    expansion: Expansion
    process: Process
    # Then the increment is a vector, and g a scalar or a matrix.
    is_conservative: bool = False
    # The markers of the boundary that it flows through. Then it has a form.
    on: tuple[int, ...] = ()

    @property
    def variance_rate(self) -> Expression | None:
        """The variance that the increment has at each point, for each unit of a short time. None if it is white."""
        q, rate = self.expansion.variance, self.process._variance_rate
        return q if q is None or rate == 1 else rate * q

    @property
    def is_pointwise(self) -> bool:
        return self.g is not None and not self.is_conservative

    def slopes(self, unknowns: Iterable[Unknown]) -> dict[Unknown, Expression]:
        """dg/d(grad a), for each a whose gradient g holds."""
        found = {a: algebra.partial(self.g, a.v) for a in unknowns if depends_on(self.g, [a.v])}
        return {a: slope for a, slope in found.items() if not algebra.is_zero(slope)}


@dataclass(eq=False)
class Coefficients:
    """Absent terms are UFL zeros: F and b are vectors, and the forms may be empty."""

    initial: Expression
    # The matrix on each component's gradient, the Ito correction included. None is zero.
    diffusions: dict[Unknown, Expression]
    flux: Expression
    source: Expression
    implicit_source: Expression
    dispersion: Expression
    drift_form: Form
    implicit_form: Form
    # None for u itself.
    storage: Expression | None
    noise: list[NoiseTerm] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.stated_diffusions, self.stated_source = dict(self.diffusions), self.source
        # Those that the scheme steps with. They lack the Ito correction of the noise that it takes as a flow.
        self.stepped_diffusions, self.stepped_source = self.diffusions, self.source

    @property
    def pointwise(self) -> list[Expression]:
        """Those of the drift."""
        return [*self.diffusions.values(), self.flux, self.source, self.implicit_source]


def owned(system: System, term: str, name: str) -> str:
    """What messages call a term of a field."""
    return term if isinstance(system, Lone) else f"{term} of {name!r}"


def require_uniform(title: str, value: Expression) -> None:
    """Of a term of a `Scalar`."""
    if value.ufl_shape or not is_number_of_the_path(value):
        raise ValueError(
            f"{title} must be one number for the path, since it is an sd.Scalar's. Take a field's part in it with "
            "s.integral, s.at, s.max or s.outflow."
        )


def read_coefficients(system: System, symbols: Symbols, *, is_drift_implicit: bool) -> dict[Unknown, Coefficients]:
    """Without their noise. This decides which fields are vectors."""
    for name, stated in system.fields.items():
        symbols.fields[name][0].u.is_uniform = isinstance(stated, Scalar)
    readers = [_FieldReader(system, name, symbols) for name in system.fields]
    initials = [reader.initial() for reader in readers]
    return {
        unknown: terms
        for reader, initial in zip(readers, initials, strict=True)
        for unknown, terms in reader.terms(initial, is_drift_implicit).items()
    }


class _FieldReader:
    """Of one field."""

    def __init__(self, system: System, name: str, symbols: Symbols) -> None:
        self._system, self._name, self._symbols = system, name, symbols
        self._stated, self._dim = system.fields[name], symbols.integration.grid.dim

    def _title(self, term: str) -> str:
        return owned(self._system, term, self._name)

    def initial(self) -> list[Expression]:
        symbols, title, is_lone = self._symbols, self._title("initial"), isinstance(self._system, Lone)
        value = value_of(title, self._stated.initial, symbols)
        if is_lone and isinstance(value, list) and all(isinstance(entry, float) for entry in value):
            require_short(title, value, 3)
        initial = checked_expression(title, value, symbols)
        if is_lone and initial.ufl_shape == (1,):
            checked_expression(title, initial, symbols, ())
        if (shape := initial.ufl_shape) and (len(shape) > 1 or shape[0] > MOST_COMPONENTS):
            raise ValueError(
                f"{title} must be a scalar or a vector of up to {MOST_COMPONENTS} entries, but it has the shape {shape}"
            )
        if depends_on(initial, symbols.solution):
            fields = "s.u or s.grad_u" if is_lone else "any field"
            raise ValueError(f"{title} gives {self._name} at t = 0, so it cannot depend on {fields}")
        if depends_on(
            initial := symbols.present(initial), at_start := [symbols.t, *symbols.history(), *symbols.time_integrals]
        ):
            zeros = {symbol: ufl.zero(*symbol.ufl_shape) for symbol in at_start}
            initial = ufl.replace(algebra.expanded(initial), zeros)
        if shape:
            symbols.make_vector(self._name, *shape)
        return split(initial, shape)

    def terms(self, initial: list[Expression], is_drift_implicit: bool) -> dict[Unknown, Coefficients]:
        stated, symbols = self._stated, self._symbols
        equation = stated if isinstance(stated, Equation) else Equation(0)
        diffusions, flux = self._diffusions(), self._flux()
        source = self._components("drift" if isinstance(stated, Scalar) else "source", stated.source)
        drift_form = self._forms("drift_form", equation.drift_form)
        if not is_drift_implicit and isinstance(stated, Evolving):
            flux, source, drift_form = ([*map(symbols.present, terms)] for terms in (flux, source, drift_form))
        columns = [initial, diffusions, flux, source, self._components("implicit_source", equation.implicit_source)]
        columns += [[self._dispersion(equation.dispersion)] * len(initial), drift_form]
        columns += [self._forms("implicit_form", stated.implicit_form), self._storage(equation.storage)]
        if isinstance(stated, Scalar):
            require_uniform(self._title("initial"), symbols.joined(self._name, initial))
            require_uniform(self._title("drift"), source[0])
        return {one: Coefficients(*row) for one, *row in zip(symbols.fields[self._name], *columns, strict=True)}

    def _components(self, term: str, coefficient: Any) -> list[Expression]:
        return read_components(self._title(term), coefficient, self._symbols, self._name)

    def _storage(self, coefficient: Any) -> list[Expression | None]:
        symbols, title, unknowns = self._symbols, self._title("storage"), self._symbols.fields[self._name]
        if coefficient is None:
            return [None] * len(unknowns)
        parts = [algebra.expanded(part) for part in self._components("storage", coefficient)]
        barred = [*(one.v for one in symbols.unknowns), *symbols.old.values(), *symbols.numbers, *symbols.deltas]
        for b, unknown in zip(parts, unknowns, strict=True):
            if depends_on(b, barred) or any(algebra.has_derivative_of(b, one.u) for one in symbols.unknowns):
                raise ValueError(
                    f"{title} may depend on s.x, s.t and the fields' values, and on no gradient or integral"
                )
            if algebra.is_zero(algebra.partial(algebra.differentiable(b), unknown.u)):
                raise ValueError(
                    f"{title} is the stored amount itself, so it must hold s.{self._name}, as in "
                    f"lambda s: capacity * s.{self._name}"
                )
        return [None if b is unknown.u else b for b, unknown in zip(parts, unknowns, strict=True)]

    def _forms(self, term: str, function: Any) -> list[Form]:
        if function is None:
            return [ufl.Form([])] * len(self._symbols.fields[self._name])
        return list(read_tested(self._title(term), function, self._symbols, self._name).values())

    def _in_a_flux(self, title: str, coefficient: Any, *, takes_gradient: bool = False) -> Expression:
        """Other fields' gradients are always taken; with `takes_gradient`, so is its own."""
        symbols, name = self._symbols, self._name
        expression = algebra.expanded(read_expression(title, 0.0 if coefficient is None else coefficient, symbols))
        is_broken = any(algebra.has_derivative_of(expression, one.u) for one in symbols.unknowns)
        if is_broken and takes_gradient:
            raise ValueError(f"{title} holds a gradient that misses the jumps between cells. Write s.grad_{name}.")
        if is_broken or (not takes_gradient and depends_on(expression, [one.v for one in symbols.fields[name]])):
            raise ValueError(
                f"{title} may depend on s.x, s.t and s.{name}, but not on the gradient. Write a flux -A grad {name} as "
                f"diffusion=A, and put other terms with s.grad_{name} in source or drift_form."
                + ("" if isinstance(self._system, Lone) else " It may hold s.grad_NAME of the other fields.")
            )
        if depends_on(expression, symbols.deltas):
            raise ValueError(f"{title} cannot hold s.delta, which belongs in a source, a noise or an integral dx")
        return expression

    def _diffusions(self) -> list[dict[Unknown, Expression]]:
        symbols, given, dim = self._symbols, self._stated.diffusion, self._dim
        is_plain = not isinstance(given, Mapping)
        rows: list[dict[Unknown, Expression]] = [{} for _ in symbols.fields[self._name]]
        for name, coefficient in ({self._name: given} if is_plain else dict(given or {})).items():
            title = self._title("diffusion" if is_plain else f"diffusion[{name!r}]")
            if symbols.shape(name) != symbols.shape(self._name):
                raise ValueError(
                    f"{title} needs fields of one shape, but {self._name!r} has the shape {symbols.shape(self._name)} "
                    f"and {name!r} has {symbols.shape(name)}. Write the term as a flux with s.grad_{name}."
                )
            matrix = self._in_a_flux(title, coefficient, takes_gradient=True)
            if matrix.ufl_shape not in [(), (dim, dim)]:
                raise ValueError(
                    f"{title} must be a scalar or a {dim} x {dim} matrix on this mesh, not of shape {matrix.ufl_shape}"
                )
            for row, unknown in zip(rows, symbols.fields[name], strict=True):
                if not algebra.is_zero(matrix):
                    row[unknown] = matrix if matrix.ufl_shape else matrix * ufl.Identity(dim)
        return rows

    def _vectors(self, title: str, expression: Expression, shape: tuple[int, ...]) -> list[Expression]:
        """One for each component of a field of this shape."""
        dim = self._dim
        if expression.ufl_shape == () and algebra.is_zero(expression):
            return split(ufl.zero(*shape, dim), shape)
        if expression.ufl_shape == shape and dim == 1:
            return [ufl.as_vector([part]) for part in split(expression, shape)]
        if expression.ufl_shape != (*shape, dim):
            wanted = f"be a vector with {dim} components on this mesh, such as ufl.as_vector([...])"
            wanted = f"have the shape {(*shape, dim)}, with a row for each component" if shape else wanted
            raise ValueError(f"{title} must {wanted}, but it has the shape {expression.ufl_shape}")
        return split(expression, shape)

    def _flux(self) -> list[Expression]:
        if isinstance(self._stated, Incompressible):
            return [self._velocity(self._stated.velocity)]
        title = self._title("flux")
        return self._vectors(title, self._in_a_flux(title, self._stated.flux), self._symbols.shape(self._name))

    def _velocity(self, name: str) -> Expression:
        integration, title = self._symbols.integration, f"sd.Incompressible({name!r})"
        if self._dim == 1 or integration.grid.radial_power or not integration.degree:
            raise ValueError(f"{title} needs Cartesian coordinates in two or three dimensions, and degree=1 or more")
        if self._symbols.shape(name) != (self._dim,):
            raise ValueError(
                f"{title} needs a vector with {self._dim} components. Give {name!r} such an initial value, as in "
                f"initial={[0] * self._dim}."
            )
        return ufl.as_vector([one.u for one in self._symbols.fields[name]])

    def _dispersion(self, coefficient: Any) -> Expression:
        title = self._title("dispersion")
        (b,) = self._vectors(title, self._in_a_flux(title, coefficient), ())
        if self._symbols.integration.grid.radial_power and not algebra.is_zero(b):
            raise ValueError(
                f"{title} needs Cartesian coordinates. Write it through an sd.Constraint for the Laplacian."
            )
        if depends_on(b, self._symbols.solution) or not fluxes.is_smooth(b):
            raise ValueError(
                f"{title} must be a smooth formula in s.x and s.t. Write any other third derivative through an "
                "sd.Constraint that holds the second."
            )
        return b
