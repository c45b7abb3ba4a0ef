"""Nonlinear solves that stay on their side of the poles in the user's formulas.

Beyond the pole of c / (c + K), say, the equations have other roots, and a long Newton step can land there. So the
denominators' signs are compared before and after a solve. Where one has changed, the solve is repeated with a floor
under the denominators, which is lowered until it has no effect.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.errors import Failed, StabilityWarning, warn
from .._base.types import Expression, Form
from .._engines.base import Engine, Solver
from .._ldg.discretisation import LDG
from .._mesh.patches import Patch
from .._program.ops import Copy, Evaluate, ImplicitSystem, Reduce
from .._program.reductions import Reduction
from .._program.variables import Load, Slot
from .._ufl import algebra
from .._ufl.calling import run_constant
from .._ufl.inputs import depends_on

# The floors, as shares of a denominator's value at the start of the solve.
_FLOORS = 4.0 ** -np.arange(1, 21)
_BISECTIONS = 24


@dataclasses.dataclass(frozen=True, eq=False)
class _Pole:
    """A factor of a denominator that can change its sign, and the integral that holds it."""

    factor: Expression
    integral: Any

    @functools.cached_property
    def term(self) -> Expression:
        return algebra.with_test_as_one(self.integral.integrand())


def solver_within_poles(
    ldg: LDG, engine: Engine, system: ImplicitSystem, solver_of: Callable[[ImplicitSystem], Solver], suffix: str
) -> Solver:
    """The system's plain solver, unless it has poles. `suffix` names its fields in a message."""
    integrals = [part for form in system.forms for part in form.integrals() if part.integral_type() != "interior_facet"]
    poles = [_Pole(factor, part) for part in integrals for factor in _factors_in(part.integrand(), system)]
    # A Parameter may have any sign, as x may.
    signed = dict.fromkeys(ldg.symbols.parameters.symbols.values(), ldg.symbols.x[0])
    poles = [pole for pole in poles if algebra.lower_bound(algebra.replaced(pole.factor, signed)) < 0]
    return _PoleGuard(ldg, engine, system, poles, solver_of, suffix) if poles else solver_of(system)


def _divisor(node: Expression) -> Expression | None:
    operands = node.ufl_operands
    if isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue) and operands[1].value() < 0:
        return operands[0]
    if isinstance(node, classes.Tan):
        return ufl.cos(operands[0])
    return operands[1] if isinstance(node, classes.Division) else None


def _factors_in(integrand: Expression, system: ImplicitSystem) -> list[Expression]:
    """Those that hold the unknown but not its gradient. What a condition on the unknown guards is left out."""
    if not any(_divisor(node) is not None for node in unique_post_traversal(integrand)):
        return []
    divisors, seen, stack = [], set(), [algebra.expanded(integrand)]
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        if not (isinstance(node, classes.Conditional) and depends_on(node.ufl_operands[0], [system.unknown])):
            divisors += [] if (divisor := _divisor(node)) is None else [divisor]
            stack += node.ufl_operands
    factors = dict.fromkeys(factor for divisor in divisors for factor in _factors_of(divisor))
    held = [one for one in factors if depends_on(one, [system.unknown]) and not depends_on(one, system.fields[1:])]
    return [one for one in held if not isinstance(one, classes.Conditional)]


def _factors_of(divisor: Expression) -> list[Expression]:
    operands = divisor.ufl_operands
    if isinstance(divisor, classes.Product):
        return [factor for operand in operands for factor in _factors_of(operand)]
    if isinstance(divisor, classes.Power) and isinstance(operands[1], classes.RealValue):
        return _factors_of(operands[0])
    return [divisor]


class _PoleGuard(Solver):
    """Arrays of the unknown have the shape (local nodes x components, paths). Collective."""

    def __init__(
        self,
        ldg: LDG,
        engine: Engine,
        system: ImplicitSystem,
        poles: list[_Pole],
        solver_of: Callable[[ImplicitSystem], Solver],
        suffix: str,
    ) -> None:
        self._ldg, self._engine, self._system, self._poles = ldg, engine, system, poles
        self._solver, self._solver_of, self._suffix = solver_of(system), solver_of, suffix
        self._u, self._start = system.unknown, ldg.symbols.field(system.unknown.function_space(), "start")
        self._keep_start = engine.bind(Copy(Slot(self._start), Slot(self._u)))
        self._crossings = self._measure_below(0.0)
        self._has_warned = False
        self._at_points = functools.cache(self._evaluation)

    @property
    def method(self) -> str:
        return self._solver.method

    def _is_below(self, factor: Expression, floor: Any) -> Expression:
        before = ufl.replace(factor, {self._u: self._start})
        return factor * before < floor * before**2

    def _measure_below(self, floor: Any) -> Callable[[], np.ndarray]:
        """The call measures, for each path, where the factors are below this share of their values at the start."""
        parts = [
            pole.integral.reconstruct(integrand=ufl.conditional(self._is_below(pole.factor, floor), 1.0, 0.0))
            for pole in self._poles
        ]
        return self._engine.bind(Reduce(Reduction(ufl.Form(parts))))

    def solve(self, load: Load) -> Failed:
        if not self._poles:
            return self._solver.solve(load)
        self._keep_start()
        failed = self._solver.solve(load)
        if not np.count_nonzero(crossed := self._crossings()) and not failed:
            return failed
        engine = self._engine
        start, found = engine.read(self._start), engine.read(self._u)
        has_failed = np.isin(range(engine.width), list(failed))
        with np.errstate(all="ignore"):
            is_beyond = self._jumps(start, found, (crossed > 0) & ~has_failed)
            # A solve may also have failed at a pole.
            if (is_wanted := is_beyond | has_failed).any():
                better, is_solved = self._solved_with_floors(load, np.where(is_wanted, start, found), is_wanted)
                is_solved &= ~self._jumps(start, better, is_solved)
                found = np.where(is_solved, better, found)
                failed = {path: reason for path, reason in failed.items() if not is_solved[path]}
                self._warn((is_beyond & ~is_solved).any())
        engine.write(self._u, found)
        return failed

    def _warn(self, is_due: bool) -> None:
        if is_due and not self._has_warned:
            self._has_warned = True
            warn(
                f"the implicit solve{self._suffix} found a root only beyond a pole: a denominator has changed its sign "
                "since the first guess, so that root may be a false one. Refine the mesh or the step, give a first "
                "guess on the right side, or keep the denominator from zero, as in K + ufl.max_value(c, 0).",
                StabilityWarning,
            )

    def _evaluation(self, expression: Expression, pole: _Pole) -> Callable[[np.ndarray], np.ndarray]:
        """The call gives it at an array of the unknown, as (paths, the points of this pole's integral)."""
        part, engine = pole.integral, self._engine
        kind, degree = part.integral_type(), part.metadata()["quadrature_degree"]
        markers = np.ravel([part.subdomain_id()]).tolist()
        patches = [Patch.of_integral(self._ldg.grid, kind, marker, degree, disjoint=True) for marker in markers]
        pieces = [engine.bind(Evaluate(expression, patch)) for patch in patches]

        def evaluate(u: np.ndarray) -> np.ndarray:
            engine.write(self._u, u)
            return np.hstack([piece() for piece in pieces])

        return evaluate

    def _jumps(self, start: np.ndarray, end: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The paths on which more points lie beyond a pole than did at the start, when most were on its right side."""
        found, reduce = np.zeros_like(among), self._ldg.grid.reduce
        for pole in [*self._poles] if among.any() else ():
            factor = self._at_points(pole.factor, pole)
            before, after = (reduce(np.sign(factor(u)).sum(axis=1)) for u in (start, end))
            has_jumped = among & (np.sign(before) * (after - before) < 0)
            if has_jumped.any() and self._is_removable(pole, start, end, has_jumped):
                self._poles = [other for other in self._poles if other is not pole]
                self._crossings = self._measure_below(0.0) if self._poles else self._crossings
            else:
                found |= has_jumped
        return found

    def _is_removable(self, pole: _Pole, start: np.ndarray, end: np.ndarray, among: np.ndarray) -> bool:
        """Whether the term is smooth where the factor first vanishes on the way, as x / (exp(x) - 1) is."""
        factor, reduce = self._at_points(pole.factor, pole), self._ldg.grid.reduce
        term = self._at_points(pole.term, pole)
        before, low, high = factor(start), np.zeros(len(among)), np.ones(len(among))

        def has_turned(share: np.ndarray) -> np.ndarray:
            return factor(start + share * (end - start)) * before < 0

        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_past = reduce(has_turned(middle).sum(axis=1).astype(float)) > 0
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        is_first = has_turned(high)

        def variation(distance: float) -> np.ndarray:
            near, far = (term(start + (low - one) * (end - start)) for one in (distance, 2 * distance))
            return reduce(
                np.where(is_first, np.nan_to_num(abs(near - far), nan=np.inf), 0).max(axis=1, initial=0), MPI.MAX
            )

        coarse, fine = variation(1e-4), variation(1e-5)
        return bool((among & (fine < coarse / 2)).any() and not (among & (fine > 3 * coarse)).any())

    @functools.cached_property
    def _floored(self) -> tuple[Any, Solver, Callable[[], np.ndarray]]:
        """Each path's floor, the solver that holds the factors above it, and the measure of where it has to."""
        floor, factors = self._ldg.symbols.per_path(run_constant("floor")), {pole.factor for pole in self._poles}

        def raised(divisor: Expression) -> Expression:
            if divisor in factors:
                before = ufl.replace(divisor, {self._u: self._start})
                return ufl.conditional(self._is_below(divisor, floor), floor * before, divisor)
            if _factors_of(divisor) == [divisor]:
                return divisor
            return divisor._ufl_expr_reconstruct_(*map(raised, divisor.ufl_operands))

        def rule(node: Expression, operands: list[Expression]) -> Expression | None:
            if (divisor := _divisor(node)) is None or factors.isdisjoint(_factors_of(divisor)):
                return None
            if isinstance(node, classes.Tan):
                return ufl.sin(operands[0]) / raised(divisor)
            return (
                operands[0] / raised(divisor) if isinstance(node, classes.Division) else raised(divisor) ** operands[1]
            )

        def floored(form: Form) -> Form:
            return ufl.Form(
                [
                    part.reconstruct(integrand=algebra.rewritten(algebra.expanded(part.integrand()), rule))
                    if part.integral_type() != "interior_facet"
                    else part
                    for part in form.integrals()
                ]
            )

        auxiliaries = tuple(dataclasses.replace(one, form=floored(one.form)) for one in self._system.auxiliaries)
        system = dataclasses.replace(self._system, operator=floored(self._system.operator), auxiliaries=auxiliaries)
        return floor, self._solver_of(system), self._measure_below(floor)

    def _solved_with_floors(self, load: Load, guess: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution, and on which of the wanted paths it is one. The other paths' guess is their solution."""
        engine, (floor, solver, held) = self._engine, self._floored
        floors, going, is_lost = np.full(engine.width, -1e30), wanted.copy(), np.zeros_like(wanted)
        for share in _FLOORS:
            floors[going] = share
            engine.write(floor, floors[None])
            engine.write(self._u, guess)
            is_lost |= going & np.isin(range(engine.width), list(solver.solve(load)))
            going &= ~is_lost
            guess = np.where(going, engine.read(self._u), guess)
            if not (going := going & (held() > 0)).any():
                break
        return guess, wanted & ~is_lost & ~going
