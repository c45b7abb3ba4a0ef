"""The reference engine: Firedrake assembles, and PETSc's SNES solves the mixed system, one path at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._compiler.block import Block
from .._compiler.numeric import Sampler
from .._mesh import internals
from .._mesh.cells import Points
from .._mesh.patches import Patch
from .._mesh.quadrature import firedrake_rule
from .._program.systems import ImplicitSystem, Projection
from .._ufl.algebra import differentiable, sum_of_forms
from .._ufl.expanding import expanded
from .._ufl.inputs import current_values, depends_on, has_macro_element, is_constant, symbols_in
from .._ufl.nans import keeping_nan
from .base import BLOW_UP, STILL, Engine, Failed, Slot
from .petsc import NEWTON_DEFAULTS, Balanced, UserOptions, direct_solver, reason_name


class ReferenceEngine(Engine):
    name = "reference"
    width = 1
    block = Block(1, 1)

    def write(self, symbol: Any, values: np.ndarray) -> None:
        internals.assign(symbol, values)

    def read(self, symbol: Any) -> np.ndarray:
        return current_values(symbol).reshape(-1, 1)

    def set_scalar(self, symbol: Any, value: float) -> None:
        symbol.assign(value)

    def scalar(self, symbol: Any) -> Callable[[], float]:
        return lambda: float(symbol.values()[0])

    def total(self, load: Any) -> np.ndarray:
        return self.grid.reduce(np.array([load.dat.data_ro.sum()]))

    def add_constant(self, symbol: Any, values: np.ndarray) -> None:
        symbol.dat.data[...] += values[0]

    def share(self, symbol: Any) -> None:
        # Taking the owned values for writing makes Firedrake fetch the ghosts at their next use.
        symbol.dat.data[:0] = 0

    def copier(self, symbol: Any) -> tuple[Callable[[], None], Callable[[], np.ndarray]]:
        kept = self.read(symbol)
        return lambda: np.copyto(kept, self.read(symbol)), lambda: kept

    def mover(self, source: Slot, target: Slot) -> Callable[[], Any]:
        def move() -> None:
            values = source.holder.dat.data_ro
            if isinstance(target.holder, fd.Constant):
                internals.assign(target.holder, values)
            else:
                target.holder.dat.data.reshape(-1, target.of)[:, target.place] = values.reshape(-1, source.of)[
                    :, source.place
                ]

        return move

    def empty_load(self, field: Any) -> Any:
        return fd.Cofunction(field.function_space().dual())

    def combiner(self, targets: Sequence[Any], factors: np.ndarray, x: Any, z: Any, *, adds: bool) -> Callable[[], Any]:
        def combine() -> None:
            with np.errstate(all="ignore"):
                for target, (a, b) in zip(targets, factors, strict=True):
                    target.dat.data[...] = a * x.dat.data_ro + b * z.dat.data_ro + (target.dat.data_ro if adds else 0)

        return combine

    def with_rules(self, form: Any) -> Any:
        """The form with this package's quadrature rules, where they differ from Firedrake's."""
        integrals = []
        for integral in form.integrals():
            metadata = integral.metadata()
            is_plain = integral.integral_type() == "cell" and "quadrature_rule" not in metadata
            # Firedrake integrates a macro element piece by piece.
            is_plain = is_plain and not has_macro_element(integral.integrand())
            rule = firedrake_rule(self.grid.cell, metadata["quadrature_degree"]) if is_plain else None
            integrals.append(integral.reconstruct(metadata={**metadata, "quadrature_rule": rule}) if rule else integral)
        return ufl.Form(integrals)

    def assembler(self, form: Any, out: Any = None) -> Callable[[], Any]:
        load = fd.Cofunction(form.arguments()[0].function_space().dual()) if out is None else out
        return keeping_nan(functools.partial(fd.assemble, self.with_rules(form), tensor=load), form)

    def projector(self, projection: Projection) -> Callable[[], None]:
        target = projection.target
        if projection.form.empty():
            return target.dat.zero
        assemble = self.assembler(projection.form)
        mass = fd.assemble(
            self.with_rules(ufl.replace(projection.mass, {target: fd.TrialFunction(target.function_space())}))
        )
        # The mass matrix is block diagonal, so an incomplete factorisation is exact.
        inverse = PETSc.PC().create(self.grid.comm)
        inverse.setOperators(mass.petscmat)
        inverse.setType("bjacobi")

        def project() -> None:
            with assemble().dat.vec_ro as load, target.dat.vec_wo as values:
                inverse.apply(load, values)

        return project

    def implicit_solver(self, system: ImplicitSystem) -> Callable[[Any], Failed]:
        return keeping_nan(_MixedSolver(self, system), *system.forms)

    def functional(self, form: Any) -> Callable[[], np.ndarray]:
        form = self.with_rules(form)
        return keeping_nan(lambda: np.array([0.0 if form.empty() else fd.assemble(form)], dtype=float), form)

    def maximum(self, expression: Any, points: Points) -> Callable[[], np.ndarray]:
        sampler = Sampler(self.grid, expression, points, np.arange(self.grid.owned))
        return lambda: self.grid.reduce(np.array([sampler.values().max(initial=-np.inf)]), MPI.MAX)

    def sum_at(self, expression: Any, patch: Patch) -> Callable[[], np.ndarray]:
        values = self.values_at(expression, patch)
        return lambda: self.grid.reduce(values().sum(axis=1))

    def values_at(self, expression: Any, patch: Patch) -> Callable[[], np.ndarray]:
        sampler = Sampler(self.grid, expression, patch)
        return lambda: sampler.values().reshape(1, -1)

    def latch(
        self, flag: Any, time: Any, endings: np.ndarray, fields: Sequence[Any], others: Sequence[Any]
    ) -> tuple[Callable[[], Any], Callable[[], Any]]:
        def end() -> None:
            if self.read(flag).item() and endings[0] == np.inf:
                endings[0] = self.read(time).item()

        # No step follows the end of the one path.
        return end, lambda: None

    def blow_up_detector(self, symbol: Any) -> Callable[[], np.ndarray | None]:
        def detect() -> np.ndarray | None:
            is_bounded = (abs(symbol.dat.data_ro) < BLOW_UP).all()
            return None if self.grid.comm.allreduce(is_bounded, op=MPI.LAND) else np.ones(1, dtype=bool)

        return detect


class _MixedSolver:
    """The unknown and the auxiliary fields in one system."""

    def __init__(self, engine: ReferenceEngine, system: ImplicitSystem) -> None:
        self._engine, self._system = engine, system
        spaces = [field.function_space() for field in system.fields]
        # Firedrake cannot allocate the matrix of a mixed space whose only part is a vector space.
        space = fd.MixedFunctionSpace(spaces) if system.auxiliaries else spaces[0]
        parts = fd.split if system.auxiliaries else lambda whole: [whole]
        self._solution, self._load = fd.Function(space), fd.Cofunction(space.dual())
        equations = [sum_of_forms([system.mass, -system.weight * system.step * system.operator])]
        equations += [auxiliary.mass - auxiliary.form for auxiliary in system.auxiliaries]
        unknowns = dict(zip(system.fields, parts(self._solution), strict=True))
        residual = engine.with_rules(
            sum_of_forms(
                ufl.replace(expanded(equation), unknowns | {equation.arguments()[0]: test})
                for equation, test in zip(equations, parts(fd.TestFunction(space)), strict=True)
            )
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
            engine.watch([jacobian], self._forget_matrix)
            self._first_guesses = []
        else:
            self._problem = fd.NonlinearVariationalProblem(residual - self._load, self._solution, J=jacobian)
            self._first_guesses = [engine.projector(auxiliary) for auxiliary in system.auxiliaries]
        data = [s for s in symbols_in(*system.forms) if s in engine.varying and s not in system.fields]
        self._detectors = [engine.blow_up_detector(symbol) for symbol in data if not is_constant(symbol)]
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

    def __call__(self, load: Any) -> Failed:
        system, parts = self._system, self._solution.subfunctions
        if any(detect() is not None for detect in [self._engine.blow_up_detector(load), *self._detectors]):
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
                return self(load)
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
