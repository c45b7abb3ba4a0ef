"""Divide the boundary among an equation's conditions, and evaluate their data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._base import arguments
from .._equation.boundary import BoundaryCondition, Dirichlet, Inflow, Neumann, Outflow, Robin, Wall
from . import internals
from .domains.building import FIRST_COMBINATION_MARKER
from .domains.domain import tag_names
from .evaluation.inputs import depends_on
from .grid import Grid
from .symbols import Symbols
from .user_input import evaluated, expression_of


@dataclass(frozen=True)
class BoundaryPart:
    ds: Any
    # The value of u, where it is prescribed.
    value: Any = None
    # (A grad u) . n, where u is not prescribed.
    diffusive_flux: Any = None
    # The state outside that convection sees; None where it carries u through freely.
    outside: Any = None
    is_wall: bool = False


class Tags:
    """The markers of a mesh's facets. Collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._names = tag_names(grid.mesh)
        count, owned = (len((found := internals.facets(grid.mesh, "exterior_facet"))[0]), found[2])
        self.everywhere = np.ones(owned, dtype=bool)
        self.facets: dict[int, np.ndarray] = {}
        for marker in [*internals.facet_markers(grid.mesh), fd.UNMARKED]:
            has_marker = np.isin(np.arange(count), internals.marked(grid.mesh, "exterior_facet", marker))[:owned]
            if self.anywhere(has_marker):
                self.facets[marker] = has_marker

    def anywhere(self, chosen: np.ndarray) -> bool:
        return bool(self._grid.comm.allreduce(int(chosen.any())))

    def marker(self, tag: int | str) -> int:
        marker = self._names.get(tag) if isinstance(tag, str) else tag
        if marker is not None and marker in self.facets:
            return marker
        if self._grid.is_closed:
            raise ValueError(f"boundary tag {tag!r}: the mesh is periodic, so it has no boundary and no tags")
        names = {number: name for name, number in self._names.items()}
        known = [
            f"{number} ({names[number]!r})" if number in names else str(number)
            for number in self.facets
            if 0 <= number < FIRST_COMBINATION_MARKER
        ]
        listing = f"The mesh's boundary tags are {', '.join(known)}" if known else "The mesh has no boundary tags"
        raise ValueError(
            f'unknown boundary tag {tag!r}. {listing}; "all" stands for whatever is not listed.'
            + arguments.suggestion(tag, self._names)
        )

    def cover(self, wanted: np.ndarray) -> tuple[int, ...]:
        """Markers that share no facet and together give the wanted facets."""
        markers, left = [], wanted.copy()
        for marker in sorted(self.facets, reverse=True):
            if not self.anywhere(self.facets[marker] & ~left):
                markers.append(marker)
                left &= ~self.facets[marker]
        if self.anywhere(left):
            raise ValueError(
                "the mesh's boundary tags overlap. Give each facet one tag, or load the mesh with sd.MeshFile."
            )
        return tuple(markers)


def boundary_parts(
    conditions: Mapping[int | str, BoundaryCondition], grid: Grid, symbols: Symbols
) -> list[BoundaryPart]:
    """Parts that cover the boundary once."""
    tags = Tags(grid)
    ds = ufl.Measure("ds", domain=grid.mesh)
    if grid.is_closed and "all" in conditions:
        tags.marker("all")
    parts, rest = [], tags.everywhere.copy()
    for tag, condition in conditions.items():
        if tag != "all":
            marker = tags.marker(tag)
            if tags.anywhere(tags.facets[marker] & ~rest):
                raise ValueError(f"boundary tag {tag!r} shares facets with another listed tag; give each one condition")
            rest &= ~tags.facets[marker]
            parts.append(_part(ds(marker), condition, symbols, tag))
    if tags.anywhere(rest):
        parts.append(_part(ds(tags.cover(rest)) if parts else ds, conditions.get("all", Outflow()), symbols, "all"))
    return parts


def _part(ds: Any, condition: BoundaryCondition, symbols: Symbols, tag: int | str) -> BoundaryPart:
    name = f"the {type(condition).__name__} condition on {tag!r}"
    data = {
        key: expression_of(name, evaluated(name, value, symbols.state), ds.ufl_domain(), (), on_facets=True)
        for key, value in vars(condition).items()
    }
    match condition:
        case Dirichlet():
            if depends_on(data["value"], [symbols.u, symbols.v]):
                raise ValueError(f"{name} gives u there, so it cannot depend on s.u or s.grad_u")
            return BoundaryPart(ds, value=data["value"], outside=data["value"])
        case Neumann():
            return BoundaryPart(ds, diffusive_flux=data["flux"])
        case Robin():
            return BoundaryPart(ds, diffusive_flux=data["value"] - data["coefficient"] * symbols.u)
        case Inflow():
            return BoundaryPart(ds, diffusive_flux=ufl.zero(), outside=data["value"])
    return BoundaryPart(ds, diffusive_flux=ufl.zero(), is_wall=isinstance(condition, Wall))


def require_known_markers(name: str, form: Any, grid: Grid) -> None:
    """A misspelt marker would silently integrate over nothing. Collective."""
    for kind, marker in sorted({(part.integral_type(), part.subdomain_id()) for part in form.integrals()}, key=str):
        if isinstance(marker, str) or marker == fd.UNMARKED or kind not in ("cell", "exterior_facet", "interior_facet"):
            continue
        if kind == "exterior_facet":
            Tags(grid).marker(marker)
        elif not grid.comm.allreduce(len(internals.marked(grid.mesh, kind, marker))):
            raise ValueError(
                f"{name} integrates over the tag {marker}, which no {kind.replace('_', ' ')} of the mesh has"
            )
