"""A whole discontinuous space on one rank, as arrays in canonical order: for output and for changing meshes."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.spatial import cKDTree

from . import internals
from .cells import Basis, ReferenceCell, reference_cell
from .domains.arrays import MeshArrays, first_of_each_class, unique_rows
from .domains.building import build_mesh
from .evaluation.patches import Patch
from .grid import Grid, grid_of


@dataclass(frozen=True, eq=False)
class WholeSpace:
    """Fields on it are flat arrays of (cell, node). Only `of` is collective."""

    cell_name: str
    degree: int
    corners: np.ndarray
    # Each corner's vertex. Corners across a periodic boundary have the same one.
    vertices: np.ndarray
    # On a curved mesh, the positions of the nodes of the space whose degree is that of the cells' map.
    curved_nodes: np.ndarray | None = None

    @classmethod
    def of(cls, grid: Grid, degree: int) -> WholeSpace:
        vertices = grid.gather(grid.framed(internals.global_nodes(grid.vertex_space)[grid.vertices]))
        renumbered = np.unique(first_of_each_class(vertices.ravel()), return_inverse=True)[1].reshape(vertices.shape)
        curved_nodes = None
        if (map_degree := grid.basis(grid.coordinate_space).degree) > 1:
            curved_nodes = grid.gather(Patch.on_cells(grid, grid.basis(grid.space(map_degree)).node_points).positions())
        return cls(grid.cell.name, degree, grid.gather(grid.framed(grid.corners)), renumbered, curved_nodes)

    @property
    def cell(self) -> ReferenceCell:
        return reference_cell(self.cell_name)

    @property
    def basis(self) -> Basis:
        return internals.gauss_basis(self.cell_name, self.degree)

    @property
    def _map_basis(self) -> Basis:
        assert self.curved_nodes is not None
        bases = (internals.gauss_basis(self.cell_name, degree) for degree in range(2, 20))
        return next(basis for basis in bases if basis.size == self.curved_nodes.shape[1])

    def positions(self, points: np.ndarray) -> np.ndarray:
        """The same reference points in every cell, as (cells, points, dim)."""
        if self.curved_nodes is None:
            return self.cell.vertex_weights(points) @ self.corners
        return self._map_basis.table(points) @ self.curved_nodes

    def values(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        return field.reshape(len(self.corners), -1) @ self.basis.table(points).T

    def evaluation(self, positions: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix from a field to its values at some positions, and which of those lie in the mesh."""
        cells, points = self._locate(positions)
        size, is_inside = self.basis.size, cells >= 0
        entries = self.basis.table(points) * is_inside[:, None]
        columns = np.maximum(cells, 0)[:, None] * size + np.arange(size)
        starts = np.arange(len(positions) + 1) * size
        shape = len(positions), len(self.corners) * size
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=shape), is_inside

    def at(self, field: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """A masked array if some positions lie outside the mesh."""
        pieces = [self.evaluation(piece) for piece in np.array_split(positions, len(positions) // 2**17 + 1)]
        values = np.concatenate([matrix @ field for matrix, _ in pieces])
        is_inside = np.concatenate([inside for _, inside in pieces])
        return values if is_inside.all() else np.ma.array(np.where(is_inside, values, np.nan), mask=~is_inside)

    def on_grid(self, field: np.ndarray, shape: tuple[int, ...]) -> tuple[list[np.ndarray], np.ndarray]:
        """At the centres of a regular division of the bounding box."""
        lower, upper = self.corners.min(axis=(0, 1)), self.corners.max(axis=(0, 1))
        axes = [a + (b - a) * (np.arange(count) + 0.5) / count for a, b, count in zip(lower, upper, shape, strict=True)]
        positions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))
        return axes, self.at(field, positions).reshape(shape)

    @functools.cached_property
    def _search_tree(self) -> tuple[cKDTree, float]:
        """Over the cells' centres, and how far from its centre a cell can reach."""
        centres = self.corners.mean(axis=1)
        return cKDTree(centres), 1.25 * np.linalg.norm(self.corners - centres[:, None], axis=2).max()

    def _locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Try the cells with the nearest centres first, until none further away can hold the point."""
        tree, reach = self._search_tree
        cells, points = np.full(len(positions), -1), np.zeros_like(positions)
        searching, tried = np.arange(len(positions)), 0
        while len(searching) and tried < tree.n:
            ranks = list(range(tried + 1, min(2 * tried + 1, tree.n) + 1))
            distances, candidates = tree.query(positions[searching], ranks)
            for column in candidates.T:
                open_ = cells[searching] < 0
                found = self._pull_back(positions[searching[open_]], column[open_])
                is_inside = (self.cell.vertex_weights(found) > -1e-9).all(axis=1)
                cells[searching[open_][is_inside]] = column[open_][is_inside]
                points[searching[open_][is_inside]] = found[is_inside]
            searching, tried = searching[(cells[searching] < 0) & (distances[:, -1] <= reach)], ranks[-1]
        return cells, points

    def _pull_back(self, positions: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Newton's method for the reference coordinates; far from the cell it only has to stay outside."""
        shape, nodes = (
            (self.cell.vertex_weights, self.corners)
            if self.curved_nodes is None
            else (self._map_basis.table, self.curved_nodes)
        )
        origin = self.corners[cells, 0]
        nodes = nodes[cells] - origin[:, None]

        def mapped(points: np.ndarray) -> np.ndarray:
            return np.einsum("pn,pnd->pd", shape(points), nodes)

        points = np.tile(self.cell.vertices.mean(axis=0), (len(cells), 1))
        for _ in range(12):
            here = mapped(points)
            jacobian = np.stack([mapped(points + 1e-3 * axis) - here for axis in np.eye(self.cell.dim)], axis=2) / 1e-3
            is_regular = np.linalg.det(jacobian) != 0
            step = np.ones_like(points)
            step[is_regular] = np.linalg.solve(jacobian[is_regular], (positions - origin - here)[is_regular, :, None])[
                :, :, 0
            ]
            previous, points = points, (points + step).clip(-0.25, 1.25)
            if abs(points - previous).max(initial=0) < 1e-13:
                break
        return np.where(abs(step).max(axis=1, keepdims=True) < 1e-6, points, -1)

    @functools.cached_property
    def serial_grid(self) -> Grid:
        """The mesh, rebuilt in Firedrake on this rank alone."""
        dim = self.cell.dim
        distinct, numbers = unique_rows(np.column_stack([self.vertices.ravel(), self.corners.reshape(-1, dim)]))
        arrays = MeshArrays(distinct[:, 1:], numbers.reshape(self.vertices.shape), first_of_each_class(distinct[:, 0]))
        grid = grid_of(build_mesh(arrays, MPI.COMM_SELF))
        if self.curved_nodes is None:
            return grid
        space = grid.space(self._map_basis.degree, (dim,))
        return grid_of(fd.Mesh(grid.function(space, self.curved_nodes.reshape(-1, dim))))

    def function(self, field: np.ndarray, name: str, grid: Grid | None = None) -> Any:
        grid = grid or self.serial_grid
        return grid.function(grid.space(self.degree), field, name)
