"""An implicit system with its auxiliary fields eliminated."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..._base import native
from ..._base.native import Call
from ..._base.types import Symbol
from ..._compiler.integrals import split_linear
from ..._program.ops import ImplicitSystem
from ..._ufl.inputs import symbols_in
from .context import Context, Operator
from .links import Link, Shortcut, links_of
from .matrices import pruned


class Condensed:
    """The operator as a function of the unknown alone."""

    def __init__(self, context: Context, system: ImplicitSystem) -> None:
        self.context, self.system = context, system
        self.rows = context.rows(system.unknown)
        self.unknown = context.vector(system.unknown)

    @functools.cached_property
    def links(self) -> list[Link] | None:
        return None if self.rows.is_split else links_of(self.context, self.system)

    @functools.cached_property
    def _operators(self) -> Sequence[Operator | Shortcut]:
        context, system = self.context, self.system
        if self.links and self.links[-1].rest and Shortcut.fits(self.links, system.unknown):
            return [Shortcut(context, system, self.links)]
        last = Operator(context, system.operator, self.rows, context.block.zeros(self.rows.local))
        return [*map(context.projector, system.auxiliaries), last]

    @functools.cached_property
    def is_fixed(self) -> bool:
        """Whether it is affine in the unknown, with a matrix that is the same for all paths and times."""
        return self._splits(may_vary=False)

    @functools.cached_property
    def is_affine(self) -> bool:
        return self._splits(may_vary=True)

    def _splits(self, *, may_vary: bool) -> bool:
        context, system = self.context, self.system
        lowered = [context.lower(form, context.varying)[0] for form in system.forms]
        splits = [split_linear(integrals, system.fields, may_vary=may_vary) for integrals in lowered]
        return bool(self.rows.comm.allreduce(None not in splits, op=MPI.LAND))

    @functools.cached_property
    def coefficients(self) -> list[Symbol]:
        """The symbols, beyond its own fields, that change during a run."""
        varying, fields = self.context.varying, self.system.fields
        return [symbol for symbol in symbols_in(*self.system.forms) if symbol in varying and symbol not in fields]

    def adding_data(self, load: np.ndarray, step: float) -> tuple[np.ndarray, Call]:
        """An affine system's right-hand side, with boundary values and other fields; and the call that sets it."""
        if not self.at_zero:
            return load, native.InTurn()
        out = self.at_zero[-1].out
        arguments = len(out) * out.shape[1], 1, np.array([out.ctypes.data]), np.array([step, 1.0]), out, load, 0
        return out, native.InTurn(*self.at_zero, native.bind(self.context.library, "combine", *arguments))

    @functools.cached_property
    def at_zero(self) -> list[Operator]:
        """The calls that leave an affine operator's vector at zero in the last one's `out`; none if that is zero."""
        context, comm = self.context, self.rows.comm
        vanishing, operators = [self.system.unknown], []
        for auxiliary in self.system.auxiliaries:
            if comm.allreduce((operator := context.projector(auxiliary, vanishing)).is_zero, op=MPI.LAND):
                vanishing.append(auxiliary.target)
            else:
                operators.append(operator)
        last = Operator(context, self.system.operator, self.rows, context.block.zeros(self.rows.local), None, vanishing)
        return [] if comm.allreduce(last.is_zero, op=MPI.LAND) else [*operators, last]

    def prepare(self) -> None:
        """Compile now, so that a form that cannot be compiled is known before the run."""
        _ = self._operators

    @property
    def out(self) -> np.ndarray:
        return self._operators[-1].out

    @property
    def calls(self) -> Sequence[Call]:
        return self._operators

    def __call__(self) -> Any:
        """The operator's vector at the unknown's present value."""
        for operator in self._operators:
            operator()
        return self.out

    def _assemblers(self, *, is_made_up: bool) -> list[Any]:
        system = self.system
        tested = [*system.fields[1:], system.unknown]
        return [
            self.context.matrices(form, system.fields, self.context.rows(field), is_made_up=is_made_up)
            for form, field in zip(system.forms, tested, strict=True)
        ]

    @functools.cached_property
    def _present(self) -> list[Any]:
        return self._assemblers(is_made_up=False)

    def matrix(self) -> sparse.csr_array:
        """The linear part of an affine operator, as (owned rows, global columns)."""
        return self._condensed(self._present)

    def sample(self) -> tuple[sparse.csr_array, np.ndarray] | None:
        """On a large periodic lattice where all cells have the same rows: the matrix with a few of those, and which
        owned cells have them. Collective."""
        grid, reach = self.rows.grid, len(self.system.forms)
        if grid.lattice is None or grid.common_shape is None or grid.total < 32 * (2 * reach + 1) ** grid.dim:
            return None
        if not grid.is_closed or grid.comm.allreduce(not all(one.is_homogeneous for one in self._present)):
            return None
        # Around the corner of the box, where facets have their sides both ways round.
        along = zip(np.unravel_index(grid.position, grid.lattice), grid.lattice, strict=True)
        distances = functools.reduce(np.maximum, (np.minimum(places, count - places) for places, count in along))
        near = [functools.partial(one, distances <= reach) for one in self._present]
        return self._condensed(near), np.flatnonzero(distances[: grid.owned] <= 1)

    def pattern(self) -> sparse.csr_array:
        """The same with made-up coefficients, so that it has all the entries that it can ever have."""
        return self._condensed(self._assemblers(is_made_up=True))

    def _condensed(self, assemblers: list[Any]) -> sparse.csr_array:
        context, system = self.context, self.system
        numbering, components = self.rows.numbering, self.rows.components
        # The auxiliary fields at their local rows.
        in_terms_of_unknown: dict[Any, sparse.csr_array] = {}

        def substituted(assemble: Any, owned: int) -> sparse.csr_array:
            terms = [
                self.rows.with_global_columns(matrix)
                if field is system.unknown
                else numbering.product(matrix, in_terms_of_unknown[field])
                for field, matrix in assemble().items()
            ]
            return functools.reduce(lambda a, b: a + b, terms) if terms else sparse.csr_array((owned, self.rows.total))

        for auxiliary, assemble in zip(system.auxiliaries, assemblers, strict=False):
            rows, inverse_mass = context.rows(auxiliary.target), context.inverse_mass(auxiliary.target, auxiliary.mass)
            owned = numbering.product(inverse_mass, substituted(assemble, rows.owned))
            in_terms_of_unknown[auxiliary.target] = rows.with_ghost_rows(pruned(owned, components=components))
        return pruned(substituted(assemblers[-1], self.rows.owned), components=components)

    def linearised(self) -> Condensed:
        """The derivative at the present fields, whose own unknown is the direction."""
        context = self.context
        return Condensed(
            context,
            self.system.linearised(
                lambda old: context.own_field(fd.Function(old.function_space())), is_affine=self.is_affine
            ),
        )
