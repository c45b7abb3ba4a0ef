"""The vectors of a block of paths, and forms turned into operations on them."""

from __future__ import annotations

import copy
import functools
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from scipy import sparse

from ..._base import native
from ..._base.native import Call
from ..._base.types import Expression, Field, Form, Symbol
from ..._compiler.block import Block
from ..._compiler.graph import Node, Varies
from ..._compiler.integrals import FormLowering, Integral, LinearPart, split_linear, without
from ..._compiler.lowering import Lowering
from ..._compiler.numeric import depends_on_shape_alone
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._program.ops import Accumulate, Project
from ..._program.variables import Array, Load, Var
from ..._ufl.algebra import replaced
from ..._ufl.expanding import expanded
from ..._ufl.inputs import Inputs, is_constant, is_lasting
from .assembly import assemble_matrices
from .kernels import Kernels
from .matrices import SPARSE, block_inverse, clearing, multiplication, premultiplied
from .rows import Rows

Watch = Callable[[Collection[Any], Callable[[], None]], None]


class Matrices(NamedTuple):
    parts: list[LinearPart]
    inputs: Inputs
    rows: Rows

    def __call__(self, near: np.ndarray | None = None) -> dict[Any, sparse.csr_array]:
        self.inputs.refresh()
        return assemble_matrices(self.parts, self.inputs.values, self.rows, near)

    @property
    def is_homogeneous(self) -> bool:
        """Whether nothing but their shapes tells this rank's cells apart."""
        used = (part for part in self.parts if part.factors)
        return all(part.patch.is_everywhere and depends_on_shape_alone(part.factors.values()) for part in used)


class Context:
    def __init__(self, grid: Grid, block: Block, varying: Mapping[Any, Varies], watch: Watch) -> None:
        self.grid, self.block, self.watch = grid, block, watch
        self._varying = varying
        self._own_fields: dict[Any, Varies] = {}
        self.library = block.library(SPARSE)
        self._lowering = FormLowering(grid)
        # How often each lasting symbol has been given new values.
        self.changes: Counter[Any] = Counter()
        self._vectors: dict[Any, np.ndarray] = {}
        self._rows: dict[Any, Rows] = {}
        self._inverse_masses: dict[Any, sparse.csr_array] = {}

    @property
    def varying(self) -> dict[Any, Varies]:
        return {**self._varying, **self._own_fields}

    def lower(self, form: Form, varying: Mapping[Any, Varies]) -> tuple[list[Integral], Inputs]:
        return self._lowering(form, varying)

    def beside(self, block: Block) -> Context:
        """For another block, with vectors of its own but the same time."""
        other = copy.copy(self)
        other.block, other.library = block, block.library(SPARSE)
        other._vectors = {s: self.vector(s) for s, varies in self._varying.items() if varies == Varies.WITH_TIME}
        return other

    def change_detector(self, symbols: Collection[Symbol]) -> Callable[[], bool]:
        varying = self.varying
        times = [self.vector(symbol) for symbol in symbols if varying.get(symbol) == Varies.WITH_TIME]
        own = [symbol for symbol in symbols if varying.get(symbol) == Varies.WITH_PATH]
        if not all(map(is_lasting, own)):
            return lambda: True
        seen: list[Any] = [None]

        def has_changed() -> bool:
            before, seen[0] = seen[0], ([self.changes[s] for s in own], [time.item() for time in times])
            return bool(before != seen[0])

        self.watch(symbols, lambda: seen.__setitem__(0, None))
        return has_changed

    def own_field(self, function: Field) -> Field:
        """Give each path its own copy of a Function that only the engine uses."""
        self._own_fields[function] = Varies.WITH_PATH
        return function

    def rows(self, variable: Var) -> Rows:
        assert not isinstance(variable, Array)
        space = variable.space if isinstance(variable, Load) else variable.function_space()
        if (element := space.ufl_element()) not in self._rows:
            self._rows[element] = Rows(self.grid, space)
        return self._rows[element]

    def vector(self, variable: Var) -> np.ndarray:
        if variable not in self._vectors:
            if isinstance(variable, Array):
                self._vectors[variable] = (native.aligned_zeros if variable.is_shared else self.block.zeros)(
                    variable.rows
                )
            elif not isinstance(variable, Load) and self.varying[variable] == Varies.WITH_TIME:
                self._vectors[variable] = native.aligned_zeros(1)
            elif not isinstance(variable, Load) and is_constant(variable):
                self._vectors[variable] = self.block.zeros(int(np.prod(variable.ufl_shape)))
            else:
                self._vectors[variable] = self.block.zeros(self.rows(variable).local)
        return self._vectors[variable]

    def kernels(self, form: Form, out: np.ndarray, reduction: str | None = None) -> Kernels:
        integrals, inputs = self.lower(form, self.varying)
        return self._watched([form], inputs, Kernels(integrals, inputs, self.block, self.vector, out, reduction))

    def at_points(self, expression: Expression, patch: Patch, reduction: str) -> Kernels:
        """For a scalar."""
        inputs = Inputs(self.grid, [expression], skipped=self._varying)
        lowering = Lowering(patch, inputs, self._varying, exact_zeros=True)
        integral = Integral(patch, lowering.graph, {None: lowering.components(expanded(expression))[0]})
        out = self.block.zeros(patch.size * len(patch.points) if reduction == "each" else 1)
        return self._watched([expression], inputs, Kernels([integral], inputs, self.block, self.vector, out, reduction))

    def accumulation(self, op: Accumulate) -> Kernels:
        inputs = Inputs(self.grid, op.scalars, skipped=self._varying)
        lowering = Lowering(op.patch, inputs, self._varying, exact_zeros=True)
        graph, terms = lowering.graph, dict[Node | None, Node]()
        weight = graph.multiply(*(graph.leaf("geometry", (name, 0, 0)) for name in ("density", "weight")))
        for number, (target, row, scalar) in enumerate(op.addends):
            value = graph.multiply(weight if op.is_integral else graph.one, *lowering.components(scalar))
            place, index = (row, []) if isinstance(row, int | None) else (number, lowering.components(row))
            if value is not graph.zero:
                node = graph.accumulate((target, place), value, *index)
                terms[node] = node
        integrals = [Integral(op.patch, graph, terms)]
        kernels = Kernels(integrals, inputs, self.block, self.vector, self.block.zeros(1), "accumulate")
        return self._watched(op.scalars, inputs, kernels)

    def _watched(self, held: Collection[Form | Expression], inputs: Inputs, kernels: Kernels) -> Kernels:
        self.watch(held, inputs.refresh)
        self.watch(held, kernels.refresh)
        return kernels

    def matrices(self, form: Form, fields: Collection[Symbol], rows: Rows, *, is_made_up: bool = False) -> Matrices:
        """For a form that is linear in `fields`. Its other symbols are read from Firedrake at each call.

        If `is_made_up`, those that change during a run are given random values instead.
        """
        integrals, inputs = self.lower(form, self.varying if is_made_up else dict.fromkeys(fields, Varies.WITH_PATH))
        split = split_linear(integrals, fields, may_vary=is_made_up)
        assert split is not None
        return Matrices(split[0], inputs, rows)

    def mass(self, field: Field, form: Form) -> sparse.csr_array:
        rows = self.rows(field)
        return ({} if form.empty() else self.matrices(form, [field], rows)()).get(
            field, sparse.csr_array((rows.owned, rows.local))
        )

    def inverse_mass(self, field: Field, form: Form) -> sparse.csr_array:
        if (key := replaced(form, {field: fd.TrialFunction(field.function_space())})) not in self._inverse_masses:
            self._inverse_masses[key] = block_inverse(self.mass(field, form), self.rows(field))
        return self._inverse_masses[key]

    def projector(self, projection: Project, vanishing: Collection[Symbol] = ()) -> Operator:
        target = projection.target
        inverse_mass = self.inverse_mass(target, projection.mass)
        return Operator(self, projection.form, self.rows(target), self.vector(target), inverse_mass, vanishing)


class Operator:
    """out = [inverse mass] form. What is linear in the fields, with fixed factors, becomes sparse matrices.

    The form is affine in the `vanishing` fields, which are taken as zero. If it `adds`, out += form.
    """

    def __init__(
        self,
        context: Context,
        form: Form,
        rows: Rows,
        out: np.ndarray,
        inverse_mass: sparse.csr_array | None = None,
        vanishing: Collection[Symbol] = (),
        *,
        adds: bool = False,
    ) -> None:
        self._context, self._rows, self.out, self._inverse_mass, self._adds = context, rows, out, inverse_mass, adds
        varying = context.varying
        integrals, self._inputs = context.lower(form, varying)
        integrals = without(integrals, vanishing) if vanishing else integrals
        self.is_zero = not any(integral.terms and integral.patch.size for integral in integrals)
        fields = [symbol for symbol in varying if not is_constant(symbol)]
        # The result must not overwrite a vector that later rows still read.
        is_in_place = any(context.vector(symbol) is out for symbol in form.coefficients() if symbol in varying)
        self._linear, rest = (None if is_in_place else split_linear(integrals, fields)) or ([], integrals)
        self._kernels = None
        if any(integral.terms and integral.patch.size for integral in rest):
            scratch, scales = out, None
            if inverse_mass is not None and inverse_mass.nnz == rows.owned and not is_in_place:
                scales = np.pad(inverse_mass.diagonal(), (0, rows.local - rows.owned))
            elif inverse_mass is not None:
                scratch = context.block.zeros(rows.local)
            result = "add" if adds else None
            self._kernels = Kernels(rest, self._inputs, context.block, context.vector, scratch, result, scales)
        context.watch([form], self._refresh)

    def _refresh(self) -> None:
        self._inputs.refresh()
        if self._kernels is not None:
            self._kernels.refresh()
        vars(self).pop("calls", None)

    @functools.cached_property
    def calls(self) -> list[Call]:
        library, inverse = self._context.library, self._inverse_mass
        calls: list[Call] = []
        if self._kernels is not None:
            calls.append(self._kernels)
            if inverse is not None and self._kernels.out is not self.out:
                calls.append(multiplication(library, inverse, self._kernels.out, self.out))
        for field, matrix in assemble_matrices(self._linear, self._inputs.values, self._rows).items():
            product = matrix if inverse is None else premultiplied(inverse, matrix, field.function_space().block_size)
            beta = self._adds or bool(calls)
            calls.append(multiplication(library, product, self._context.vector(field), self.out, beta))
        sharing = [] if inverse is None else self._rows.sharing(self.out)
        return [*(calls if calls or self._adds else [clearing(self._context.block, self.out)]), *sharing]

    def __call__(self) -> None:
        for call in self.calls:
            call()
