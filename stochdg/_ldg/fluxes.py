"""Numerical fluxes: the alternating one for diffusion, and local Lax-Friedrichs for convection."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from ufl import classes, conditional, dot, max_value, min_value
from ufl.corealg.traversal import unique_post_traversal

from .._base.types import Expression
from .._ufl import algebra
from .._ufl.inputs import depends_on, terminals

# Each direction decides for the facets that are parallel to all before it. The first has positive
# components, which gives the paper's choice on Cartesian meshes, and they are irrational, so that
# no ordinary facet is near the boundary between the two choices.
DIRECTIONS = [(1.0, 0.7548776662466927, 0.5698402909980532), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)]
_SPEED_SAMPLES = 8
_SPEED_REFINEMENTS = 4


def alternating_weight(n: Any, theta: float) -> Expression:
    """The share of '+' in the flux of u: theta if that cell lies behind the facet, else 1 - theta.

    It changes to its complement when the normal changes sign, so the labels '+' and '-' do not matter.
    """
    return conditional(_height(n("+")) > 0, theta, 1 - theta)


def is_ahead(n: Any) -> Expression:
    """1 on the facets that lie ahead of a cell with this outward normal, and 0 on the others."""
    return conditional(_height(n) > 0, 1.0, 0.0)


def _height(n: Any) -> Expression:
    *earlier, height = (dot(ufl.as_vector(direction[: len(n)]), n) for direction in DIRECTIONS[: len(n)])
    for candidate in reversed(earlier):
        height = conditional(abs(candidate) > 1e-8, candidate, height)
    return height


def trace(expression: Expression, side: str | None, values: dict[Any, Any]) -> Expression:
    """The expression with its coefficients taken from one side of a facet, and some symbols replaced."""
    placed = (part for part in terminals(expression) if isinstance(part, fd.Function | classes.GeometricQuantity))
    return ufl.replace(expression, ({part: part(side) for part in placed} if side else {}) | values)


def from_inside(expression: Expression, n: Expression, distance: Expression) -> Expression:
    """With its conditions on x asked just inside the cell, since on a facet they cannot tell the sides apart."""
    moved: dict[Any, Any] = {}

    def move(node: Expression, operands: list[Expression]) -> Expression | None:
        if isinstance(node, classes.SpatialCoordinate):
            moved[node] = node - distance * n
        elif not moved.keys().isdisjoint(node.ufl_operands):
            moved[node] = node if isinstance(node, classes.Grad) else node._ufl_expr_reconstruct_(*operands)
        return moved.get(node)

    algebra.rewritten(expression := algebra.expanded(expression), move)
    return algebra.rewritten(
        expression, lambda node, _: moved.get(node) if isinstance(node, classes.Condition) else None
    )


def can_jump(expression: Expression, unknowns: list[Expression], *, is_periodic: bool = False) -> bool:
    """Whether the coefficients can differ across a facet. Across a periodic boundary, so can x."""
    spatial: set[Any] = set()
    for node in unique_post_traversal(algebra.expanded(expression)):
        is_given = isinstance(node, fd.Function) and node not in unknowns
        if is_given or isinstance(node, classes.SpatialCoordinate) or not spatial.isdisjoint(node.ufl_operands):
            spatial.add(node)
        if isinstance(node, classes.SpatialCoordinate):
            jumps = is_periodic
        else:
            jumps = isinstance(node, classes.Grad | classes.Condition) and node in spatial
            jumps |= isinstance(node, classes.GeometricCellQuantity) or (is_given and node.ufl_element() not in ufl.H1)
        if jumps:
            return True
    return False


def is_smooth(expression: Expression) -> bool:
    """Whether derivatives in x that are taken cell by cell are the whole truth."""
    rough = (classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue, classes.GeometricCellQuantity)
    nodes = (node for node in unique_post_traversal(expression) if isinstance(node, (*rough, fd.Function)))
    return not any(algebra.varies_in_space(node) for node in nodes if not isinstance(node, classes.SpatialCoordinate))


def lax_friedrichs(
    flux: Expression,
    velocity: Expression,
    u: Expression,
    inside: Expression,
    outside: Expression,
    n: Expression,
    sides: tuple[str | None, str | None],
    *,
    jumps: bool = False,
    is_two_sided: bool = False,
) -> Expression:
    """(F(inside) + F(outside)) . n / 2 + speed (inside - outside) / 2

    If F's coefficients jump, so does the true u, and that jump must not be smeared. Then the flux is
    the upwind cell's wherever the flow has one direction. `is_two_sided` says that the velocity holds other
    fields, whose traces differ a little.
    """
    own, other = (dot(trace(flux, side, {u: w}), n) for side, w in zip(sides, (inside, outside), strict=True))
    speeds = [wave_speed(velocity, u, inside, outside, n, side) for side in sides[: 1 + (jumps or is_two_sided)]]
    dissipation = functools.reduce(max_value, speeds) * (inside - outside)
    if algebra.has_root_of(flux, u):
        # F' is unbounded near a root's zero, but the variation of F is not.
        bound = 4 * max_value(*(_variation(flux, u, inside, outside, n, side) for side in sides))
        dissipation = _clamped(dissipation, -bound, bound)
    if not jumps:
        return (own + other + dissipation) / 2
    is_linear = not depends_on(velocity, [u])
    states = [inside] if is_linear else [inside, outside, (inside + outside) / 2]
    here, there = ([dot(trace(velocity, side, {u: w}), n) for w in states] for side in sides)
    lowest, highest = (functools.reduce(extreme, here + there) for extreme in (min_value, max_value))
    size = max_value(-lowest, highest)
    differs = sum(abs(a - b) for a, b in zip(here, there, strict=True)) > (0 if is_linear else 0.02) * size
    if is_linear:
        dissipation = speeds[0] * inside - speeds[1] * outside
    mixed = (own + other + dissipation) / 2
    return conditional(differs, conditional(lowest >= 0, own, conditional(highest <= 0, other, mixed)), mixed)


def spectral_bound(matrix: list[list[Any]]) -> Expression:
    """At least the largest |eigenvalue|, if all are real; exact for two. The fields' units do not change it.

    This is Samuelson's inequality: no eigenvalue is further from their mean than sqrt(size - 1) standard deviations.
    """
    size = len(matrix)
    mean = sum(matrix[i][i] for i in range(size)) / size
    spread = sum((matrix[i][i] - mean) ** 2 for i in range(size))
    spread += 2 * sum(matrix[i][j] * matrix[j][i] for i, j in itertools.combinations(range(size), 2))
    return abs(mean) + ufl.sqrt(abs(spread) * ((size - 1) / size))


def _variation(
    flux: Expression, u: Expression, a: Expression, b: Expression, n: Expression, side: str | None
) -> Expression:
    values = [dot(trace(flux, side, {u: w}), n) for w in (a, (3 * a + b) / 4, (a + b) / 2, (a + 3 * b) / 4, b)]
    return sum(abs(after - before) for before, after in itertools.pairwise(values))


def wave_speed(
    velocity: Expression, u: Expression, a: Expression, b: Expression, n: Expression, side: str | None
) -> Expression:
    """The largest |F'(w) . n| for w between a and b."""
    derivatives = [velocity]

    def normal_velocity(w: Expression, order: int = 0) -> Expression:
        while len(derivatives) <= order:
            derivatives.append(algebra.partial(derivatives[-1], u))
        return dot(trace(derivatives[order], side, {u: w}), n)

    degree = algebra.polynomial_degree(velocity, lambda terminal: int(terminal == u))
    ends = max_value(abs(normal_velocity(a)), abs(normal_velocity(b)))
    if degree.is_exact and degree.value <= 1:
        return ends
    lower, upper = min_value(a, b), max_value(a, b)
    if degree.is_exact and degree.value == 2:
        vertex = a - _quotient(normal_velocity(a, 1), normal_velocity(a, 2))
        return max_value(ends, abs(normal_velocity(_clamped(vertex, lower, upper))))
    return _search_for_peak(normal_velocity, lower, upper)


def _search_for_peak(f: Callable[..., Any], lower: Expression, upper: Expression) -> Expression:
    """The maximum of |f|. Samples bracket the highest inner peak, and Newton's method or bisection climbs it."""
    width = (upper - lower) / _SPEED_SAMPLES
    places = [lower + sample * width for sample in range(_SPEED_SAMPLES + 1)]
    values = [f(place) for place in places]
    rises = [value * f(place, 1) >= 0 for value, place in zip(values, places, strict=True)]
    left, best = lower, 0.0
    for i in range(_SPEED_SAMPLES):
        height = conditional(ufl.And(rises[i], ufl.Not(rises[i + 1])), abs(values[i]) + abs(values[i + 1]), 0.0)
        left, best = conditional(height > best, places[i], left), max_value(best, height)
    right, place = left + width, left + width / 2
    for _ in range(_SPEED_REFINEMENTS):
        values.append(f(place))
        slope = f(place, 1)
        is_rising = values[-1] * slope >= 0
        left, right = conditional(is_rising, place, left), conditional(is_rising, right, place)
        newton = place - _quotient(slope, f(place, 2))
        place = conditional(ufl.And(newton >= left, newton <= right), newton, (left + right) / 2)
    return functools.reduce(max_value, map(abs, [*values, f(place)]))


def _quotient(a: Expression, b: Expression) -> Expression:
    return a / conditional(ufl.eq(b, 0), 1.0, b)


def _clamped(value: Expression, lower: Expression, upper: Expression) -> Expression:
    return max_value(lower, min_value(value, upper))
