"""An order of elimination that fills in little, and what its factors will cost."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymetis
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from ...._base import native
from ..matrices import as_petsc, csr_arguments

# Costs are the time that a lone path takes to read so many entries from memory. A factorisation does this many
# operations in that of one entry, and nested dissection takes this long for each entry of the matrix.
_OPERATIONS, _COST_OF_DISSECTING = 12, 1000
# Against minimum degree, it saves a third of the cost, or in 3D up to this factor of the entries.
_MOST_SAVED = 2.5
# The choice of a solver does not depend on a run's paths and steps, so that a path's numbers do not.
USUAL_SOLVES = 200


class Ordering(NamedTuple):
    """The unknowns in their order; and for those that are eliminated, their parents and the entries in their columns.

    Each subtree is in one piece. `graph` is the symmetric pattern.
    """

    graph: sparse.csr_array
    order: np.ndarray
    parents: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls,
        matrix: sparse.csr_array,
        kept: int = 0,
        *,
        solves: int = USUAL_SOLVES,
        most_cost: float = math.inf,
        most_entries: float = math.inf,
    ) -> Ordering | None:
        """The last `kept` unknowns stay last, and are not eliminated. None if the factors would take too much."""
        graph, most_entries = abs(matrix), min(most_entries, most_cost / 2)
        graph = sparse.csr_array(graph + graph.T)
        inner = graph[:-kept, :-kept] if kept else graph
        found = cls._counted(graph, fill_reducing(inner, by_minimum_degree), _MOST_SAVED * most_entries)
        if not found or found.cost(solves, saved=_MOST_SAVED) > most_cost:
            return None
        if found.cost(solves) / 3 > _COST_OF_DISSECTING * graph.nnz / solves:
            found = cls._counted(graph, fill_reducing(inner, by_dissection), found.entries) or found
        return found if found.entries <= most_entries and found.cost(solves) <= most_cost else None

    @classmethod
    def _counted(cls, graph: sparse.csr_array, first: np.ndarray, most: float) -> Ordering | None:
        size, count = graph.shape[0], len(first)
        order = np.append(first, np.arange(count, size)).astype(np.int32)
        library = native.load(Path(__file__).with_suffix(".c").read_text())
        room, parents, counts = np.empty((3, count), dtype=np.int32)
        given = size, count, *csr_arguments(graph)[:2], order, inverse_of(order), float(most)
        if not native.bind(library, "count_entries", *given, room, parents, counts)():
            return None
        room.fill(1)
        native.bind(library, "postorder", count, parents, room, places := np.arange(size, dtype=np.int32))()
        old = inverse_of(places)
        parents = np.where(parents < 0, parents, places[parents])
        return cls(graph, order[old], parents[old[:count]], counts[old[:count]])

    @property
    def entries(self) -> int:
        """Of one triangle."""
        return int(self.counts.sum(dtype=np.int64))

    @property
    def operations(self) -> float:
        """Of Cholesky's factorisation. Gauss's takes twice as many."""
        return float(np.square(self.counts, dtype=float).sum())

    def cost(self, solves: int, saved: float = 1.0) -> float:
        """Of each, with its share of the factorisation, if a factor of the entries is `saved`."""
        return 2 * self.entries / saved + self.operations / (saved**2 * _OPERATIONS * solves)


def inverse_of(permutation: np.ndarray) -> np.ndarray:
    (inverse := np.empty_like(permutation))[permutation] = np.arange(len(permutation))
    return inverse


def by_minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    # AMD prints a complaint about an empty matrix.
    if not graph.count_nonzero() or not PETSc.Sys.hasExternalPackage("amd"):
        return by_dissection(graph)
    matrix = as_petsc(graph)
    order = matrix.getOrdering("amd")[0].array.astype(int)
    matrix.destroy()
    return order


def by_dissection(graph: sparse.csr_array) -> np.ndarray:
    lower = sparse.tril(graph, -1, format="csr")
    if not lower.nnz:
        return np.arange(graph.shape[0])
    links, kind = lower + lower.T, pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(links.indptr.astype(kind), links.indices.astype(kind))
    return np.array(pymetis.nested_dissection(adjacency)[0])


def fill_reducing(sizes: sparse.csr_array, order_of: Any = by_minimum_degree) -> np.ndarray:
    """An unknown with no diagonal entry, such as a pressure, comes right after a strong neighbour that gives it one."""
    is_late = sizes.diagonal() == 0
    if not is_late.any() or (pairs := _pairs(sizes, is_late)) is None:
        return order_of(sizes)
    joining = sparse.csr_array((np.ones(len(pairs)), (np.arange(len(pairs)), pairs)))
    return np.lexsort((is_late, order_of(sparse.csr_array(joining.T @ sizes @ joining)).argsort()[pairs]))


def _pairs(sizes: sparse.csr_array, is_late: np.ndarray) -> np.ndarray | None:
    """A number for each unknown, which a late one shares with its partner. None if some can get no partner."""
    links = sizes[is_late][:, ~is_late]
    links.eliminate_zeros()
    if (csgraph.maximum_bipartite_matching(links, perm_type="column") < 0).any() or not np.isfinite(links.data).all():
        return None
    # Whole numbers, since the matching is slow on weights that nearly tie.
    links.data = 1 + np.round(2 * np.log2(links.data.max() / links.data))
    late, partners = csgraph.min_weight_full_bipartite_matching(links)
    pairs = np.cumsum(~is_late) - 1
    pairs[np.flatnonzero(is_late)[late]] = partners
    return pairs
