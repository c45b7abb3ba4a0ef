"""The forms of an implicit system, each split into fixed matrices on the fields and the rest."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

from scipy import sparse

from ..._base.native import Call
from ..._base.types import Field
from ..._compiler.integrals import held_in, split_fixed
from ..._program.ops import ImplicitSystem
from .assembly import assemble_matrices
from .context import Context
from .kernels import Kernels
from .matrices import multiplication, pruned


class Link:
    """One form. Its result is the field `target`, or for None the operator's vector. The mesh must be whole."""

    def __init__(self, context: Context, system: ImplicitSystem, place: int) -> None:
        auxiliary = system.auxiliaries[place] if place < len(system.auxiliaries) else None
        self.form, self.target = system.forms[place], auxiliary and auxiliary.target
        self.rows = context.rows(auxiliary.target if auxiliary else system.unknown)
        self._inverse_mass = auxiliary and context.inverse_mass(auxiliary.target, auxiliary.mass)
        integrals, self.inputs = context.lower(self.form, context.varying)
        self._linear, rest = split_fixed(integrals, system.fields)
        self.rest = [integral for integral in rest if integral.terms and integral.patch.size]
        self.sources_of_rest = [field for field in system.fields if field in held_in(self.rest)]

    def before_projection(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """From a matrix on the target to one on the form's vector."""
        return matrix if self._inverse_mass is None else matrix @ self._inverse_mass

    def matrices(self) -> dict[Any, sparse.csr_array]:
        self.inputs.refresh()
        found = assemble_matrices(self._linear, self.inputs.values, self.rows)
        return {
            field: matrix if self._inverse_mass is None else self._inverse_mass @ matrix
            for field, matrix in found.items()
        }


def links_of(context: Context, system: ImplicitSystem) -> list[Link]:
    return [Link(context, system, place) for place in range(len(system.forms))]


def summed(terms: Iterable[sparse.csr_array], shape: tuple[int, int], components: int) -> sparse.csr_array:
    return pruned(functools.reduce(operator.add, terms, sparse.csr_array(shape)), components=components)


def from_unknown(
    links: list[Link], matrices: list[dict[Any, sparse.csr_array]], unknown: Field
) -> dict[Any, sparse.csr_array]:
    """What the fixed matrices alone make of the unknown, for each target."""
    rows = links[-1].rows
    found = {unknown: sparse.eye_array(rows.total, format="csr")}
    for link, by_field in zip(links, matrices, strict=True):
        terms = (matrix @ found[field] for field, matrix in by_field.items())
        found[link.target] = summed(terms, (link.rows.owned, rows.total), rows.components)
    return found


class Shortcut:
    """An operator whose auxiliary fields serve fixed matrices alone, as they do beside a nonlinear source.

    One product then takes their place.
    """

    def __init__(self, context: Context, system: ImplicitSystem, links: list[Link]) -> None:
        self._context, self._unknown, self._links = context, system.unknown, links
        self.out, last = context.block.zeros(links[-1].rows.local), links[-1]
        self._kernels = Kernels(last.rest, last.inputs, context.block, context.vector, self.out)
        context.watch(system.forms, self._refresh)

    @staticmethod
    def fits(links: list[Link], unknown: Field) -> bool:
        return (
            len(links) > 1
            and not any(link.rest for link in links[:-1])
            and links[-1].sources_of_rest in ([], [unknown])
        )

    def _refresh(self) -> None:
        self._links[-1].inputs.refresh()
        self._kernels.refresh()
        vars(self).pop("_multiply", None)

    @functools.cached_property
    def _multiply(self) -> Call:
        matrix = from_unknown(self._links, [link.matrices() for link in self._links], self._unknown)[None]
        return multiplication(self._context.library, matrix, self._context.vector(self._unknown), self.out, 1.0)

    @property
    def calls(self) -> list[Call]:
        return [self._kernels, self._multiply]

    def __call__(self) -> None:
        self._kernels()
        self._multiply()
