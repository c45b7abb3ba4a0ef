"""A basis with nodes on the cells' faces, for factorisations.

Cells are coupled through their traces. With Gauss nodes every unknown has a share in those, but here only the unknowns
on a face do. So the sets that cut a mesh in two are thinner, and the factors are several times smaller.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import FIAT
import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._base.numbering import Numbering, compact
from ...._compiler.block import Block
from ...._mesh import internals
from ...._mesh.cells import Points
from ..matrices import SPARSE, assembly_library, multiplication
from ..rows import Rows

Binder = Callable[[np.ndarray, np.ndarray], Call]
# Relative to its block, an entry this small is what rounding left of an exact zero.
_NEGLIGIBLE = 2e-14


class FaceBasis:
    """Its unknowns go cell by cell, in the canonical order. In 1D and at degree 0, only the order changes.

    If `is_gathered`, it is for the rows of the whole mesh, which come in that order.
    """

    def __init__(self, rows: Rows, *, is_gathered: bool = False) -> None:
        grid, basis = rows.grid, rows.grid.basis(rows.space)
        self._rows, self.dim, self._is_split = rows, grid.dim, rows.is_split and not is_gathered
        self._cells = grid.position[: grid.owned].argsort()
        self.order = np.arange(rows.total, dtype=np.int32) if is_gathered else rows.of_cells[self._cells].ravel()
        self.is_plain, self.components = grid.dim == 1 or not basis.degree, rows.components
        self.in_a_cell = rows.in_a_cell
        # Where `around` puts each unknown for the solve.
        self.labels = (self.order if self.is_plain else np.arange(len(self.order))).astype(np.int32)
        in_a_cell = np.eye(basis.size)
        if not self.is_plain:
            corners = [(0.0,), (1.0,)] if grid.cell.is_tensor else grid.cell.vertices
            nodes = np.array(FIAT.reference_element.make_lattice(corners, basis.degree, variant="gll"))
            nodes = Points.product([nodes[:, 0]] * grid.dim).coordinates if grid.cell.is_tensor else nodes
            in_a_cell = np.linalg.inv(basis.table(nodes))
            in_a_cell[abs(in_a_cell) < 1e-15] = 0
        self._block = np.kron(in_a_cell, np.eye(rows.components))
        # From its coefficients to the rows of a vector.
        cells = sparse.eye_array(len(self.order) // rows.in_a_cell)
        self.to_rows = sparse.csr_array(sparse.kron(cells, sparse.csr_array(self._block), format="csr"))
        self.to_rows = self.to_rows[self.order.argsort()]
        self.to_rows.eliminate_zeros()
        self.from_rows = self.to_rows.T.tocsr()

    @functools.cached_property
    def continuous(self) -> sparse.csr_array:
        """The continuous functions of degree one, as global columns. It must be of one component, and not plain."""
        grid = self._rows.grid
        vertices = internals.global_nodes(grid.vertex_space)[grid.framed(grid.vertices)[self._cells]]
        weights = np.linalg.solve(self._block, grid.cell.vertex_weights(grid.basis(self._rows.space).nodes))
        nodes, corners = np.nonzero(abs(weights) > 1e-12)
        rows = (np.arange(len(vertices))[:, None] * len(weights) + nodes).ravel()
        entries = np.tile(weights[nodes, corners], len(vertices)), (rows, vertices[:, corners].ravel())
        return compact(sparse.csr_array(entries, (len(self.order), self.vertices.total)))

    @functools.cached_property
    def vertices(self) -> Numbering:
        """Of those functions."""
        return Numbering(self._rows.comm, internals.node_counts(self._rows.grid.vertex_space)[0])

    def transformed(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """It has global columns, before and after. Collective, unless it is gathered."""
        if not self._is_split:
            is_in_order = (np.diff(self.order) == 1).all()
            return self._by_blocks(matrix if is_in_order else matrix[self.order][:, self.order])
        numbering = self._rows.numbering
        narrow, others = numbering.narrowed(matrix[self.order])
        places = numbering.first + self.order.argsort()
        relabelled = np.append(places, numbering.fetched(places, others))[narrow.indices]
        matrix = compact(sparse.csr_array((narrow.data, relabelled, narrow.indptr), matrix.shape))
        narrow, others = numbering.narrowed(matrix, len(self._block))
        return numbering.widened(self._by_blocks(narrow), others)

    def _by_blocks(self, matrix: sparse.csr_array) -> sparse.csr_array:
        if self.is_plain:
            return matrix
        blocks, size = matrix.tobsr(self._block.shape), len(self._block)
        structure = len(blocks.indptr) - 1, blocks.indptr.astype(np.int64), blocks.indices.astype(np.int64)
        given = size, self.components, np.ascontiguousarray(self._block), _NEGLIGIBLE, np.empty(size**2), blocks.data
        native.bind(assembly_library(), "change_basis", *structure, *given)()
        matrix = blocks.tocsr()
        matrix.eliminate_zeros()
        return matrix

    def around(self, block: Block, bind: Binder, b: np.ndarray, x: np.ndarray) -> Call:
        """From a solve in this basis to one on the rows. A plain one is on them already."""
        if self.is_plain:
            return bind(b, x)
        library, load, solution = block.library(SPARSE), block.zeros(x.shape[1]), block.zeros(x.shape[1])
        forth, back = (
            multiplication(library, self.from_rows, b, load),
            multiplication(library, self.to_rows, solution, x),
        )
        return native.InTurn(forth, bind(load, solution), back)
