"""The batched engine: each op as C calls on a block of paths."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..._base import loops, native
from ..._base.errors import UnsupportedFormError
from ..._base.memory import require_room
from ..._base.native import Call, InTurn
from ..._base.routes import summing
from ..._base.types import Symbol
from ..._compiler.block import Block
from ..._compiler.graph import Varies
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._program import ops
from ..._program.variables import Load, Var
from ..._ufl.inputs import is_lasting
from ..base import Engine, NotUniformError, Solver
from ..petsc import only_loosen
from .condensation import Condensed
from .context import Context, Operator
from .loads import assembly
from .maps import mapping
from .matrices import multiplication
from .solvers.choice import SolverChoice
from .solvers.iterated import IteratedSolver
from .solvers.linear import LinearSolver
from .solvers.newton import NewtonSolver
from .solvers.preconditioner import Preconditioner
from .solvers.stencils import fits_lattice


class BatchedEngine(Engine):
    name = "batched"

    def __init__(
        self, grid: Grid, varying: Mapping[Symbol, Varies], solver_parameters: Mapping[str, Any], block: Block
    ) -> None:
        super().__init__(grid, varying, solver_parameters, block)
        for key, value in solver_parameters.items():
            if "fieldsplit" in f"{key} {value}" or "firedrake." in str(value):
                raise UnsupportedFormError(f"the solver parameter {key}={value} is for Firedrake's mixed system")
        self._context = Context(grid, block, varying, self.watchers.add)
        # By the target of a Feed: the array that it fills, and the calls that take that to the target.
        self._inlets: dict[Symbol, Callable[[], tuple[np.ndarray, list[Call]]]] = {}

    def write(self, variable: Var, values: np.ndarray | float) -> None:
        vector = self._context.vector(variable)
        if vector.ndim == 1:
            vector[...] = np.ravel(values)
        else:
            self.block.write(np.asarray(values), vector)
        if is_lasting(variable):
            self._context.changes[variable] += 1

    def read(self, variable: Var, out: np.ndarray | None = None) -> np.ndarray:
        if (vector := self._context.vector(variable)).ndim == 1:
            return vector[:, None].copy()
        out = np.empty((vector.shape[1], self.width)) if out is None else out
        self.block.read(vector, out)
        return out

    def bind(self, op: ops.Op) -> Any:
        context = self._context
        match op:
            case ops.Assemble(adds=True):
                return Operator(context, op.form, context.rows(op.target), context.vector(op.target), adds=True)
            case ops.Accumulate():
                return context.accumulation(op)
            case ops.Assemble():
                return assembly(context, op.form, context.vector(op.target))
            case ops.Project(form=Load()):
                target, inverse = context.vector(op.target), context.inverse_mass(op.target, op.mass)
                invert = multiplication(context.library, inverse, context.vector(op.form), target)
                return InTurn(invert, self.bind(ops.ShareGhosts(op.target)))
            case ops.Project():
                return self._counted(op.target, context.projector(op))
            case ops.Combine():
                return _combination(context, op)
            case ops.Copy():
                return _copy(context, op)
            case ops.Reduce():
                return _reduction(context, op)
            case ops.Evaluate():
                return _evaluation(context, op)
            case ops.Feed():
                return self._counted(op.target, self._feed(op))
            case ops.Native():
                return op.bind(self.block, *map(context.vector, op.reads()))
            case ops.ShareGhosts():
                return InTurn(*context.rows(op.field).sharing(context.vector(op.field)))
        raise NotImplementedError(op)

    def solver(self, system: ops.ImplicitSystem, floating: Collection[int] = ()) -> Solver:
        context, condensed = self._context, Condensed(self._context, system)
        newton = {key: value for key, value in self.solver_parameters.items() if key.startswith("snes_")}
        linear = {key: value for key, value in self.solver_parameters.items() if key not in [*newton, "mat_type"]}
        if is_met_anyway := only_loosen(newton | linear):
            linear = {}
        if floating and not (fits_lattice(condensed.rows) and not linear and condensed.is_fixed):
            raise NotUniformError
        mass = context.mass(system.unknown, system.mass)
        inverse_mass = None if system.is_algebraic else context.inverse_mass(system.unknown, system.mass)
        choice = SolverChoice(mass, inverse_mass, condensed.rows, self.block, linear, floating)
        if condensed.is_fixed:
            return LinearSolver(context, condensed, choice, lambda: self.changes_often)
        preconditioner = Preconditioner(condensed.linearised(), mass, choice)
        by_newton = NewtonSolver(context, condensed, mass, preconditioner, newton)
        return IteratedSolver(condensed, mass, preconditioner, by_newton) if is_met_anyway else by_newton

    def change_detector(self, symbols: Collection[Symbol]) -> Callable[[], bool]:
        return self._context.change_detector(symbols)

    def _counted(self, symbol: Symbol, change: Call) -> Call:
        def count() -> None:
            self._context.changes[symbol] += 1

        return InTurn(change, count) if is_lasting(symbol) else change

    def _feed(self, op: ops.Feed) -> Call:
        vector, through = self._context.vector(op.target), op.through
        if through is None:
            return loops.Fed(vector, op.signal, lambda: self.data)
        if op.target not in self._inlets:
            self._inlets[op.target] = inlet = functools.cache(lambda: _inlet(self.block, through, vector))
            self.watchers.add(through.inputs, inlet.cache_clear)

        @functools.cache
        def plan() -> Call:
            source, calls = self._inlets[op.target]()
            return InTurn(loops.Fed(source, lambda data: op.signal(data)[:, op.rows], lambda: self.data), *calls)

        self.watchers.add(through.inputs, plan.cache_clear)
        return loops.Planned(plan)


def _inlet(block: Block, through: ops.Maps, vector: np.ndarray) -> tuple[np.ndarray, list[Call]]:
    """An array (modes, paths), and the calls that take it through the maps into the vector."""
    if not through.maps and block.groups == 1:
        return vector[0], []
    maps = through.maps or [sparse.eye_array(vector.shape[1], format="csr")]
    source = native.aligned_zeros(maps[0].shape[1], block.width)
    return source, mapping(block, maps, source, vector)


def _combination(context: Context, op: ops.Combine) -> Call:
    """The C function takes two sources at a time."""
    sources, factors = list(map(context.vector, op.sources)), np.array(op.factors, dtype=float)
    if len(sources) % 2:
        sources, factors = [*sources, sources[-1]], np.pad(factors, [(0, 0), (0, 1)])
    targets = np.array([context.vector(target).ctypes.data for target in op.targets], dtype=np.uintp)
    calls = []
    for first in range(0, len(sources), 2):
        x, z, pair = *sources[first : first + 2], factors[:, first : first + 2].copy()
        arguments = len(x) * x.shape[1], len(targets), targets, pair, x, z, int(op.adds or first > 0)
        calls.append(native.bind(context.library, "combine", *arguments))
    return InTurn(*calls)


def _copy(context: Context, op: ops.Copy) -> Call:
    x, y = context.vector(op.source.variable), context.vector(op.target.variable)
    if op.source.of == op.target.of == 1 and not op.adds:
        return native.bind(context.library, "copy", x.size, x, y)
    count, name = len(x) * x.shape[1] // op.source.of, "add_rows" if op.adds else "copy_rows"
    return native.bind(context.library, name, count, x, *op.source[1:], y, *op.target[1:])


def _reduction(context: Context, op: ops.Reduce) -> Call:
    (operand, where), grid = op.reduction, context.grid
    if where is None:
        kernels, over_ranks = context.kernels(operand, context.block.zeros(1), "sum"), MPI.SUM
    elif isinstance(where, Patch):
        kernels, over_ranks = context.at_points(operand, where, "sum"), MPI.SUM
    else:
        cells = Patch.on_cells(grid, where, np.arange(grid.owned))
        kernels, over_ranks = context.at_points(operand, cells, "max"), MPI.MAX
    reduce, out = InTurn(kernels, *summing(grid.comm, kernels.out, over_ranks)), kernels.out
    if op.target is None:
        return loops.Output(reduce, lambda _: out.flatten())
    # The operand may hold the target's old value.
    return InTurn(reduce, native.bind(context.library, "copy", out.size, out, context.vector(op.target)))


def _evaluation(context: Context, op: ops.Evaluate) -> Call:
    points, width = op.patch.size * len(op.patch.points), context.block.width
    what = f"the values of a block of {width} paths at {points:,} points"
    require_room(16 * width * points, what, "Use fewer points in sample_at.")
    kernels = context.at_points(op.expression, op.patch, "each")
    return lambda: kernels().swapaxes(1, 2).copy().reshape(width, kernels.out.shape[1])
