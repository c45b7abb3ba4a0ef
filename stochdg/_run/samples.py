"""Every path's values at some points, as they come in."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import arguments
from .._base.errors import warn
from .._base.parallel import of_any_size
from .._mesh.grid import Grid
from .._mesh.scattered import Located, cells_of, located
from .._mesh.whole import grid_positions, grid_shape
from .communicators import Communicators

AXES = "xyz"


class Places(NamedTuple):
    """An array of points. Each of the `coordinates` is along one of its dimensions on a grid, or else along all."""

    coordinates: list[np.ndarray]
    is_grid: bool
    is_inside: np.ndarray

    @property
    def dimensions(self) -> tuple[str, ...]:
        count = self.is_inside.ndim
        return tuple(
            AXES[:count] if self.is_grid else ["point"] if count == 1 else (f"point_{i}" for i in range(count))
        )

    def named_coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        pairs = zip(AXES, self.coordinates, strict=False)
        return {axis: ((axis,) if self.is_grid else self.dimensions, values) for axis, values in pairs}


class SampleAt(NamedTuple):
    """The shape of a grid, or of an array of `points`, which has a last axis. Without either, the mesh decides."""

    shape: tuple[int, ...] | None
    points: np.ndarray | None = None

    @classmethod
    def read(cls, given: Any, dim: int) -> SampleAt:
        if given is None:
            return cls(None)
        points = arguments.real_array("sample_at", given)
        if np.asarray(given).dtype.kind in "iu" and points.shape in [(), (dim,)]:
            return cls(grid_shape("sample_at", np.asarray(given).tolist(), dim))
        if dim == 1 and (points.ndim < 2 or points.shape[-1] > 1):
            points = points[..., None]
        if points.shape[-1:] != (dim,) or not points.size:
            raise ValueError(
                f"sample_at must be the shape of a grid, in whole numbers, or points of the shape (..., {dim}); "
                f"it has the shape {points.shape}"
            )
        return cls(points.shape[:-1], points)

    def shaped(self, grid: Grid, degree: int) -> SampleAt:
        return self if self.shape is not None else SampleAt(cells_of(grid).natural_shape(degree))

    def on(self, grid: Grid) -> tuple[Places, Located]:
        """Collective."""
        assert self.shape is not None
        axes = cells_of(grid).grid_axes(self.shape) if self.points is None else list(np.moveaxis(self.points, -1, 0))
        positions = grid_positions(axes) if self.points is None else self.points.reshape(-1, grid.dim)
        found = located(grid, positions, with_rim=self.points is not None)
        if not found.is_inside.any():
            raise ValueError("all points of sample_at lie outside the mesh")
        if self.points is not None and not found.is_inside.all():
            outside = self.points.reshape(-1, grid.dim)[~found.is_inside]
            warn(f"sample_at has points outside the mesh, such as {outside[0].tolist()}; they are masked", UserWarning)
        return Places(list(map(np.array, axes)), self.points is None, found.is_inside.reshape(self.shape)), found


class Samples(NamedTuple):
    """Arrays (paths, times, *points, *the expression's shape), with NaN outside the mesh."""

    places: Places
    arrays: Mapping[str, np.ndarray]


class Piece(NamedTuple):
    """`values` is (paths, entries), and holds for all these columns."""

    name: str
    paths: np.ndarray
    columns: slice
    values: np.ndarray


@dataclass(frozen=True)
class SamplePlan:
    places: Places
    # Of each expression.
    shapes: Mapping[str, tuple[int, ...]]
    paths: int
    times: np.ndarray

    def shape(self, name: str) -> tuple[int, ...]:
        return self.paths, len(self.times), *self.places.is_inside.shape, *self.shapes[name]

    def entries(self, name: str) -> int:
        """For one path and time."""
        return math.prod(self.shape(name)[2:])


class SampleStore(abc.ABC):
    """All ranks of a worker put in the same pieces."""

    @abc.abstractmethod
    def put(self, piece: Piece) -> None: ...

    @abc.abstractmethod
    def exchange(self) -> None:
        """Deliver what has been put in. Collective."""


class SamplesInMemory(SampleStore):
    """Every rank gets them all."""

    def __init__(self, plan: SamplePlan, comms: Communicators) -> None:
        self._plan, self._across, self._pending = plan, comms.across, list[Piece]()
        self._arrays = {name: np.empty((plan.paths, len(plan.times), plan.entries(name))) for name in plan.shapes}

    def put(self, piece: Piece) -> None:
        if self._across.size > 1:
            self._pending.append(piece)
        else:
            self._place(piece)

    def _place(self, piece: Piece) -> None:
        self._arrays[piece.name][piece.paths, piece.columns] = piece.values[:, None]

    def exchange(self) -> None:
        for pieces in of_any_size(self._across).allgather(self._pending) if self._across.size > 1 else ():
            for piece in pieces:
                self._place(piece)
        self._pending = []

    def whole(self) -> Samples:
        plan = self._plan
        return Samples(plan.places, {name: one.reshape(plan.shape(name)) for name, one in self._arrays.items()})
