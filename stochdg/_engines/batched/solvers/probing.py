"""The entries of a changing matrix, from the operator's own kernels.

These are applied to sums of unit vectors, whose columns have one colour and so share no row.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._compiler.block import Block
from ..condensation import Condensed
from ..matrices import SPARSE, csr_arguments, multiplication
from .colours import LANEWISE, colouring
from .composition import Composition
from .faces import FaceBasis

# Beyond these rows, working out the product of a `Composition` takes too much memory.
_MOST_COMPOSED = 50_000


class Probing:
    """The call sets `values`, in which the entry at (rows[i], columns[i]) of the symmetric pattern has `places[i]`.

    `operator` is linear in its unknown. If `is_shared`, it is the same for all paths, and `holder` has one lane.
    """

    def __init__(self, operator: Condensed, basis: FaceBasis, pattern: sparse.csr_array, *, is_shared: bool) -> None:
        self._basis, self.holder = basis, Block(1, 1) if is_shared else operator.context.block
        count, entries = pattern.shape[0], pattern.tocoo()
        self.rows, self.columns, self.values = entries.row, entries.col, self.holder.zeros(pattern.nnz)
        colours, self.places = colouring(pattern), np.arange(pattern.nnz)
        # In applications of the operator to one group, or to the whole block.
        self.cost: float = Block.holding(int(colours.max()) + 1).groups if is_shared else int(colours.max()) + 1
        if not is_shared and count <= _MOST_COMPOSED and (composition := Composition(operator, basis)).cost < self.cost:
            self._calls = native.InTurn(*composition.calls(self.rows, self.columns, self.values))
            self.cost = composition.cost
            return
        probes = (basis.to_rows @ sparse.csr_array((np.ones(count), colours, np.arange(count + 1)))).toarray()
        self._colours = colours[self.columns]
        self.places = self.places if is_shared else self._colours.argsort(kind="stable").argsort()
        self._calls = native.InTurn(*(self._at_once if is_shared else self._in_turn)(operator, probes))

    def __call__(self) -> None:
        self._calls()

    def _in_turn(self, operator: Condensed, probes: np.ndarray) -> list[Call]:
        block, first, calls = self.holder, 0, list[Call]()
        for colour, probe in enumerate(probes.T):
            picking, out = self._basis.from_rows[self.rows[self._colours == colour]], self.values[:, first:]
            pick = block.groups, picking.shape[0], *csr_arguments(picking), operator.out, len(probe), 0.0, out, out
            calls += [
                native.bind(
                    block.library(LANEWISE), "broadcast", block.groups, len(probe), probe.copy(), operator.unknown
                ),
                operator,
                native.bind(block.library(SPARSE), "multiply", *pick, len(self.rows)),
            ]
            first += picking.shape[0]
        return calls

    def _at_once(self, operator: Condensed, probes: np.ndarray) -> list[Call]:
        operator, picking = on_columns(operator, probes), self._basis.from_rows[self.rows]
        group, lane = np.divmod(np.repeat(self._colours, np.diff(picking.indptr)), operator.out.shape[2])
        columns = np.ravel_multi_index((group, picking.indices, lane), operator.out.shape)
        picking = sparse.csr_array((picking.data, columns, picking.indptr), (len(self.rows), operator.out.size))
        return [
            operator,
            multiplication(self.holder.library(SPARSE), picking, operator.out.reshape(1, -1, 1), self.values),
        ]


def on_columns(operator: Condensed, columns: np.ndarray) -> Condensed:
    """A copy of an operator that is the same for all paths, whose unknown holds these columns in the place of paths."""
    block = Block.holding(columns.shape[1])
    copy = Condensed(operator.context.beside(block), operator.system)
    block.write(np.pad(columns, [(0, 0), (0, block.width - columns.shape[1])]), copy.unknown)
    return copy
