"""Divide the boundary among the fields' conditions, and evaluate their data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from .._base.types import Expression
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._mesh.tags import Tags
from .._model.boundary import Dirichlet, Inflow, Neumann, Outflow, Robin, Wall
from .._model.system import Lone, System, pressures_of
from .._ufl import algebra
from .._ufl.inputs import depends_on
from .coefficients import Coefficients, owned
from .input.reading import read_components, read_expression
from .symbols import Symbols, Unknown


@dataclasses.dataclass(frozen=True)
class BoundaryPart:
    """One component's condition on one part."""

    tag: int | str
    ds: Any
    # The value of u, where it is prescribed.
    value: Expression = None
    # The normal flux of this component's equation, sum (A grad a) . n, where it is prescribed.
    diffusive_flux: Expression = None
    # The state outside that convection sees; None where it carries u through freely.
    outside: Expression = None
    is_wall: bool = False
    # The fields that a wall was told to reflect.
    reflects: tuple[str, ...] = ()
    is_listed: bool = True
    # grad u . n, the second condition that dispersion needs on some sides.
    slope: Expression = None

    @property
    def where(self) -> str:
        return "a boundary" if self.tag == "all" else f"the boundary {self.tag!r}"

    def patches(self, grid: Grid) -> list[Patch]:
        markers = np.ravel([self.ds.subdomain_id()]).tolist()
        return [Patch.of_integral(grid, "exterior_facet", marker, 3, disjoint=True) for marker in markers]


# Which local facets, and each component's condition there.
_Region = tuple[np.ndarray, dict[Unknown, BoundaryPart]]


def boundary_parts(
    system: System, symbols: Symbols, coefficients: Mapping[Unknown, Coefficients]
) -> dict[Unknown, list[BoundaryPart]]:
    """Parts that cover the boundary once. They are the same for all components, and in the same order."""
    tags = Tags(symbols.integration.grid, "exterior_facet")
    first, *others = (_regions_of(system, name, symbols, tags) for name in system.fields)
    for regions in others:
        first = [both for a in first for b in regions if (both := _intersection(a, b, tags)) is not None]
    assigned = [_with_fluxes_assigned(parts, coefficients) for _, parts in first]
    for name in pressures_of(system).values():
        for parts in assigned:
            parts |= _slipping(parts, symbols.fields[name], symbols, coefficients)
    return {unknown: [parts[unknown] for parts in assigned] for unknown in symbols.unknowns}


def _slipping(
    parts: Mapping[Unknown, BoundaryPart],
    velocity: list[Unknown],
    symbols: Symbols,
    coefficients: Mapping[Unknown, Coefficients],
) -> dict[Unknown, BoundaryPart]:
    """At a wall, an incompressible velocity has the value zero along the normal, and no stress along the wall."""
    if not parts[velocity[0]].is_wall:
        return {}
    n, integration = symbols.n, symbols.integration
    normal, stress = ufl.dot(ufl.as_vector([one.u for one in velocity]), n), ufl.zero()
    for one, along in zip(velocity, n, strict=True):
        for other, matrix in coefficients[one].stated_diffusions.items():
            penalty = (integration.degree + 1) ** 2 * integration.inverse_width * normal * along * n
            stress += along * ufl.dot(n, ufl.dot(matrix, other.v - penalty))
    return {
        one: dataclasses.replace(parts[one], value=one.u - normal * along, diffusive_flux=stress * along)
        for one, along in zip(velocity, n, strict=True)
    }


def _regions_of(system: System, name: str, symbols: Symbols, tags: Tags) -> list[_Region]:
    conditions, grid = system.fields[name].boundary, symbols.integration.grid
    ds = ufl.Measure("ds", domain=grid.mesh)

    def marker_of(tag: int | str) -> int:
        try:
            return tags.marker(tag)
        except ValueError as error:
            raise ValueError(error if isinstance(system, Lone) else f"in boundary of {name!r}: {error}") from None

    if grid.is_closed and "all" in conditions:
        marker_of("all")
    regions, rest, otherwise = [], np.ones(tags.count, dtype=bool), None
    for tag, condition in conditions.items():
        if tags.is_everything(tag):
            otherwise = condition
            continue
        members = tags.members[marker := marker_of(tag)]
        if tags.anywhere(members & ~rest):
            raise ValueError(
                f"{owned(system, f'boundary tag {tag!r}', name)} shares facets with another listed tag; "
                "give each one condition"
            )
        rest = rest & ~members
        regions.append((members, _parts(system, name, symbols, BoundaryPart(tag, ds(marker)), condition)))
    if tags.anywhere(rest):
        blank = BoundaryPart("all", ds(tags.cover(rest)) if regions else ds, is_listed=otherwise is not None)
        regions.append((rest, _parts(system, name, symbols, blank, otherwise or Outflow())))
    return regions


def _intersection(a: _Region, b: _Region, tags: Tags) -> _Region | None:
    members, parts = a[0] & b[0], a[1] | b[1]
    if not tags.anywhere(members):
        return None
    samples = [next(iter(region[1].values())) for region in (a, b)]
    same = [sample for sample, region in zip(samples, (a, b), strict=True) if not tags.anywhere(region[0] & ~members)]
    ds = same[0].ds if same else samples[0].ds(tags.cover(members))
    tag = next((sample.tag for sample in [*same, *samples] if sample.tag != "all"), "all")
    return members, {unknown: dataclasses.replace(part, tag=tag, ds=ds) for unknown, part in parts.items()}


def _parts(system: System, name: str, symbols: Symbols, blank: BoundaryPart, given: Any) -> dict[Unknown, BoundaryPart]:
    condition, second = given if isinstance(given, tuple) else (given, None)
    title, unknowns = (
        f"{owned(system, f'the {type(condition).__name__} condition', name)} on {blank.tag!r}",
        symbols.fields[name],
    )

    def read(value: Any) -> list[Expression]:
        return read_components(title, value, symbols, name, on_facets=True)

    data: dict[str, list[Any]] = {"diffusive_flux": [ufl.zero()] * len(unknowns)}
    match condition:
        case Dirichlet():
            values = read(condition.value)
            forbidden = [*(one.u for one in unknowns), *(one.v for one in symbols.unknowns)]
            if any(depends_on(value, forbidden) for value in values):
                gradient = "s.grad_u" if isinstance(system, Lone) else "any gradient"
                raise ValueError(f"{title} gives {name} there, so it cannot depend on s.{name} or {gradient}")
            if any(depends_on(value, symbols.old.values()) for value in values):
                raise ValueError(f"{title} holds at each time level, so it cannot depend on s.explicit")
            data = {"value": values, "outside": values} | ({"slope": read(second.flux)} if second else {})
        case Neumann():
            data["diffusive_flux"] = read(condition.flux)
        case Robin():
            factor = read_expression(title, condition.coefficient, symbols, (), on_facets=True)
            data["diffusive_flux"] = [a - factor * b.u for a, b in zip(read(condition.value), unknowns, strict=True)]
        case Inflow():
            data["outside"] = read(condition.value)
        case Wall():
            blank = dataclasses.replace(blank, reflects=tuple(condition.reflects))
    blank = dataclasses.replace(blank, is_wall=isinstance(condition, Wall))
    return {one: dataclasses.replace(blank, **{key: data[key][i] for key in data}) for i, one in enumerate(unknowns)}


def _with_fluxes_assigned(
    parts: dict[Unknown, BoundaryPart], coefficients: Mapping[Unknown, Coefficients]
) -> dict[Unknown, BoundaryPart]:
    """A field that both diffuses and is diffused brings just the condition that it needs. Others come in pairs.

    In the wave equation v takes div(grad u), and u has no diffusion. They need one condition, which either may list.
    """
    rows = {one: list(terms.stated_diffusions) for one, terms in coefficients.items() if terms.stated_diffusions}
    columns, assigned = {a for row in rows.values() for a in row}, dict(parts)
    for i, row in rows.items():
        part, passive = parts[i], [a for a in row if a not in rows]
        fixed = [a for a in passive if parts[a].value is not None]
        loose = [a for a in passive if a not in fixed]
        giving = [a for a in loose if not algebra.is_zero(parts[a].diffusive_flux)]
        is_free = not part.is_listed and i not in columns
        problem = None
        if (fixed or giving) and part.value is None and not (is_free and (not loose if fixed else len(row) == 1)):
            problem = (fixed + giving)[0], "one condition too many. Give both a Dirichlet condition, or only one a flux"
        elif part.value is not None and (giving or (loose and i not in columns)):
            problem = loose[0], f"no condition. Give {loose[0].name!r} a Dirichlet condition too"
        if problem:
            raise ValueError(
                f"on {part.where}, the diffusion of {problem[0].name!r} in the equation of {i.name!r} has {problem[1]}."
            )
        if giving:
            assigned[i] = dataclasses.replace(part, diffusive_flux=parts[giving[0]].diffusive_flux)
            assigned[giving[0]] = dataclasses.replace(parts[giving[0]], diffusive_flux=ufl.zero())
        elif is_free and not loose:
            is_closed = all(parts[a].value is None and algebra.is_zero(parts[a].diffusive_flux) for a in row)
            assigned[i] = part if is_closed else dataclasses.replace(part, diffusive_flux=None)
    return assigned
