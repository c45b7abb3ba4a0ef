"""A fixed system's matrix as a sum of matrices, each times a number that Constants give.

Then new values of the Constants need no assembly, which on a small mesh would cost more than many steps.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from ..._compiler.graph import Graph, Node, Varies, ordered
from ..._compiler.integrals import LinearPart, linear_part
from ..._compiler.numeric import evaluate_on_each
from ..._mesh.patches import Patch
from ..._ufl.inputs import Inputs, current_values, is_constant, symbols_in
from ..._ufl.lookup import Entries
from .assembly import assemble_matrices
from .condensation import Condensed
from .matrices import pruned

_MOST_ROWS, _MOST_TERMS = 20_000, 12


class Separated:
    """Make it with `of`."""

    def __init__(self, condensed: Condensed, graph: Graph, forms: list[tuple[dict[Node, list[LinearPart]], Inputs]]):
        self._condensed, self._graph, self._forms = condensed, graph, forms
        grid = condensed.rows.grid
        self._anywhere = Patch.on_cells(grid, grid.cell.lattice(1), np.arange(1))
        symbols = symbols_in(*condensed.system.forms)
        self._constants = [one for one in symbols if _is_number(one)]
        condensed.context.watch([one for one in symbols if not _is_number(one)], self._forget)

    def _forget(self) -> None:
        vars(self).pop("_terms", None)

    @classmethod
    def of(cls, condensed: Condensed, most_rows: float = _MOST_ROWS) -> Separated | None:
        """None if it would not pay, or a Constant is tied to the position, as in exp(c x)."""
        system, graph, forms, count = condensed.system, Graph(), [], 1
        if condensed.rows.is_split or condensed.rows.total > most_rows:
            return None
        constants = [one for one in symbols_in(*system.forms) if _is_number(one)]
        varying = dict.fromkeys(constants, Varies.WITH_TIME) | dict.fromkeys(system.fields, Varies.WITH_PATH)
        for form in system.forms:
            integrals, _ = condensed.context.lower(form, varying)
            by_number: dict[Node, list[LinearPart]] = defaultdict(list)
            for integral in integrals:
                part, _ = linear_part(integral, system.fields)
                if (found := _by_number(integral.graph, part)) is None:
                    return None
                for number, factors in found.items():
                    by_number[graph.copied(number)].append(LinearPart(part.patch, factors))
            forms.append((by_number, Inputs(condensed.rows.grid, [form], skipped=system.fields)))
            count *= max(1, len(by_number))
        return cls(condensed, graph, forms) if count <= _MOST_TERMS else None

    @functools.cached_property
    def _terms(self) -> tuple[list[Node], np.ndarray, sparse.csr_array]:
        """The numbers, a row of entries for each, and a matrix with the pattern that all share."""
        context, system, rows = self._condensed.context, self._condensed.system, self._condensed.rows
        found: dict[Any, dict[Node, Any]] = {system.unknown: {self._graph.one: None}}
        for auxiliary, (by_number, inputs) in zip([*system.auxiliaries, None], self._forms, strict=True):
            tested = rows if auxiliary is None else context.rows(auxiliary.target)
            inputs.refresh()
            terms: dict[Node, sparse.csr_array] = {}
            for number, parts in by_number.items():
                for field, matrix in assemble_matrices(parts, inputs.values, tested).items():
                    for earlier, right in found[field].items():
                        product = self._graph.multiply(number, earlier)
                        term = matrix if right is None else matrix @ right
                        terms[product] = terms[product] + term if product in terms else term
            if auxiliary is not None:
                inverse_mass = context.inverse_mass(auxiliary.target, auxiliary.mass)
                terms = {number: inverse_mass @ term for number, term in terms.items()}
            terms = {number: pruned(term, components=rows.components) for number, term in terms.items()}
            found[auxiliary and auxiliary.target] = terms
        pattern = sum(map(abs, found[None].values()), sparse.csr_array((rows.total,) * 2)).sorted_indices()
        places = pattern.tocoo().coords
        entries: list[Any] = [np.asarray(term[places]) if pattern.nnz else [] for term in found[None].values()]
        return list(found[None]), np.reshape(entries, (len(entries), pattern.nnz)), pattern

    @property
    def entries(self) -> np.ndarray:
        """A row for each term. It is the same array until one of the user's Functions changes."""
        return self._terms[1]

    def terms(self) -> list[sparse.csr_array]:
        _, entries, pattern = self._terms
        return [sparse.csr_array((row, pattern.indices, pattern.indptr), pattern.shape, copy=True) for row in entries]

    def factors(self) -> np.ndarray:
        """Of the terms, for the present values of the Constants."""
        values = {one: current_values(one).ravel() for one in self._constants}
        return np.array([one.item() for one in evaluate_on_each(self._terms[0], self._anywhere, values)])

    def matrix(self) -> sparse.csr_array:
        """That of `Condensed`, to rounding."""
        (_, entries, pattern), factors = self._terms, self.factors()
        matrix = sparse.csr_array((factors @ entries, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
        return pruned(matrix, components=self._condensed.rows.components)


def _is_number(symbol: Any) -> bool:
    return is_constant(symbol) and not isinstance(symbol, Entries)


def _by_number(graph: Graph, part: LinearPart) -> dict[Node, dict[tuple[Node, Node], Node]] | None:
    """Its factors as sums of (a number from the Constants) x (what they do not change)."""
    numbers = set[Node]()
    for node in ordered(part.factors.values()):
        is_leaf = node.op == "number" or (node.op == "constant" and node.varies)
        if numbers.issuperset(node.args) if node.args else is_leaf:
            numbers.add(node)
    found = defaultdict[Node, dict[tuple[Node, Node], Node]](dict)
    for pair, factor in part.factors.items():
        for number, fixed in graph.fixed_part(factor, lambda node: bool(node.varies) and node in numbers).items():
            if fixed.varies:
                return None
            found[number or graph.one][pair] = fixed
    return found
