"""The reference engine: Firedrake assembles, and PETSc's SNES solves the mixed system, one path at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._base.errors import Failed
from .._base.native import Call, InTurn
from .._base.types import Form, Symbol
from .._compiler.block import Block
from .._compiler.graph import Varies
from .._compiler.maps import applied
from .._compiler.numeric import Sampler
from .._compiler.point_values import PointValues
from .._mesh import internals
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._mesh.quadrature import firedrake_rule
from .._program import ops
from .._program.variables import Array, Load, Var
from .._ufl.algebra import differentiable, sum_of_forms
from .._ufl.expanding import expanded
from .._ufl.inputs import current_values, depends_on, has_macro_element, is_constant, symbols_in
from .._ufl.nans import keeping_nan
from .base import BLOW_UP, STILL, Engine, NotUniformError, Solver
from .petsc import NEWTON_DEFAULTS, Balanced, UserOptions, direct_solver, reason_name


class ReferenceEngine(Engine):
    """The symbols hold their own values, and each load is a Cofunction."""

    name = "reference"

    def __init__(self, grid: Grid, varying: Mapping[Symbol, Varies], solver_parameters: Mapping[str, Any]) -> None:
        super().__init__(grid, varying, solver_parameters, Block(1, 1))
        self._cofunction = functools.cache(lambda load: fd.Cofunction(load.space.dual()))
        self._array = functools.cache(lambda variable: np.zeros(variable.rows))

    def write(self, variable: Var, values: np.ndarray | float) -> None:
        if isinstance(variable, Array):
            self._array(variable)[...] = np.ravel(values)
        else:
            internals.assign(self._holder(variable), np.asarray(values))

    def read(self, variable: Var, out: np.ndarray | None = None) -> np.ndarray:
        flat = self._array(variable).copy() if isinstance(variable, Array) else current_values(self._holder(variable))
        values = flat.reshape(-1, 1)
        return values if out is None else np.positive(values, out=out)

    def bind(self, op: ops.Op) -> Any:
        match op:
            case ops.Assemble(adds=True):
                term = Load(op.target.space)
                return InTurn(
                    *map(self.bind, [ops.Assemble(term, op.form), ops.Combine([op.target], [[1]], [term], True)])
                )
            case ops.Accumulate():
                return functools.partial(self._accumulate, op, PointValues(op.scalars, op.patch))
            case ops.Assemble():
                form, load = _with_rules(self.grid, op.form), self._holder(op.target)
                return keeping_nan(functools.partial(fd.assemble, form, tensor=load), form)
            case ops.Project():
                return self._projection(op)
            case ops.Combine():
                return functools.partial(self._combine, op)
            case ops.Copy():
                return functools.partial(self._copy, op)
            case ops.Reduce():
                reduce, target = self._reduction(op), op.target
                return reduce if target is None else lambda: self.write(target, reduce())
            case ops.Evaluate():
                sampler = Sampler(self.grid, op.expression, op.patch)
                return lambda: sampler.values().reshape(1, -1)
            case ops.Feed():
                return functools.partial(self._feed, op)
            case ops.Native():
                return self._native(op)
            case ops.ShareGhosts():
                # Taking the owned values for writing makes Firedrake fetch the ghosts at their next use.
                return lambda: op.field.dat.data[:0].fill(0)
        raise NotImplementedError(op)

    def solver(self, system: ops.ImplicitSystem, floating: Collection[int] = ()) -> Solver:
        if floating:
            raise NotUniformError
        return _MixedSolver(self, system)

    def _holder(self, variable: Var) -> Any:
        return self._cofunction(variable) if isinstance(variable, Load) else variable

    def _projection(self, op: ops.Project) -> Call:
        target, space = op.target, op.target.function_space()
        if not isinstance(op.form, Load) and op.form.empty():
            return target.dat.zero
        load = op.form if isinstance(op.form, Load) else Load(space)
        assemble = (lambda: None) if load is op.form else self.bind(ops.Assemble(load, op.form))
        mass = fd.assemble(_with_rules(self.grid, ufl.replace(op.mass, {target: fd.TrialFunction(space)})))
        # The mass matrix is block diagonal, so an incomplete factorisation is exact.
        inverse = PETSc.PC().create(self.grid.comm)
        inverse.setOperators(mass.petscmat)
        inverse.setType("bjacobi")

        def project() -> None:
            assemble()
            with self._holder(load).dat.vec_ro as vector, target.dat.vec_wo as values:
                inverse.apply(vector, values)

        return project

    def _combine(self, op: ops.Combine) -> None:
        sources = [self._holder(source).dat.data_ro for source in op.sources]
        with np.errstate(all="ignore"):
            for target, factors in zip(map(self._holder, op.targets), op.factors, strict=True):
                total = sum(factor * values for factor, values in zip(factors, sources, strict=True))
                target.dat.data[...] = total + target.dat.data_ro if op.adds else total

    def _copy(self, op: ops.Copy) -> None:
        (source, place, count), target = op.source, self._holder(op.target.variable)
        values = self._holder(source).dat.data_ro
        if isinstance(target, fd.Constant):
            internals.assign(target, values + target.dat.data_ro if op.adds else values)
        else:
            slot, values = target.dat.data.reshape(-1, op.target.of)[:, op.target.place], values.reshape(-1, count)
            slot[...] = slot + values[:, place] if op.adds else values[:, place]

    def _accumulate(self, op: ops.Accumulate, scalars: PointValues) -> None:
        found = [values[:, 0] for values in scalars()]
        weights, indices = op.patch.weights().ravel() if op.is_integral else 1.0, iter(found[len(op.addends) :])
        for (target, row, _), values in zip(op.addends, found, strict=False):
            rows = np.arange(len(values)) if row is None else row if isinstance(row, int) else next(indices).astype(int)
            total = self.read(target)[:, 0]
            np.add.at(total, np.broadcast_to(rows, len(values)), weights * values)
            self.write(target, total)

    def _reduction(self, op: ops.Reduce) -> Callable[[], np.ndarray]:
        (operand, where), grid = op.reduction, self.grid
        if where is None:
            form = _with_rules(grid, operand)
            return keeping_nan(lambda: np.array([0.0 if form.empty() else fd.assemble(form)], dtype=float), form)
        if isinstance(where, Patch):
            sampler = Sampler(grid, operand, where)
            return lambda: grid.reduce(np.array([sampler.values().sum()]))
        sampler = Sampler(grid, operand, where, np.arange(grid.owned))
        return lambda: grid.reduce(np.array([sampler.values().max(initial=-np.inf)]), MPI.MAX)

    def _feed(self, op: ops.Feed) -> None:
        values = op.signal(self.data)[0]
        self.write(op.target, values if op.through is None else applied(op.through.maps, values[op.rows]))

    def _native(self, op: ops.Native) -> Call:
        """The function works on copies."""
        vectors = {variable: self.block.zeros(len(self.read(variable))) for variable in op.reads()}
        function = op.bind(self.block, *map(vectors.get, op.reads()))

        def call() -> object:
            for variable, vector in vectors.items():
                self.read(variable, vector[0])
            answer = function()
            for variable in op.outputs:
                self.write(variable, vectors[variable][0])
            return answer

        return call


def _with_rules(grid: Grid, form: Form) -> Form:
    """The form with this package's quadrature rules, where they differ from Firedrake's."""
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        is_plain = integral.integral_type() == "cell" and "quadrature_rule" not in metadata
        # Firedrake integrates a macro element piece by piece.
        is_plain = is_plain and not has_macro_element(integral.integrand())
        rule = firedrake_rule(grid.cell, metadata["quadrature_degree"]) if is_plain else None
        integrals.append(integral.reconstruct(metadata={**metadata, "quadrature_rule": rule}) if rule else integral)
    return ufl.Form(integrals)


class _MixedSolver(Solver):
    """PETSc's SNES on the mixed system: the unknown u with its auxiliary fields, the gradient v and the flux w."""

    def __init__(self, engine: ReferenceEngine, system: ops.ImplicitSystem) -> None:
        self._engine, self._system = engine, system
        spaces = [field.function_space() for field in system.fields]
        # Firedrake cannot allocate the matrix of a mixed space whose only part is a vector space.
        space = fd.MixedFunctionSpace(spaces) if system.auxiliaries else spaces[0]
        parts = fd.split if system.auxiliaries else lambda whole: [whole]
        self._solution, self._load = fd.Function(space), fd.Cofunction(space.dual())
        equations = [sum_of_forms([system.mass, -system.weight * system.step * system.operator])]
        equations += [auxiliary.mass - auxiliary.form for auxiliary in system.auxiliaries]
        unknowns = dict(zip(system.fields, parts(self._solution), strict=True))
        residual = _with_rules(
            engine.grid,
            sum_of_forms(
                ufl.replace(expanded(equation), unknowns | {equation.arguments()[0]: test})
                for equation, test in zip(equations, parts(fd.TestFunction(space)), strict=True)
            ),
        )
        jacobian = expanded(fd.derivative(differentiable(residual), self._solution))
        self._is_linear = not depends_on(jacobian, [self._solution])
        options = direct_solver() | {"mat_type": "aij"} | NEWTON_DEFAULTS
        if engine.solver_parameters.keys() & {"ksp_type", "pc_type"}:
            options = {"mat_type": "aij", "ksp_rtol": 1e-12} | NEWTON_DEFAULTS
            options |= {} if "pc_type" in engine.solver_parameters else direct_solver()
        self._options: dict[str, Any] = options | dict(engine.solver_parameters)
        if self._is_linear:
            at_zero = ufl.replace(residual, {self._solution: fd.Function(space)})
            is_fixed = not depends_on(jacobian, engine.varying.keys() - {system.step})
            self._problem = fd.LinearVariationalProblem(
                jacobian, self._load - at_zero, self._solution, constant_jacobian=is_fixed
            )
            engine.watchers.add([jacobian], self._forget_matrix)
            self._first_guesses = []
        else:
            self._problem = fd.NonlinearVariationalProblem(residual - self._load, self._solution, J=jacobian)
            self._first_guesses = [engine.bind(auxiliary) for auxiliary in system.auxiliaries]
        data = [s for s in symbols_in(*system.forms) if s in engine.varying and s not in system.fields]
        self._data = [symbol for symbol in data if not is_constant(symbol)]
        self._solve = keeping_nan(self._attempt, *system.forms)
        self._create_solver()
        self._step = 0.0
        self._user_options = UserOptions(engine.solver_parameters)

    def _create_solver(self) -> None:
        kind = fd.LinearVariationalSolver if self._is_linear else fd.NonlinearVariationalSolver
        with UserOptions.blamed():
            self._solver = self._balanced(kind(self._problem, solver_parameters=self._options))
        self._one_step: Any = None
        self._forget_matrix()

    def _balanced(self, solver: Any) -> Any:
        """The default factorisation chooses its pivots by size, which the units of several fields would decide."""
        if self._system.unknown.ufl_shape and not self._engine.solver_parameters.keys() & {"pc_type", "mat_type"}:
            kinds, count = [], 0
            for part in self._solution.subfunctions:
                size = part.function_space().block_size
                kinds.append(np.resize(np.arange(count, count + size), part.dat.data_ro.size))
                count += size
            solver.snes.ksp.pc.setType("python")
            solver.snes.ksp.pc.setPythonContext(Balanced(np.concatenate(kinds), count))
        return solver

    def _forget_matrix(self) -> None:
        if self._is_linear:
            self._solver.invalidate_jacobian()

    def _has_found_room(self) -> bool:
        """After a failure. With a long step MUMPS puts off many pivots, and runs out of the room that it planned."""
        pc, room = self._solver.snes.ksp.pc, self._options.get("mat_mumps_icntl_14", np.inf)
        if room > 10_000 or pc.getFailedReason() != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return False
        self._options["mat_mumps_icntl_14"] = 5 * room
        self._create_solver()
        return True

    def _has_reached_rounding(self) -> bool:
        """After Newton's last iteration. No row's residual can fall below the rounding error of its own terms."""
        snes = self._solver.snes
        jacobian = snes.getJacobian()[0]
        if snes.getConvergedReason() != snes.ConvergedReason.DIVERGED_MAX_IT or "aij" not in jacobian.getType():
            return False
        starts, columns, entries = jacobian.getValuesCSR()
        sizes = PETSc.Mat().createAIJ(jacobian.getSizes(), csr=(starts, columns, abs(entries)), comm=jacobian.comm)
        solution, terms = sizes.createVecs()
        solution.array[:] = abs(snes.getSolution().array_r)
        sizes.mult(solution, terms)
        is_small = bool((abs(snes.getFunction()[0].array_r) <= 1e-14 * terms.array_r).all())
        return self._engine.grid.comm.allreduce(is_small, op=MPI.LAND)

    def _has_settled(self) -> bool:
        """One norm hides the components in small units. So go on with whole Newton steps until each stands still."""
        unknown, reduce = self._solution.subfunctions[0].dat, self._engine.grid.reduce
        if self._one_step is None:
            linear = {key: value for key, value in self._options.items() if not key.startswith("snes_")}
            options = linear | {"snes_type": "ksponly"}
            self._one_step = self._balanced(fd.NonlinearVariationalSolver(self._problem, solver_parameters=options))
        earlier = np.array(np.inf)
        for _ in range(self._solver.snes.getTolerances()[3]):
            before = unknown.data_ro.copy()
            try:
                self._one_step.solve()
            except fd.ConvergenceError:  # a singular Jacobian at the solution
                unknown.data[...] = before
                return True
            change, size = (
                reduce(abs(x).max(axis=0, initial=0), MPI.MAX) for x in (unknown.data_ro - before, unknown.data_ro)
            )
            # A component that is nothing but rounding error keeps changing, after the others have stopped.
            is_still = change <= STILL * size
            if is_still.all() or (is_still.any() and (is_still | (change > 0.9 * earlier)).all()):
                return True
            earlier = change
        return False

    def solve(self, load: Load) -> Failed:
        return self._solve(self._engine._holder(load))

    def _attempt(self, load: Any) -> Failed:
        system, parts = self._system, self._solution.subfunctions
        is_bounded = all((abs(one.dat.data_ro) < BLOW_UP).all() for one in [load, *self._data])
        if not self._engine.grid.comm.allreduce(is_bounded, op=MPI.LAND):
            system.unknown.dat.data[...] = np.nan
            return {}
        self._load.subfunctions[0].dat.data[...] = load.dat.data_ro
        if self._is_linear:
            self._solution.dat.zero()
            if self._step != (step := float(system.step.values()[0])):
                self._step = step
                self._solver.invalidate_jacobian()
        else:
            for project in self._first_guesses:
                project()
            for part, field in zip(parts, system.fields, strict=True):
                part.dat.data[...] = field.dat.data_ro
        try:
            with self._user_options.blamed_at_first():
                self._solver.solve()
        except fd.ConvergenceError:
            if self._has_found_room():
                return self._attempt(load)
            snes = self._solver.snes
            if self._is_linear:
                self._solver.invalidate_jacobian()
                return {0: f"the linear solve failed ({reason_name(snes.ksp)})"}
            if not self._has_reached_rounding():
                return {0: f"Newton's method failed after {snes.getIterationNumber()} iterations ({reason_name(snes)})"}
        self._user_options.check(self._solver)
        if system.unknown.ufl_shape and not self._is_linear and not self._has_settled():
            return {0: "Newton's method did not settle all fields"}
        system.unknown.dat.data[...] = parts[0].dat.data_ro
        return {}
