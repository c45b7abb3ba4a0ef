"""Points anywhere in a mesh, as a patch."""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.parallel import summed
from .._base.types import Space
from .cells import Points
from .grid import Grid
from .patches import Patch
from .rim import onto_boundary
from .whole import WholeSpace

# Up to so many cells, a point on a facet gets the same cell on any layout of ranks.
_MOST_JOINED, _AT_A_TIME = 2**20, 2**17
_spaces: weakref.WeakKeyDictionary[Grid, WholeSpace] = weakref.WeakKeyDictionary()


def _centre(grid: Grid) -> Points:
    return Points(grid.cell.vertices.mean(axis=0, keepdims=True), np.ones(1))


def anywhere(grid: Grid) -> Patch:
    """One point, on the first rank, for what does not vary in space."""
    cells = np.zeros((int(grid.comm.rank == 0), 1), dtype=int)
    return Patch(grid, cells, cells, _centre(grid), on_facets=False)


class Scattered(Patch):
    """Each entity is one point, with its own reference coordinates in a cell."""

    def __init__(self, grid: Grid, cells: np.ndarray, places: np.ndarray) -> None:
        super().__init__(grid, cells[:, None], grid.frames[cells, None], _centre(grid), on_facets=False)
        self._places, self.alike = places, None

    def part(self, chosen: slice | np.ndarray) -> Scattered:
        return Scattered(self.grid, self.cells[chosen, 0], self._places[chosen])

    def table(self, space: Space, derivative: tuple[int, ...] | None) -> np.ndarray:
        """The basis at each point."""
        basis = self.grid.basis(space)
        return basis.table(self._places, derivative) if self.size else np.zeros((0, basis.size))

    def field(self, space: Space, values: np.ndarray, derivative: tuple[int, ...] | None, side: int = 0) -> np.ndarray:
        return (values[..., self.nodes(space)] * self.table(space, derivative)).sum(axis=-1, keepdims=True)

    def jacobian(self, side: int = 0) -> np.ndarray:
        grid, space = self.grid, self.grid.coordinate_space
        if grid.is_affine:
            return super().jacobian()
        slopes = np.stack([self.table(space, tuple(row)) for row in np.eye(grid.dim, dtype=int)], axis=-1)
        nodes = grid.coordinates[self.nodes(space)]
        return np.einsum("eni,enj->eij", nodes - nodes[:, :1], slopes)[:, None]


class Located(NamedTuple):
    """`patch` has the positions in this rank's own cells, and `own` their numbers."""

    patch: Scattered
    own: np.ndarray
    is_inside: np.ndarray

    def at_all(self, values: np.ndarray) -> np.ndarray:
        """From (paths, this rank's points, entries) to all points, with NaN outside the mesh. Collective."""
        if len(self.own) == len(self.is_inside) and self.patch.grid.comm.size == 1:
            return values
        whole = np.zeros((len(values), len(self.is_inside), values.shape[2]))
        whole[:, self.own], whole[:, ~self.is_inside] = values, np.nan
        return self.patch.grid.reduce(whole)


def cells_of(grid: Grid) -> WholeSpace:
    """Collective."""
    if grid not in _spaces:
        space = WholeSpace.of(grid, 0)
        _spaces[grid] = space.with_cells(space.share.joined) if grid.total <= _MOST_JOINED else space
    return _spaces[grid]


def _found(space: WholeSpace, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position's cell in the canonical order, or -1, and its reference coordinates. Collective."""
    found = map(space.locator.find, np.array_split(positions, len(positions) // _AT_A_TIME + 1))
    cells, places = map(np.concatenate, zip(*found, strict=True))
    if not space.is_split:
        return cells, places
    numbers = np.where(cells < 0, space.share.total, cells + space.share.own.start)
    cells = summed(space.comm, numbers, MPI.MIN)
    places = summed(space.comm, np.where((numbers == cells)[:, None], places, 0))
    return np.where(cells < space.share.total, cells, -1), places


def located(grid: Grid, positions: np.ndarray, *, with_rim: bool = True) -> Located:
    """In the cells that a result's `at` takes or, without the rim, its `on_grid`. Collective."""
    cells, places = _found(space := cells_of(grid), positions)
    if with_rim:
        outside = np.flatnonzero(cells < 0)
        near, moved = onto_boundary(space, positions[outside])
        if len(near):
            cells[outside[near]], places[outside[near]] = _found(space, moved)
    order = grid.position[: grid.owned].argsort()
    own = np.flatnonzero(np.isin(cells, grid.position[order]))
    patch = Scattered(grid, order[grid.position[order].searchsorted(cells[own])], places[own])
    return Located(patch, own, cells >= 0)
