"""The entries of a changing matrix, from those of the forms that change.

In D W G, only W changes with the diffusion. It couples no two cells, so a few probes find it, and one fixed product
takes its entries to those of the whole.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._compiler.integrals import split_linear
from ..assembly import assemble_matrices
from ..condensation import Condensed
from ..kernels import Kernels
from ..links import Link, from_unknown, summed
from ..matrices import SPARSE, clearing, multiplication
from .colours import LANEWISE, colouring
from .faces import FaceBasis

# So many entries of that product take as long as the operator does for one row.
_ENTRIES = 25


class Composition:
    """`operator` is linear in its unknown. `cost` is in its applications, and infinite where this cannot be done."""

    def __init__(self, operator: Condensed, basis: FaceBasis) -> None:
        self._operator, self._basis, self.cost = operator, basis, np.inf
        if not (links := operator.links):
            return
        matrices, system, rows = [link.matrices() for link in links], operator.system, operator.rows
        changing: set[Any] = set()
        for link, by_field in zip(links, matrices, strict=True):
            if not changing.isdisjoint(link.sources_of_rest):
                return
            if link.rest or not changing.isdisjoint(by_field):
                changing.add(link.target)
        right = from_unknown(links, matrices, system.unknown)
        left: dict[Any, sparse.csr_array] = {None: basis.from_rows}
        for place, link in reversed(list(enumerate(links[:-1]))):
            pairs = zip(links[place + 1 :], matrices[place + 1 :], strict=True)
            terms = (left[later.target] @ found[link.target] for later, found in pairs if link.target in found)
            left[link.target] = summed(terms, (rows.total, link.rows.owned), link.rows.components)
        self._fixed = basis.from_rows @ right[None] @ basis.to_rows
        # For each form that changes and each field in it: its pattern, and the matrices after and before it.
        self._parts: list[tuple[Link, Any, sparse.coo_array, np.ndarray, sparse.csr_array, sparse.csr_array]] = []
        entries = 0.0
        for link in links:
            linear, _ = split_linear(link.rest, system.fields, may_vary=True) or ([], [])
            after = sparse.csr_array(link.before_projection(left[link.target]).T)
            for field, pattern in assemble_matrices(linear, link.inputs.values, link.rows).items():
                before = summed([right[field] @ basis.to_rows], right[field].shape, rows.components)
                listed = pattern.tocoo()
                entries += float(np.diff(after.indptr)[listed.row] @ np.diff(before.indptr)[listed.col].astype(float))
                self._parts.append((link, field, listed, colouring(pattern), after, before))
        self.cost = entries / rows.total / _ENTRIES + sum(part[3].max() + 1 for part in self._parts) / 2

    def calls(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> list[Call]:
        """They set the values at these places, which are sorted by rows and then columns."""
        context, count = self._operator.context, self._operator.rows.total
        block, keys = context.block, rows.astype(np.int64) * count + columns
        lengths = [(colours.max() + 1) * link.rows.local for link, _, _, colours, *_ in self._parts]
        # The results of all probes, and then a row of ones for what is fixed.
        probed, first = block.zeros(sum(lengths) + 1), 0
        probed[:, -1] = 1
        fixed, calls = self._fixed.tocoo(), list[Call]()
        terms = [(fixed.row, fixed.col, np.full(fixed.nnz, sum(lengths)), fixed.data)]
        for link, field, pattern, colours, after, before in self._parts:
            left = after[pattern.row].tocoo()
            right = before[pattern.col[left.row]].tocoo()
            sources = first + colours[pattern.col].astype(np.int64) * link.rows.local + pattern.row
            terms.append(
                (left.col[right.row], right.col, sources[left.row[right.row]], left.data[right.row] * right.data)
            )
            calls += [clearing(block, context.vector(other)) for other in link.sources_of_rest if other is not field]
            for colour in range(colours.max() + 1):
                probe, out = (colours == colour).astype(float), probed[:, first : first + link.rows.local]
                calls += [
                    native.bind(
                        block.library(LANEWISE), "broadcast", block.groups, len(probe), probe, context.vector(field)
                    ),
                    Kernels(link.rest, link.inputs, block, context.vector, out),
                ]
                first += link.rows.local
        row, column, source, weight = (np.concatenate(arrays) for arrays in zip(*terms, strict=True))
        places = np.searchsorted(keys, wanted := row.astype(np.int64) * count + column).clip(max=len(keys) - 1)
        # The others cancel.
        kept = keys[places] == wanted
        product = sparse.csr_array((weight[kept], (places[kept], source[kept])), (len(keys), probed.shape[1]))
        return [*calls, multiplication(block.library(SPARSE), product, probed, values)]
