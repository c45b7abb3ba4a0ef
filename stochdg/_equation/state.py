"""The state `s` that every coefficient receives, and the random fields that can be read from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol

from .._base import arguments
from .._noise.wiener import Wiener

# A number, a nested list of numbers, or a function of the state that returns UFL.
Coefficient = Any


class SymbolMaker(Protocol):
    """Makes the symbols that need a mesh or a path, when a coefficient first asks for them."""

    def inside(self, tag: Any) -> Any: ...

    def delta(self, point: Any) -> Any: ...

    def trace(self, quantity: Any, side: str) -> Any: ...

    def wiener(self) -> Any: ...

    def wiener_integral(self) -> Any: ...

    def random_field(self, field: RandomField) -> Any: ...


@dataclass(frozen=True, eq=False)
class State:
    """UFL symbols: position `x`, time `t`, solution `u`, its LDG gradient `grad_u`, facet normal `n`."""

    x: Any
    t: Any
    u: Any
    grad_u: Any
    n: Any
    _maker: SymbolMaker

    @property
    def W(self) -> Any:
        """The Wiener process W(x, t) of the noise term; with several terms, a vector of them."""
        return self._maker.wiener()

    @property
    def W_integral(self) -> Any:
        """The integral of `W` over time, from 0 to t."""
        return self._maker.wiener_integral()

    def inside(self, tag: int | str | tuple[int | str, ...]) -> Any:
        """1 in a group of cells and 0 elsewhere. The tag is its name or number, or a tuple of these."""
        return self._maker.inside(tag)

    def delta(self, point: Any) -> Any:
        """A point source of unit mass, at one number for each direction. It may be multiplied by anything."""
        return self._maker.delta(point)

    def behind(self, quantity: Any) -> Any:
        """On an interior facet, the trace that the alternating flux takes of u."""
        return self._maker.trace(quantity, "behind")

    def ahead(self, quantity: Any) -> Any:
        """On an interior facet, the trace that the alternating flux takes of A grad u."""
        return self._maker.trace(quantity, "ahead")

    def __getattr__(self, name: str) -> NoReturn:
        known = ("x", "t", "u", "grad_u", "n", "W", "W_integral", "inside", "delta", "behind", "ahead")
        raise AttributeError(f"the state has no {name!r}, only {', '.join(known)}.{arguments.suggestion(name, known)}")


@dataclass(frozen=True, init=False, eq=False)
class RandomField:
    """A random function of x, constant in time. `field(s)` is its UFL value in any coefficient.

    `distribution` is "uniform" (on [-1, 1]) or "normal" for an independent value in each cell, or a
    Wiener process for a Gaussian field with its covariance. A fixed field depends on its own
    `seed` alone. With `per_path=True` each path draws its own, from the run's seed too.
    """

    distribution: str | Wiener
    per_path: bool
    seed: int

    @arguments.suggests_keywords
    def __init__(self, distribution: str | Wiener = "uniform", *, per_path: bool = False, seed: int = 0) -> None:
        if not isinstance(distribution, Wiener):
            arguments.choice("distribution", distribution, ("uniform", "normal"))
        vars(self).update(distribution=distribution, per_path=bool(per_path), seed=arguments.whole("seed", seed, 0))

    def __call__(self, state: State) -> Any:
        return state._maker.random_field(self)


def is_ufl(value: Any) -> bool:
    return hasattr(value, "ufl_shape")


def checked_coefficient(name: str, value: Any) -> Coefficient:
    """`value` in a form that later changes to the user's lists cannot reach."""
    if is_ufl(value) or callable(value):
        return value
    if arguments.is_number(value):
        return arguments.real(name, value)
    if arguments.is_sequence(value):
        require_short(name, value)
        return tuple(checked_coefficient(name, entry) for entry in value)
    raise TypeError(f"{name} must be a number or a function of the state s that returns UFL, not {value!r}")


def require_short(name: str, entries: Any) -> None:
    """A list stands for a vector or a matrix, so a longer one must be meant as data."""
    if len(entries) > 3:
        raise ValueError(
            f"{name} is an array of {len(entries)} entries, which says nothing of where they belong. Give it with its "
            "axes, table = sd.Table(values, *axes) and lambda s: table(s.x), or as a Firedrake Function."
        )


def checked_function(name: str, value: Any, signature: str) -> Callable[..., Any]:
    if is_ufl(value) or not callable(value) or hasattr(value, "integrals"):
        raise TypeError(f"{name} must be a function, lambda {signature}: ..., not {type(value).__name__}")
    return value
