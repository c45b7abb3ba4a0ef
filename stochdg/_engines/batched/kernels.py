"""Compile a form's integrals, and bind them to the vectors that they read and write."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._base import native
from ..._compiler.accumulation import AccumulationWriter
from ..._compiler.across import AcrossWriter
from ..._compiler.block import Block
from ..._compiler.codegen import KernelWriter, fixed_nodes
from ..._compiler.graph import Node
from ..._compiler.integrals import Integral
from ..._compiler.numeric import evaluate
from ..._mesh.scattered import Scattered
from ..._ufl.inputs import Inputs
from .matrices import SPARSE, clearing


class Kernels:
    """Calling it sets `out`: a vector or, if `reduction` is "sum" or "max", one number for each path.
    With "each", it has a row for each point. With "add", the vector gains. With "accumulate", the terms say what does.

    The vector's rows are multiplied by `scales`.
    """

    def __init__(
        self,
        integrals: list[Integral],
        inputs: Inputs,
        block: Block,
        vector_of: Callable[[Any], np.ndarray],
        out: np.ndarray,
        reduction: str | None = None,
        scales: np.ndarray | None = None,
    ) -> None:
        self._inputs, self.out, self._scales = inputs, out, np.zeros(1) if scales is None else scales
        self._integrals = [integral for integral in integrals if integral.terms and integral.patch.size]
        # A first integral that sets every row saves clearing the vector.
        stores = reduction is None and bool(self._integrals) and _covers_all_rows(self._integrals[0])
        self._writers, tables = [], []
        is_pointwise = reduction in ("each", "accumulate") or any(isinstance(one.patch, Scattered) for one in integrals)
        in_lanes = block if is_pointwise else block.across
        kind = KernelWriter if in_lanes.lanes == block.lanes else functools.partial(AcrossWriter, in_lanes)
        kind = AccumulationWriter if reduction == "accumulate" else kind
        for position, integral in enumerate(self._integrals):
            values = self._fixed_values(integral)
            result = reduction or ("store" if stores and position == 0 else "add")
            shapes = {node: value.shape for node, value in values.items()}
            writer = kind(integral, shapes, result, is_scaled=scales is not None)
            self._writers.append(writer)
            tables.append(writer.tables(values))
        self._clearing = [] if stores or reduction in ("each", "add", "accumulate") else [clearing(block, out)]
        if reduction == "max":
            self._clearing = [native.bind(block.library(SPARSE), "copy", out.size, np.full(out.size, -np.inf), out)]
        self._binders = self._compiled(in_lanes, vector_of) if self._integrals else []
        self._bind(tables)

    def _fixed_values(self, integral: Integral) -> dict[Node, np.ndarray]:
        nodes = fixed_nodes(integral)
        return dict(zip(nodes, evaluate(nodes, integral.patch, self._inputs.values), strict=True))

    def _compiled(self, block: Block, vector_of: Callable[[Any], np.ndarray]) -> list[Callable[..., Any]]:
        """For each integral, from its tables to its call."""
        functions = {name: arity for writer in self._writers for name, arity in writer.math_functions.items()}
        definitions = [block.math_function(name, arity) for name, arity in sorted(functions.items())]
        kernels = [writer.source(f"integral{position}") for position, writer in enumerate(self._writers)]
        source = "\n".join([block.header, *(code for code, _ in definitions), *kernels])
        library = native.load(source, tuple(sorted({flag for _, flags in definitions for flag in flags})))
        binders: list[Callable[..., Any]] = []
        for position, writer in enumerate(self._writers):
            vectors = [self.out, *map(vector_of, writer.symbols)]
            pointers = np.array([vector.ctypes.data for vector in vectors], dtype=np.uintp)
            # A number that all paths share is the same for every group.
            strides = np.array(
                [vector.strides[0] // (8 * vector.shape[2]) if vector.ndim == 3 else 0 for vector in vectors],
                dtype=np.int64,
            )
            index = writer.index()
            arguments = block.groups, len(index), pointers, strides, index, self._scales
            binders.append(functools.partial(native.bind, library, f"integral{position}", *arguments))
        return binders

    def _bind(self, tables: Iterable[list[np.ndarray]]) -> None:
        self.calls = [*self._clearing, *(bind(*some) for bind, some in zip(self._binders, tables, strict=True))]

    def refresh(self) -> None:
        """Follow the present values of the inputs."""
        pairs = zip(self._integrals, self._writers, strict=True)
        self._bind(writer.tables(self._fixed_values(integral)) for integral, writer in pairs)

    def __call__(self) -> np.ndarray:
        for call in self.calls:
            call()
        return self.out


def _covers_all_rows(integral: Integral) -> bool:
    patch, tests = integral.patch, [test.data for test in integral.terms if test is not None]
    components = tests[0].symbol.function_space().block_size
    return not patch.on_facets and patch.size == patch.grid.owned and len({t.component for t in tests}) == components
