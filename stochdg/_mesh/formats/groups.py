"""A file's groups, as tags of the cells and facets of its mesh."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from ..domains.arrays import MeshArrays, unique_rows
from ..domains.topology import cells_at_facets, facets_of
from .contents import Contents, Group
from .interpolation import CORNERS

Tagged = tuple[dict[int, np.ndarray], dict[str, int]]


def cell_tags(groups: list[Group], cells_of: Callable[[np.ndarray], np.ndarray], dim: int) -> Tagged:
    """The members of each tag, and the tag of each name. `cells_of` takes the places of elements."""
    found = [(group, cells_of(group.elements)) for group in groups if group.dim in (None, dim)]
    members, names = _numbered([(group, [cells]) for group, cells in found if len(cells) or group.dim is not None])
    return {tag: cells for tag, some in members.items() if len(cells := np.unique(np.concatenate(some)))}, names


class FacetGroups:
    """`points_of` takes node tags, and gives -1 for those that are no corner of a cell."""

    def __init__(
        self,
        contents: Contents,
        arrays: MeshArrays,
        points_of: Callable[[np.ndarray], np.ndarray],
        cells_of: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._contents, self._arrays, self._points_of, self._cells_of = contents, arrays, points_of, cells_of
        self._facets, self._starts = facets_of(arrays.cells, arrays.dim), contents.starts

    def tags(self) -> Tagged:
        groups = [group for group in self._contents.groups if group.dim in (None, self._arrays.dim - 1)]
        found = [(group, self._listed(group)) for group in groups if not len(group.nodes)]
        found = [(group, rows) for group, rows in found if rows or group.dim is not None]
        # A set of nodes says less than one of facets, so it gives way in both name and number.
        names, numbers = {group.name for group, _ in found}, {group.tag for group, _ in found}
        for group in groups:
            if len(group.nodes) and group.name not in names and len(rows := self._between(group.nodes)):
                found.append((Group(group.name, None if group.tag in numbers else group.tag), [rows]))
        members, tags = _numbered(found)
        return _true_facets(members, self._facets), tags

    def _listed(self, group: Group) -> list[np.ndarray]:
        blocks, rows = np.searchsorted(self._starts, group.elements, "right") - 1, list(group.sides)
        for number in np.unique(blocks):
            block = self._contents.elements[number]
            if block.dim == self._arrays.dim - 1 and block.shape in CORNERS:
                rows.append(
                    block.nodes[group.elements[blocks == number] - self._starts[number], : len(CORNERS[block.shape])]
                )
        rows = [self._points_of(some[:, CORNERS["quadrilateral"]] if some.shape[1] == 4 else some) for some in rows]
        if len(group.exposed):
            cells = self._cells_of(group.exposed)
            rows.append(self._facets[cells][self._is_exterior[cells]])
        return rows

    @functools.cached_property
    def _is_exterior(self) -> np.ndarray:
        return cells_at_facets(self._arrays) == 1

    def _between(self, nodes: np.ndarray) -> np.ndarray:
        """Those on the boundary, if there are any: a facet may also cut across a corner between two of the nodes."""
        is_between = np.isin(self._facets, self._points_of(nodes)).all(axis=2)
        is_outer = is_between & self._is_exterior
        return self._facets[is_outer if is_outer.any() else is_between]


def _numbered(found: Iterable[tuple[Group, list[np.ndarray]]]) -> tuple[dict[int, list[np.ndarray]], dict[str, int]]:
    """Groups without a number that can serve get the smallest that are free."""
    found = list(found)
    taken = {group.tag for group, _ in found if group.tag is not None and 0 <= group.tag < 2**31}
    free = (tag for tag in itertools.count(1) if tag not in taken)
    members, names = defaultdict[int, list[np.ndarray]](list), dict[str, int]()
    for group, rows in found:
        tag = group.tag if group.tag is not None and group.tag in taken else names.get(group.name) or next(free)
        members[tag] += rows
        names |= {group.name: tag} if group.name else {}
    return dict(sorted(members.items())), names


def _true_facets(tagged: dict[int, list[np.ndarray]], facets: np.ndarray) -> dict[int, np.ndarray]:
    """Without the elements that are no side of any cell, such as those of a curve that is not embedded."""
    width = facets.shape[-1]
    known = np.sort(facets.reshape(-1, width))
    groups = {
        tag: np.concatenate([known[:0], *(block for block in blocks if block.shape[1] == width)])
        for tag, blocks in tagged.items()
    }
    known = known[np.isin(known, np.concatenate([known[:0], *groups.values()])).all(axis=1)]
    numbers = unique_rows(np.concatenate([known, *map(np.sort, groups.values())]))[1]
    is_facet = np.isin(numbers[len(known) :], numbers[: len(known)])
    pieces = np.split(is_facet, np.cumsum([len(rows) for rows in groups.values()], dtype=int))
    return {tag: rows[kept] for (tag, rows), kept in zip(groups.items(), pieces, strict=False) if kept.any()}
