"""Try some constraints on made-up fields, to see whether they determine their own.

That is done before the run, and again whenever the user's Parameters, Constants or Functions change their matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._base import loops
from .._base.errors import Failed, FallbackWarning, warn
from .._base.native import Call, InTurn
from .._base.scales import balancing
from .._base.types import Field
from .._compiler.graph import Varies
from .._engines.base import Engine, Solver
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._ldg.subsystems import Subsystems
from .._mesh import internals
from .._program.ops import Assemble, ImplicitSystem, Project
from .._program.variables import Load
from .._ufl import algebra
from .._ufl.inputs import depends_on, is_constant, symbols_in
from .floating import Floating

UNDETERMINED = "does not determine its field"
_SINGULAR = "its matrix is singular, at least in double precision"
_CHECK = ". Check its terms and its boundary."
_MOST_REMEMBERED = 10_000


class Solvability:
    """Arrays have the shape (nodes, components, paths). Collective."""

    def __init__(
        self,
        ldg: LDG,
        engine: Engine,
        subsystems: Subsystems,
        components: Sequence[Component],
        system: ImplicitSystem,
    ) -> None:
        self._ldg, self._engine, self._subsystems, self._components, self._system = (
            ldg,
            engine,
            subsystems,
            components,
            system,
        )
        for one in components:
            if one not in ldg.pressures and not any(_holds(subsystems, other, one) for other in components):
                reason = f"it does not hold s.{one.unknown.name} at the new time"
                raise ValueError(_complaint([one], reason, _advice_on_divergence(ldg, one)))
        space = system.unknown.function_space()
        self._residual, self._load = ldg.symbols.field(space, "residual"), Load(space)
        self._mass = ldg.integration.mass(self._residual, fd.TestFunction(space))
        projections = [*system.auxiliaries, Project(self._residual, self._mass, system.operator)]
        self._calls = [engine.bind(projection) for projection in projections]
        self._owned = internals.node_counts(ldg.space)[0]
        for salt, symbol in enumerate(symbols_in(*system.forms)):
            if ldg.symbols.varying.get(symbol) == Varies.WITH_TIME:
                engine.write(symbol, 0.37 * ldg.decisions.end_time or 0.37)
            elif symbol in ldg.symbols.varying:
                engine.write(symbol, self._made_up(symbol, salt))
        self._pattern = self._made_up(system.unknown, -1).reshape(-1, len(components), engine.width)
        self._negligible = 1e-13 * self._largest(self._residual_at(self._pattern))
        tangent = system.linearised(lambda field: fd.Function(field.function_space()))
        self._is_linear = not any(depends_on(form, system.fields) for form in tangent.forms)
        self._choose_start()
        self._has_warned, self.floating_places = False, list[int]()
        held = symbols_in(*tangent.forms)
        self._parameters = [symbol for symbol in ldg.symbols.parameters.symbols.values() if symbol in held]
        self._may_have_changed = engine.change_detector(self._parameters)
        self._is_shared = not any(ldg.symbols.varying.get(symbol) == Varies.WITH_PATH for symbol in held)
        # The paths of a block that are undetermined, by the block's Parameters.
        self._verdicts: dict[bytes, Failed] = {} if self._parameters else {b"": {}}
        self._latest = b""
        engine.watchers.add(tangent.forms, self._verdicts.clear)

    def _choose_start(self) -> None:
        self._scales = self._natural_scales()
        self._start = self._scales * self._pattern
        self._at_start = self._residual_at(self._start)

    def _natural_scales(self) -> np.ndarray:
        """For each component and path, a size at which it is not lost in the rounding of the others, or of the data."""
        count, huge = len(self._components), 2.0**200
        scales = np.ones((count, self._engine.width))
        if not self._is_linear:
            return scales
        at_zero = self._residual_at(0 * self._pattern)
        data = self._largest(at_zero)
        answers = (self._residual_at(huge * only[:, None] * self._pattern) - at_zero for only in np.eye(count))
        sizes = np.nan_to_num([self._largest(one) / huge for one in answers], posinf=0).T
        balanced = {key: balancing(matrix) for key, matrix in {one.tobytes(): one for one in sizes}.items()}
        for path in np.flatnonzero(np.isfinite(data).all(axis=0)):
            rows, columns = balanced[sizes[path].tobytes()]
            scales[:, path] = columns * max((rows * data[:, path]).max(), 1.0)
        return scales

    def _made_up(self, symbol: Field, salt: int) -> np.ndarray:
        """Values from 0.25 to 0.75, the same on any partition."""
        count = int(np.prod(symbol.ufl_shape))
        nodes = np.zeros(1) if is_constant(symbol) else self._ldg.grid.canonical_numbers(symbol.function_space())
        rows = (nodes[:, None] * count + np.arange(count)).ravel()
        values = 0.25 + (1e4 * np.sin(rows + 0.1 * salt + 1) % 1) / 2
        return np.repeat(values[:, None], self._engine.width, axis=1)

    def _residual_at(self, values: np.ndarray) -> np.ndarray:
        self._engine.write(self._system.unknown, values.reshape(-1, self._engine.width))
        for call in self._calls:
            call()
        return self._engine.read(self._residual).reshape(values.shape)

    def _largest(self, values: np.ndarray) -> np.ndarray:
        """For each component and path."""
        return self._ldg.grid.reduce(
            np.nan_to_num(abs(values[: self._owned]), nan=np.inf).max(axis=0, initial=0), MPI.MAX
        )

    def _mean(self, values: np.ndarray) -> np.ndarray:
        grid = self._ldg.grid
        return grid.reduce(values[: self._owned].sum(axis=0)) / grid.comm.allreduce(self._owned)

    def floating(self) -> dict[Component, Floating]:
        """The components to which a constant can be added with no effect."""
        found, rough = {}, (self._pattern - 0.5) / 4
        for place, one in enumerate(self._components):
            if self._subsystems.holds_value(self._components, one):
                continue
            only = np.eye(len(self._components))[place][:, None] * self._scales
            shifted, shaken = (self._residual_at(self._start + only * x) - self._at_start for x in (0.125, rough))
            scale = self._largest(shaken) + self._largest(self._at_start)
            if (self._largest(shifted) <= 1e-12 * scale).all() and self._largest(shaken).any():
                diagonal = (self._mean(shaken * rough) / self._mean(rough**2))[place, 0]
                strength = self._largest(shaken)[place, 0] / only[place, 0] * 16 or 1.0
                fluxes = [part.diffusive_flux for part in one.boundary if part.diffusive_flux is not None]
                others = [self._subsystems.terms[one].further, *fluxes]
                is_divergence = not any(depends_on(term, self._system.fields) for term in others)
                found[one] = Floating(float(np.copysign(strength, diagonal)), is_divergence=is_divergence)
                self.floating_places.append(place)
        return found

    def require_unique(self, solver: Solver) -> None:
        if self._is_singular(solver).any():
            raise ValueError(_complaint(self._components, _SINGULAR, _CHECK))

    def _is_singular(self, solver: Solver) -> np.ndarray:
        """For each path. A linear system must give back the fields from their own residual."""
        engine, system = self._engine, self._system
        is_known = np.isfinite(self._largest(self._at_start)).all(axis=0)
        if not self._is_linear or engine.solver_parameters or not is_known.any():
            return np.zeros(engine.width, dtype=bool)
        self._residual_at(self._start)
        self._assemble_load()
        engine.write(system.unknown, np.zeros_like(engine.read(system.unknown)))
        failed = solver.solve(self._load)
        errors = engine.read(system.unknown).reshape(self._start.shape) - self._start
        errors[:, self.floating_places] -= self._mean(errors)[self.floating_places]
        is_wrong = ~(self._largest(errors) < 1e-3 * self._scales).all(axis=0)
        return is_known & (is_wrong | np.isin(range(engine.width), list(failed)))

    @functools.cached_property
    def _assemble_load(self) -> Call:
        return self._engine.bind(Assemble(self._load, -self._mass))

    def undetermined(self, solver: Solver) -> Failed:
        """Before a solve in the run: the paths whose own Parameters leave the fields open.

        If the user's Constants or Functions have come to do that to all paths, they are refused.
        """
        engine, unknown = self._engine, self._system.unknown
        if self._parameters and self._may_have_changed():
            self._latest = b"".join(engine.read(symbol).tobytes() for symbol in self._parameters)
        if self._latest in self._verdicts:
            return self._verdicts[self._latest]
        guess = engine.read(unknown)
        with np.errstate(all="ignore"):
            self._choose_start()
            reasons = (
                dict.fromkeys(np.flatnonzero(self._is_singular(solver)).tolist(), _SINGULAR) | self._level_faults()
            )
        engine.write(unknown, guess)
        if reasons and self._is_shared:
            raise ValueError(
                f"with the new values of its Constants or Functions, {_complaint(self._components, reasons[0])}"
            )
        failed = {
            path: _complaint(self._components, f"with this path's values, {why}") for path, why in reasons.items()
        }
        if len(self._verdicts) > _MOST_REMEMBERED:
            self._verdicts.clear()
        self._verdicts[self._latest] = failed
        return failed

    def _level_faults(self) -> dict[int, str]:
        """The paths on which a component has come to be fixed only up to a constant, or has ceased to be."""
        found: dict[int, str] = {}
        for place, one in enumerate(self._components):
            only = np.eye(len(self._components))[place][:, None] * self._scales
            # A nonlinear term may be flat near the made-up values, but not this far away too.
            shifts = [0.125] if self._is_linear else [0.125, -1e6, 1e6]
            shaken, *shifted = (
                self._largest(self._residual_at(self._start + only * x) - self._at_start)
                for x in [(self._pattern - 0.5) / 4, *shifts]
            )
            data = self._largest(self._at_start)
            name, is_known = one.unknown.name, np.isfinite(data).all(axis=0) & shaken.any(axis=0)
            if place in self.floating_places:
                is_wrong = (shifted[0] > 1e-10 * (shaken + data)).any(axis=0)
                why = f"the mean of {name!r} is no longer free, as it was taken to be at the start"
            else:
                limits = [1e-15 * (100 * abs(shift) * shaken + data) for shift in shifts]
                is_wrong = (np.array(shifted) <= limits).all(axis=(0, 1))
                why = (
                    f"{name!r} is fixed only up to a constant. Leave out the term that vanishes, and it gets mean zero"
                )
            found |= dict.fromkeys(np.flatnonzero(is_known & is_wrong).tolist(), why)
        return found

    def warn_if_unbalanced(self) -> None:
        """After a solve in the run. What is left of the residual is the constant that was taken off the data."""
        if self._has_warned:
            return
        solution = self._engine.read(self._system.unknown).reshape(self._start.shape)
        data = self._largest(self._residual_at(np.zeros_like(solution)))
        left = self._largest(self._residual_at(solution))
        for place in self.floating_places:
            is_unbalanced = np.isfinite(left[place]) & (left[place] > 1e-3 * data[place])
            if (is_unbalanced & (data[place] > self._negligible[place])).any():
                name, self._has_warned = self._components[place].unknown.name, True
                warn(
                    f"the constraint of {name!r} has no solution, since its source and boundary fluxes do not add "
                    "up to zero. Their mean is taken off. To say so yourself, subtract it with s.integral.",
                    FallbackWarning,
                )


class ConstraintSolver(Solver):
    """Another solver, held to what `solvability` finds. Making it refuses constraints that leave their fields open."""

    def __init__(self, solver: Solver, solvability: Solvability, engine: Engine, unknown: Field) -> None:
        self._solver, self._solvability, self._engine, self._unknown = solver, solvability, engine, unknown
        self._check_balance = loops.now_and_then(solvability.warn_if_unbalanced)
        solvability.require_unique(solver)

    @property
    def method(self) -> str:
        return self._solver.method

    def plan(self, load: Load) -> Call:
        undetermined, solve = self._solvability.undetermined(self._solver), self._solver.plan(load)
        if undetermined:
            solve = functools.partial(self._solve_the_others, solve, undetermined)
        return InTurn(solve, self._check_balance) if self._solvability.floating_places else solve

    def _solve_the_others(self, solve: Call, undetermined: Failed) -> Failed:
        failed, values = InTurn(solve)(), self._engine.read(self._unknown)
        values[:, list(undetermined)] = np.nan
        self._engine.write(self._unknown, values)
        return {**failed, **undetermined}


def _holds(subsystems: Subsystems, component: Component, other: Component) -> bool:
    """A numerical flux holds a component's own field even if its terms do not."""
    terms = component.coefficients
    data = [one for part in component.boundary for one in (part.value, part.diffusive_flux) if one is not None]
    stated = [*terms.pointwise, terms.implicit_form, *data]
    is_stated = other.unknown in terms.diffusions or any(depends_on(term, [other.u, other.v]) for term in stated)
    return other.u in subsystems.terms[component].symbols and (
        is_stated or component.options.numerical_flux is not None
    )


def _advice_on_divergence(ldg: LDG, component: Component) -> str:
    terms, evolving = component.coefficients, ldg.evolving
    has_divergence = depends_on(terms.flux, [one.u for one in evolving]) or any(
        depends_on(terms.source, [one.v]) or algebra.has_derivative_of(terms.source, one.u) for one in evolving
    )
    if not has_divergence or ldg.grid.dim == 1:
        return _CHECK
    return ". For div u = 0, state the pressure as sd.Incompressible."


def _complaint(components: Sequence[Component], reason: str, advice: str = "") -> str:
    names = ", ".join(dict.fromkeys(repr(one.unknown.name) for one in components))
    return f"the constraint of {names} {UNDETERMINED}: {reason}{advice}"
