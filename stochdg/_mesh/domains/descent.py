"""Carry what a file gives on its own cells to a Firedrake mesh that was built from them, perhaps refined."""

from __future__ import annotations

import dataclasses
import functools

import firedrake as fd
import numpy as np

from ..._base.nearest import search_tree
from ..._base.types import Field, Mesh
from .. import internals
from ..formats.interpolation import weights
from .arrays import MeshArrays
from .topology import cell_of

_CELLS_AT_A_TIME = 2**14


class Descent:
    """`mesh` must still have the straight cells of the arrays."""

    def __init__(self, coarsest: MeshArrays, refinements: int, mesh: Mesh) -> None:
        self._coarsest, self._refinements = coarsest, refinements
        self._cell, space = cell_of(coarsest.cells, coarsest.dim), mesh.coordinates.function_space()
        basis = internals.basis_of(space)
        assert basis is not None
        nodes = internals.node_values(mesh.coordinates)[internals.cell_nodes(space)[:, basis.permutations[0]]]
        self._corners = basis.table(self._cell.vertices).round(12) @ nodes

    @functools.cached_property
    def _ancestry(self) -> tuple[np.ndarray, np.ndarray]:
        """For each local cell, the file's cell that holds it, and the reference coordinates of its corners there."""
        arrays, vertices = self._coarsest, self._cell.vertices
        arrays = dataclasses.replace(arrays, within=np.broadcast_to(vertices, (len(arrays.cells), *vertices.shape)))
        for _ in range(self._refinements):
            arrays = arrays.refined()
        assert arrays.within is not None
        corners = arrays.points[arrays.cells]
        cells = search_tree(corners.mean(axis=1)).query(self._corners.mean(axis=1))[1]
        nearest = [
            np.linalg.norm(corners[cells] - self._corners[:, [i]], axis=2).argmin(axis=1) for i in range(len(vertices))
        ]
        return cells >> arrays.dim * self._refinements, arrays.within[cells[:, None], np.transpose(nearest)]

    def function(self, mesh: Mesh, values: np.ndarray, degree: int, *, is_continuous: bool) -> Field:
        """`values` is an array (the file's cells, the points of a lattice in each, ...). Collective."""
        shape, family = values.shape[2:], "CG" if is_continuous else "DG" if mesh.ufl_cell().is_simplex else "DQ"
        element = fd.FiniteElement(family, mesh.ufl_cell(), degree, variant=None if is_continuous else "equispaced")
        if shape:
            element = (
                fd.VectorElement(element, dim=shape[0]) if len(shape) == 1 else fd.TensorElement(element, shape=shape)
            )
        function = fd.Function(space := fd.FunctionSpace(mesh, element))
        basis, (parents, within) = internals.basis_of(space), self._ancestry
        assert basis is not None
        nodes, values = internals.cell_nodes(space)[:, basis.permutations[0]], values.reshape(*values.shape[:2], -1)
        found = np.empty((internals.node_counts(space)[1], values.shape[2]))
        shares = self._cell.vertex_weights(basis.nodes.round(12))
        for first in range(0, len(nodes), _CELLS_AT_A_TIME):
            part = slice(first, first + _CELLS_AT_A_TIME)
            given = values[parents[part]]
            if degree:
                given = weights(self._cell.lattice(degree).coordinates, shares @ within[part]) @ given
            found[nodes[part]] = given
        internals.assign(function, found)
        return function
