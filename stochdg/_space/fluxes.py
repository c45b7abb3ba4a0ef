"""Numerical fluxes: the alternating one for diffusion, and local Lax-Friedrichs for convection."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from ufl import classes, conditional, dot, max_value, min_value

from . import algebra
from .evaluation.inputs import terminals

# Each direction decides for the facets that are parallel to all before it. The first has positive
# components, which gives the paper's choice on Cartesian meshes, and they are irrational, so that
# no ordinary facet is near the boundary between the two choices.
_DIRECTIONS = [(1.0, 0.7548776662466927, 0.5698402909980532), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)]
_SPEED_SAMPLES = 8
_SPEED_REFINEMENTS = 4


def alternating_weight(n: Any, theta: float) -> Any:
    """The share of '+' in the flux of u: theta if that cell lies behind the facet, else 1 - theta.

    It changes to its complement when the normal changes sign, so the labels '+' and '-' do not matter.
    """
    *earlier, height = (dot(ufl.as_vector(direction[: len(n)]), n("+")) for direction in _DIRECTIONS[: len(n)])
    for candidate in reversed(earlier):
        height = conditional(abs(candidate) > 1e-8, candidate, height)
    return conditional(height > 0, theta, 1 - theta)


def trace(expression: Any, side: str | None, values: dict[Any, Any]) -> Any:
    """The expression with its coefficients taken from one side of a facet, and some symbols replaced."""
    placed = (part for part in terminals(expression) if isinstance(part, fd.Function | classes.GeometricQuantity))
    return ufl.replace(expression, ({part: part(side) for part in placed} if side else {}) | values)


def may_jump(expression: Any, unknowns: list[Any]) -> bool:
    """Whether the coefficients can differ across a facet. So can x, across a periodic boundary."""
    return any(
        isinstance(part, classes.GeometricCellQuantity)
        or (
            isinstance(part, fd.Function)
            and part not in unknowns
            and part.ufl_element().family() not in ("Lagrange", "Q")
        )
        for part in terminals(expression)
    )


def lax_friedrichs(flux: Any, u: Any, inside: Any, outside: Any, n: Any, sides: tuple[str | None, str | None]) -> Any:
    """(F(inside) + F(outside)) . n / 2 + speed (inside - outside) / 2"""
    velocity = algebra.partial(flux, u)
    speeds = [
        _wave_speed(velocity, u, inside, outside, n, side)
        for side in (dict.fromkeys(sides) if may_jump(velocity, [u]) else sides[:1])
    ]
    mean = dot(trace(flux, sides[0], {u: inside}) + trace(flux, sides[1], {u: outside}), n) / 2
    return mean + functools.reduce(max_value, speeds) * (inside - outside) / 2


def _wave_speed(velocity: Any, u: Any, a: Any, b: Any, n: Any, side: str | None) -> Any:
    """The largest |F'(w) . n| for w between a and b."""
    derivatives = [velocity]

    def normal_velocity(w: Any, order: int = 0) -> Any:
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


def _search_for_peak(f: Callable[..., Any], lower: Any, upper: Any) -> Any:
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


def _quotient(a: Any, b: Any) -> Any:
    return a / conditional(ufl.eq(b, 0), 1.0, b)


def _clamped(value: Any, lower: Any, upper: Any) -> Any:
    return max_value(lower, min_value(value, upper))
