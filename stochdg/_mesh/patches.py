"""Sets of cells or facets with points on them, and their geometry.

Geometry arrays have the shape (entities, points). An axis along which nothing changes has length
one, so a uniform mesh stores single numbers and a kernel reads no tables for it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.types import Space
from . import internals, small
from .cells import Points
from .domains.arrays import NARROW_MESH
from .grid import Grid
from .quadrature import cell_rule, facet_rule

_CHUNK_VALUES, _FEWEST_ALIKE = 2**19, 2**12


class Patch:
    """`cells` and `frames` have a column for each side: two on interior facets, '+' first."""

    def __init__(self, grid: Grid, cells: np.ndarray, frames: np.ndarray, points: Points, on_facets: bool) -> None:
        self.grid, self.cells, self.frames, self.points, self.on_facets = grid, cells, frames, points, on_facets
        self.size, self.sides = cells.shape
        # Whether it is that of an integral over all cells, or all facets of its kind.
        self.is_everywhere = False
        self._jacobians: dict[int, np.ndarray] = {}
        self._inverses: dict[int, np.ndarray] = {}

    @classmethod
    def on_cells(cls, grid: Grid, points: Points, cells: np.ndarray | None = None) -> Patch:
        """By default, on all local cells."""
        cells = np.arange(len(grid.frames)) if cells is None else cells
        return cls(grid, cells[:, None], grid.frames[cells, None], points, on_facets=False)

    @classmethod
    def of_integral(cls, grid: Grid, kind: str, marker: int | str, degree: int, *, disjoint: bool) -> Patch:
        """All that touches an owned cell; if `disjoint`, only what this rank must count in a global sum."""
        subset = None if isinstance(marker, str) else internals.marked(grid.mesh, kind, marker)
        patch = cls._of_subset(grid, kind, subset, degree, disjoint)
        patch.is_everywhere = subset is None
        return patch

    @classmethod
    def _of_subset(cls, grid: Grid, kind: str, subset: np.ndarray | None, degree: int, disjoint: bool) -> Patch:
        if kind == "cell":
            cells = np.arange(grid.owned) if subset is None else subset[subset < grid.owned]
            return cls.on_cells(grid, cell_rule(grid.cell, degree), cells)
        cells, numbers, owned = internals.facets(grid.mesh, kind)
        wanted: Any = (
            np.arange(len(cells)) < owned
            if disjoint
            else small.reduced(np.logical_or, (cells >= 0) & (cells < grid.owned))
        )
        chosen = np.flatnonzero(wanted) if subset is None else subset[wanted[subset]]
        cells, numbers = cells[chosen], numbers[chosen]
        if (cells < 0).any():
            raise ValueError("the mesh is split with no overlap; build it with Firedrake's default overlap")
        return cls(grid, cells, _facet_frames(grid, cells, numbers), facet_rule(grid.cell, degree), on_facets=True)

    def chunks(self, values_per_entity: int | None = None) -> Iterator[Patch]:
        """Pieces that are small enough for NumPy's temporaries."""
        length = max(1, _CHUNK_VALUES // (values_per_entity or len(self.points)))
        if self.size <= length:
            yield self
            return
        for first in range(0, self.size, length):
            yield self.part(slice(first, first + length))

    def part(self, chosen: slice | np.ndarray) -> Patch:
        piece = Patch(self.grid, self.cells[chosen], self.frames[chosen], self.points, self.on_facets)
        piece._jacobians = {
            side: whole if len(whole) == 1 else whole[chosen] for side, whole in self._jacobians.items()
        }
        piece.alike = self.alike and (self.alike[0], self.alike[1][chosen])
        return piece

    @functools.cached_property
    def alike(self) -> tuple[Patch, np.ndarray] | None:
        """If all cells of a large mesh have one shape: an entity of each kind of geometry, and each entity's kind."""
        grid, frames = self.grid, self.grid.cell.frames
        if grid.common_shape is None or self.size < _FEWEST_ALIKE:
            return None
        # Each side's frame, as seen from its cell's canonical one.
        turns, numbers = np.unique(
            frames.argsort(axis=1)[:, frames].reshape(-1, frames.shape[1]), axis=0, return_inverse=True
        )
        keys = np.zeros(self.size, dtype=int)
        for cells, own in zip(self.cells.T, self.frames.T, strict=True):
            keys = keys * len(turns) + numbers.take(grid.frames.take(cells).astype(int) * len(frames) + own)
        examples = np.full(len(turns) ** self.sides, -1)
        examples[keys] = np.arange(self.size)
        chosen, is_used = examples[examples >= 0], examples >= 0
        few = Patch(grid, self.cells[chosen], self.frames[chosen], self.points, self.on_facets)
        for side, turn in enumerate(np.unravel_index(keys[chosen], (len(turns),) * self.sides)):
            corners = grid.common_shape[turns[turn]]
            few._jacobians[side] = _without_repeats(
                (corners[:, grid.axis_ends] - corners[:, :1]).swapaxes(1, 2)[:, None]
            )
        few.alike = None
        return few, (np.cumsum(is_used, dtype=np.int32) - 1).take(keys)

    def of_each(self, by_kind: np.ndarray) -> np.ndarray:
        """From an array on the few entities that are `alike`."""
        assert self.alike is not None
        return by_kind if len(by_kind) == 1 else by_kind.take(self.alike[1], axis=0)

    def nodes(self, space: Space, side: int = 0) -> np.ndarray:
        return self.grid.nodes(space, self.cells[:, side], self.frames[:, side])

    def field(self, space: Space, values: np.ndarray, derivative: tuple[int, ...] | None, side: int = 0) -> np.ndarray:
        """A reference derivative of the function with these nodal values."""
        basis = self.grid.basis(space)
        return (
            values[..., self.nodes(space, side)]
            @ basis.table(self.points.coordinates[: None if basis.degree else 1], derivative).T
        )

    def positions(self, side: int = 0) -> np.ndarray:
        """An array (entities, points, dim)."""
        space = self.grid.coordinate_space
        return self.grid.basis(space).table(self.points.coordinates) @ self.grid.coordinates[self.nodes(space, side)]

    def jacobian(self, side: int = 0) -> np.ndarray:
        if self.alike:
            return self.of_each(self.alike[0].jacobian(side))
        if side not in self._jacobians:
            grid = self.grid
            basis = grid.basis(grid.coordinate_space)
            where = self.points.coordinates[: 1 if grid.is_affine else None]
            slopes = np.stack([basis.table(where, tuple(row)) for row in np.eye(grid.dim, dtype=int)], axis=-1)
            nodes = grid.coordinates[self.nodes(grid.coordinate_space, side)]
            jacobian = np.einsum("eni,qnj->eqij", nodes - nodes[:, :1], slopes, optimize=True)
            jacobian[abs(jacobian) <= grid.rounding] = 0
            # On most meshes, a few entities settle it.
            if self.size and all(np.ptp(some, axis=0).max() <= grid.rounding for some in (jacobian[:64], jacobian)):
                jacobian = jacobian[:1] + (jacobian - jacobian[:1]).mean(axis=0)
            self._jacobians[side] = jacobian
        return self._jacobians[side]

    def inverse_jacobian(self, side: int = 0) -> np.ndarray:
        if self.alike:
            return self.of_each(self.alike[0].inverse_jacobian(side))
        if side not in self._inverses:
            self._inverses[side] = small.inverse(self.jacobian(side))
        return self._inverses[side]

    @functools.cached_property
    def _conormal(self) -> np.ndarray:
        return -self.inverse_jacobian()[..., self.grid.cell.facet_axis, :]

    @functools.cached_property
    def normal(self) -> np.ndarray:
        """The outward normal of side 0."""
        if self.alike:
            return self.of_each(self.alike[0].normal)
        return self._conormal / np.linalg.norm(self._conormal, axis=-1, keepdims=True)

    @functools.cached_property
    def density(self) -> np.ndarray:
        """Physical measure per unit of reference measure."""
        if self.alike:
            return self.of_each(self.alike[0].density)
        volume = abs(small.determinant(self.jacobian()))
        return volume * np.linalg.norm(self._conormal, axis=-1) if self.on_facets else volume

    def weights(self) -> np.ndarray:
        return np.broadcast_to(self.density * self.points.weights, (self.size, len(self.points)))

    def cell_volume(self, side: int = 0) -> np.ndarray:
        rule = cell_rule(self.grid.cell, self._exact_degree)
        return Patch.on_cells(self.grid, rule, self.cells[:, side]).weights().sum(axis=1, keepdims=True)

    def facet_area(self) -> np.ndarray:
        rule = facet_rule(self.grid.cell, self._exact_degree)
        return Patch(self.grid, self.cells, self.frames, rule, on_facets=True).weights().sum(axis=1, keepdims=True)

    @property
    def _exact_degree(self) -> int:
        return 0 if self.grid.is_affine else self.grid.dim * self.grid.basis(self.grid.coordinate_space).degree


def _without_repeats(values: np.ndarray) -> np.ndarray:
    return values[:1] if (values == values[:1]).all() else values


def require_unfolded(grid: Grid) -> None:
    """Refuse a mesh in which two cells lie on the same side of the facet between them. Collective."""
    if grid.lattice is None:
        facets = Patch.of_integral(grid, "interior_facet", "everywhere", 0, disjoint=False)
        sides = (small.determinant(part.jacobian(0)) * small.determinant(part.jacobian(1)) for part in facets.chunks(9))
        if grid.comm.allreduce(any((product > 0).any() for product in sides)):
            raise ValueError(f"the mesh folds over itself. If it is periodic: {NARROW_MESH}")


def _facet_frames(grid: Grid, cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Frames that put the facet first on each side, with its vertices in the same order on both."""
    frames = np.zeros(cells.shape, dtype=np.uint8)
    frames[:, 0] = grid.smallest_frames(cells[:, 0], numbers[:, 0])
    if cells.shape[1] == 2:
        leading = grid.cell.frames[:, : grid.cell.facets.shape[1]]
        wanted = grid.vertices[cells[:, :1], leading[frames[:, 0]]]
        for frame, corners in enumerate(leading):
            candidates = np.flatnonzero(numbers[:, 1] == grid.first_facets[frame])
            matches = (grid.vertices[cells[candidates, 1:], corners] == wanted[candidates]).all(axis=1)
            frames[candidates[matches], 1] = frame
    return frames
