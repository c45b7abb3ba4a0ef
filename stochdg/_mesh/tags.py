"""The tagged parts of a mesh, by number or by name."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._base import arguments
from .._base.types import Field, Form
from . import internals
from .domains.building import FIRST_COMBINATION_MARKER
from .domains.domain import empty_group_advice, tag_names
from .grid import Grid

_WORDS = {"cell": "cell", "exterior_facet": "boundary", "interior_facet": "interior facet"}
_ELSEWHERE = {
    "cell": "is a group of cells, for dx and s.inside",
    "exterior_facet": "is on the boundary, for ds and boundary conditions",
    "interior_facet": "is interior: it has cells on both sides, so it takes no boundary condition and no ds. "
    "dS integrates over it",
}


class Tags:
    """Those of one kind: "cell", "exterior_facet" or "interior_facet". Collective."""

    def __init__(self, grid: Grid, kind: str) -> None:
        self._grid, self._kind = grid, kind
        names = tag_names(grid.mesh)
        self._names = names.cells if kind == "cell" else names.facets
        self.count = len(grid.corners) if kind == "cell" else len(internals.facets(grid.mesh, kind)[0])
        # Which local cells or facets have each marker.
        self.members: dict[int, np.ndarray] = {}
        for marker in [*sorted(set(grid.comm.allreduce(internals.markers(grid.mesh, kind)))), fd.UNMARKED]:
            has_marker = np.isin(np.arange(self.count), internals.marked(grid.mesh, kind, marker))
            if self.anywhere(has_marker):
                self.members[marker] = has_marker

    def anywhere(self, chosen: np.ndarray) -> bool:
        return bool(self._grid.comm.allreduce(int(chosen.any())))

    def _found(self, tag: int | str) -> int | None:
        marker = self._names.get(tag) if isinstance(tag, str) else tag
        return marker if marker in self.members else None

    def is_everything(self, tag: int | str) -> bool:
        """Whether the tag is the word "all", and not the name of a smaller group of the mesh."""
        return tag == "all" and ((marker := self._found(tag)) is None or not self.anywhere(~self.members[marker]))

    def marker(self, tag: int | str) -> int:
        if (marker := self._found(tag)) is not None:
            return marker
        word = _WORDS[self._kind]
        if self._kind == "exterior_facet" and self._grid.is_closed:
            raise ValueError(f"boundary tag {tag!r}: the mesh is periodic, so it has no boundary and no tags")
        for kind, explanation in reversed(_ELSEWHERE.items()):
            # Cells and facets are numbered apart, so only a name says that the one was taken for the other.
            is_comparable = isinstance(tag, str) or "cell" not in (kind, self._kind)
            if kind != self._kind and is_comparable and Tags(self._grid, kind)._found(tag) is not None:
                raise ValueError(f"the tag {tag!r} {explanation}")
        if tag in self._names:
            member = "cell" if self._kind == "cell" else "facet"
            raise ValueError(
                f"the group {tag!r} is empty in this mesh: the file names it, but puts no {member} in it."
                + empty_group_advice(self._grid.mesh)
            )
        names = {number: name for name, number in self._names.items() if number in self.members}
        known = [
            f"{number} ({names[number]!r})" if number in names else str(number)
            for number in self.members
            if 0 <= number < FIRST_COMBINATION_MARKER
        ]
        unused = "" if self._kind == "exterior_facet" else f", which no {word} of the mesh has"
        listing = f"The mesh's {word} tags are {', '.join(known)}" if known else f"The mesh has no {word} tags"
        rest = '; "all" stands for whatever is not listed' if self._kind == "exterior_facet" else ""
        raise ValueError(
            f"unknown {word} tag {tag!r}{unused}. {listing}{rest}.{arguments.suggestion(tag, names.values())}"
        )

    def cover(self, wanted: np.ndarray) -> tuple[int, ...]:
        """Markers that share no member and together give the wanted ones."""
        markers, left = [], wanted.copy()
        for marker in sorted(self.members, reverse=True):
            if not self.anywhere(self.members[marker] & ~left):
                markers.append(marker)
                left &= ~self.members[marker]
        if self.anywhere(left):
            raise ValueError(
                "the mesh's boundary tags overlap. Give each facet one tag, or load the mesh with sd.MeshFile."
            )
        return tuple(markers)


def indicator(grid: Grid, tag: Any) -> Field:
    """The Function that is 1 in the cells of a tag, or of a tuple of tags, and 0 elsewhere. Collective."""
    tags = Tags(grid, "cell")
    is_inside = np.zeros(tags.count, dtype=bool)
    for given in tag if isinstance(tag, tuple | list) else [tag]:
        one = given if isinstance(given, str) else arguments.whole("the tag of s.inside", given, 0)
        is_inside |= tags.is_everything(one) or tags.members[tags.marker(one)]
    return grid.cellwise(is_inside.astype(float))


def with_markers(name: str, form: Form, grid: Grid) -> Form:
    """The form with numbers for the names in its measures. A misspelt tag is refused. Collective."""
    markers: dict[tuple[str, Any], Any] = {}
    for kind, tag in sorted({(part.integral_type(), part.subdomain_id()) for part in form.integrals()}, key=str):
        markers[kind, tag] = tag
        if tag not in ("everywhere", fd.UNMARKED) and kind in _WORDS:
            tags = Tags(grid, kind)
            try:
                markers[kind, tag] = "everywhere" if tags.is_everything(tag) else tags.marker(tag)
            except ValueError as error:
                raise ValueError(f"in {name}: {error}") from None
    parts = form.integrals()
    return ufl.Form([p.reconstruct(subdomain_id=markers[p.integral_type(), p.subdomain_id()]) for p in parts])
