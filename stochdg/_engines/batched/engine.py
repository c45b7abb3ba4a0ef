"""The batched engine's operations."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..._base import loops, native
from ..._base.errors import UnsupportedFormError
from ..._base.memory import require_room
from ..._base.routes import summing
from ..._compiler.block import Block, Modifier
from ..._compiler.graph import Varies
from ..._compiler.maps import LinearMap
from ..._mesh.cells import Points
from ..._mesh.grid import Grid
from ..._mesh.patches import Patch
from ..._program.reductions import Reduction
from ..._program.systems import ImplicitSystem, Projection
from ..._ufl.inputs import is_lasting
from ..base import BLOW_UP, Engine, Slot, Solver
from .condensation import Condensed
from .context import Context
from .kernels import Kernels
from .maps import mapping
from .solvers.choice import SolverChoice
from .solvers.iterated import IteratedSolver
from .solvers.linear import LinearSolver
from .solvers.newton import NewtonSolver
from .solvers.preconditioner import Preconditioner
from .solvers.stencils import fits_lattice


class BatchedEngine(Engine):
    name = "batched"

    def __init__(
        self, grid: Grid, varying: Mapping[Any, Varies], solver_parameters: Mapping[str, Any], block: Block
    ) -> None:
        super().__init__(grid, varying, solver_parameters)
        for key, value in solver_parameters.items():
            if "fieldsplit" in f"{key} {value}" or "firedrake." in str(value):
                raise UnsupportedFormError(f"the solver parameter {key}={value} is for Firedrake's mixed system")
        self.block, self.width = block, block.width
        self._context = Context(grid, block, varying, self.watch)
        self._addressed: list[np.ndarray] = []

    def _vector(self, symbol: Any) -> np.ndarray:
        return symbol if isinstance(symbol, np.ndarray) else self._context.vector(symbol)

    def _addresses(self, vectors: list[np.ndarray]) -> np.ndarray:
        # An address alone would not keep its array alive.
        self._addressed += vectors
        return np.array([vector.ctypes.data for vector in vectors], dtype=np.uintp)

    def write(self, symbol: Any, values: np.ndarray) -> None:
        self.block.write(values, self._vector(symbol))
        if is_lasting(symbol):
            self._context.changes[symbol] += 1

    def read(self, symbol: Any) -> np.ndarray:
        return self.block.as_columns(self._vector(symbol))

    def read_into(self, symbol: Any, values: np.ndarray) -> None:
        self.block.read(self._vector(symbol), values)

    def mapper(self, symbol: Any, maps: Sequence[LinearMap]) -> Callable[[np.ndarray], None]:
        if not maps and self.block.groups > 1:
            maps = [sparse.eye_array(self._vector(symbol).shape[1], format="csr")]
        source = native.aligned_zeros(maps[0].shape[1], self.width) if maps else self._vector(symbol)[0]
        calls = mapping(self.block, maps, source, self._vector(symbol)) if maps else []
        return loops.Input(source, self._counted(symbol, native.InTurn(*calls)))

    def _counted(self, symbol: Any, change: Callable[[], Any]) -> Callable[[], Any]:
        def count() -> None:
            self._context.changes[symbol] += 1

        return native.InTurn(change, count) if is_lasting(symbol) else change

    def modifier(self, symbol: Any, modify: Modifier) -> Callable[[], Any]:
        vector = self._context.vector(symbol)
        return native.InTurn(modify(self.block, vector), *self._context.rows(symbol).sharing(vector))

    def change_detector(self, symbols: Collection[Any]) -> Callable[[], bool]:
        return self._context.change_detector(symbols)

    def uses(self, symbol: Any) -> bool:
        return symbol in self._context.used

    def set_scalar(self, symbol: Any, value: float) -> None:
        self._context.vector(symbol)[0] = value

    def scalar_setter(self, symbol: Any) -> Callable[[float], None]:
        return loops.Input(self._context.vector(symbol), native.InTurn())

    def scalar(self, symbol: Any) -> Callable[[], float]:
        return self._context.vector(symbol).item

    def total(self, load: Any) -> np.ndarray:
        owned = load.shape[1] * self.grid.owned // max(len(self.grid.frames), 1)
        return self.grid.reduce((np.ones(owned) @ load[:, :owned]).ravel())

    def add_constant(self, symbol: Any, values: np.ndarray) -> None:
        vector = self._context.vector(symbol)
        numbers = self.block.zeros(1)
        self.block.write(values[None], numbers)
        native.bind(self._context.library, "add_constant", len(vector), vector.shape[1], numbers, vector)()

    def balancer(self, symbol: Any, weights: Any, loads: Sequence[Any], step: float) -> Callable[[], Any]:
        rows, vector, sums = self._context.rows(symbol), self._vector(symbol), self.block.zeros(4)
        shares, given = weights[0, : rows.owned, 0].copy(), [0 if load is None else load for load in loads]
        library, volume = self._context.library, float(rows.comm.allreduce(shares.sum()))
        return native.InTurn(
            native.bind(library, "sum_loads", len(vector), rows.owned, rows.local, *given, shares, vector, sums),
            *summing(rows.comm, sums),
            native.bind(library, "balance", len(vector), rows.local, sums, volume, float(step), vector),
        )

    def share(self, symbol: Any) -> None:
        self._context.rows(symbol).share(self._context.vector(symbol))

    def copier(self, symbol: Any) -> tuple[Callable[[], None], Callable[[], np.ndarray]]:
        vector = self._context.vector(symbol)
        kept = self.block.zeros(vector.shape[1])
        return self.mover(Slot(vector), Slot(kept)), lambda: self.block.as_columns(kept)

    def mover(self, source: Slot, target: Slot) -> Callable[[], Any]:
        x, y = self._vector(source.holder), self._vector(target.holder)
        if source.of == target.of == 1:
            return native.bind(self._context.library, "copy", x.size, x, y)
        count = len(x) * x.shape[1] // source.of
        return native.bind(self._context.library, "copy_rows", count, x, *source[1:], y, *target[1:])

    def empty_load(self, field: Any) -> Any:
        return self.block.zeros(self._context.rows(field).local)

    def combiner(self, targets: Sequence[Any], factors: np.ndarray, x: Any, z: Any, *, adds: bool) -> Callable[[], Any]:
        x, z, *vectors = map(self._vector, [x, z, *targets])
        addresses = self._addresses(vectors)
        arguments = len(x) * x.shape[1], len(vectors), addresses, np.array(factors, dtype=float, order="C"), x, z
        return native.bind(self._context.library, "combine", *arguments, int(adds))

    def assembler(self, form: Any, out: Any = None) -> Callable[[], Any]:
        if out is None:
            out = self.block.zeros(self._context.rows(form.arguments()[0]).local)
        return self._context.kernels(form, out)

    def projector(self, projection: Projection) -> Callable[[], None]:
        return self._counted(projection.target, self._context.projector(projection))

    def implicit_solver(self, system: ImplicitSystem) -> Solver:
        return self._solver(Condensed(self._context, system), ())

    def spectral_solver(self, system: ImplicitSystem, floating: Collection[int]) -> Solver | None:
        condensed = Condensed(self._context, system)
        is_possible = fits_lattice(condensed.rows) and not self._linear_options and condensed.is_fixed
        return self._solver(condensed, floating) if is_possible else None

    @property
    def _linear_options(self) -> dict[str, Any]:
        return {k: v for k, v in self.solver_parameters.items() if not k.startswith("snes_") and k != "mat_type"}

    def _solver(self, condensed: Condensed, floating: Collection[int]) -> Solver:
        context, system, rows = self._context, condensed.system, condensed.rows
        mass = context.mass(system.unknown, system.mass)
        inverse_mass = None if system.is_algebraic else context.inverse_mass(system.unknown, system.mass)
        choice = SolverChoice(mass, inverse_mass, rows, self.block, self._linear_options, floating)
        if condensed.is_fixed:
            return LinearSolver(context, condensed, choice)
        newton = {key: value for key, value in self.solver_parameters.items() if key.startswith("snes_")}
        preconditioner = Preconditioner(condensed.linearised(), mass, choice)
        by_newton = NewtonSolver(context, condensed, mass, preconditioner, newton)
        if newton or self._linear_options:
            return by_newton
        return IteratedSolver(condensed, mass, preconditioner, by_newton)

    def functional(self, form: Any) -> Callable[[], np.ndarray]:
        return self._over_ranks(self._context.kernels(form, self.block.zeros(1), "sum"), MPI.SUM)

    def maximum(self, expression: Any, points: Points) -> Callable[[], np.ndarray]:
        patch = Patch.on_cells(self.grid, points, np.arange(self.grid.owned))
        return self._over_ranks(self._context.at_points(expression, patch, "max"), MPI.MAX)

    def sum_at(self, expression: Any, patch: Patch) -> Callable[[], np.ndarray]:
        return self._over_ranks(self._context.at_points(expression, patch, "sum"), MPI.SUM)

    def _over_ranks(self, kernels: Kernels, op: MPI.Op) -> loops.Output:
        return loops.Output([kernels, *summing(self.grid.comm, kernels.out, op)], kernels.out)

    def values_at(self, expression: Any, patch: Patch) -> Callable[[], np.ndarray]:
        points = patch.size * len(patch.points)
        what = f"the values of a block of {self.width} paths at {points:,} points"
        require_room(16 * self.width * points, what, "Use fewer points in sample_at.")
        kernels = self._context.at_points(expression, patch, "each")
        return lambda: kernels().swapaxes(1, 2).copy().reshape(self.width, kernels.out.shape[1])

    def storer(self, symbol: Any, reduction: Reduction) -> Callable[[], Any]:
        measure = self.reducer(reduction)
        assert isinstance(measure, loops.Output)
        return native.InTurn(*measure.calls, self.mover(Slot(measure.source), Slot(symbol)))

    def latch(
        self, flag: Any, time: Any, endings: np.ndarray, fields: Sequence[Any], others: Sequence[Any]
    ) -> tuple[Callable[[], Any], Callable[[], Any]]:
        vectors = list(map(self._vector, [*fields, *others]))
        kept, rows = [self.block.zeros(one.shape[1]) for one in vectors], np.array([one.shape[1] for one in vectors])
        library = self.block.library(Path(__file__).with_name("latch.c"))
        shared = self.width, endings, len(vectors), rows, self._addresses(vectors), self._addresses(kept)
        end = native.bind(library, "end_paths", *shared, len(fields), self._vector(flag), self._vector(time))
        return end, native.bind(library, "put_back", *shared)

    def blow_up_detector(self, symbol: Any) -> Callable[[], np.ndarray | None]:
        rows, vector, squares = self._context.rows(symbol), self._context.vector(symbol), self.block.zeros(1)
        library = self._context.library
        measure = native.bind(library, "dot", len(vector), rows.owned, vector, vector, rows.local, squares)
        count = native.bind(library, "count_unbounded", squares.size, squares, BLOW_UP**2)
        return loops.Check(
            native.InTurn(measure, *summing(rows.comm, squares)),
            count,
            lambda found: ~(squares.ravel() < BLOW_UP**2) if found else None,
        )
