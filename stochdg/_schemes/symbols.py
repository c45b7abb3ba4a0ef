"""The symbols with which a scheme's function is called. They note what it does, and compute nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import ufl
from ufl import classes

from .._base import arguments
from .._base.types import Expression
from .._ldg.coefficients import owned
from .._ldg.discretisation import LDG
from .._ldg.input.reading import read_components
from .._ldg.symbols import Unknown
from .._model.state import checked_function, is_ufl
from .._model.system import by_name
from .._random.wiener import Brownian
from .._ufl import algebra
from .._ufl.calling import called

ONE = ufl.as_ufl(1)
HIGHEST_PHI = 10
_USE_APPLY = "For a function of a state, write step.apply(lambda s: ..., v)"


@dataclass(frozen=True, eq=False)
class FormulaNode:
    """One thing that a scheme has asked for, of these operands. `number` gives the order in which it has."""

    number: int
    kind: Literal["u", "explicit", "implicit", "noise", "solve", "phi", "apply", "previous"]
    operands: tuple[Combination, ...] = ()
    at: float = 0.0
    weight: float = 1.0
    # Of "phi", which is the sum of phi_j(k L) v_j: the j of each operand.
    orders: tuple[int, ...] = ()
    # Of "apply": the new value of each evolving component.
    values: tuple[Expression, ...] = ()


# Terms (node, scale, factor): a number times an expression in k and dW, times a node.
Combination = tuple[tuple[FormulaNode, Expression, float], ...]


def combined(terms: Iterable[tuple[FormulaNode, Expression, float]]) -> Combination:
    """Equal sums come out the same."""
    factors: dict[tuple[FormulaNode, Expression], float] = {}
    for node, scale, factor in terms:
        factors[node, scale] = factors.get((node, scale), 0.0) + factor
    return tuple(sorted(((*key, factor) for key, factor in factors.items() if factor), key=lambda term: term[0].number))


class SymbolicState:
    """All evolving fields. States add, and scale by numbers and by expressions in `step.k` and `step.dW`."""

    # So that NumPy's numbers leave a product to this class.
    __array_ufunc__ = None

    def __init__(self, step: Step, terms: Combination) -> None:
        self._step, self._terms = step, terms

    def __add__(self, other: Any) -> SymbolicState:
        # Python's sum begins with a zero.
        if (arguments.is_number(other) and other == 0) or isinstance(other, classes.Zero):
            return self
        if not isinstance(other, SymbolicState):
            raise TypeError(f"a state can be added only to a state, not to {_described(other)}. {_USE_APPLY}")
        return SymbolicState(self._step, combined(self._terms + self._step._terms_of("a sum", other)))

    def __mul__(self, other: Any) -> SymbolicState:
        number, scale = _split(_checked_scale(other))
        return SymbolicState(self._step, combined((node, own * scale, number * a) for node, own, a in self._terms))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> SymbolicState:
        return -1 * self

    def __pos__(self) -> SymbolicState:
        return self

    def __sub__(self, other: Any) -> SymbolicState:
        return -(-self + other)

    def __rsub__(self, other: Any) -> SymbolicState:
        return -self + other

    def __truediv__(self, other: Any) -> SymbolicState:
        if algebra.is_zero(divisor := _checked_scale(other)):
            raise ValueError("a state is divided by zero")
        return self * (1 / divisor)

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError(f"a state is a symbol for all fields, and can only be added and scaled. {_USE_APPLY}")

    __pow__ = __rpow__ = __rtruediv__ = __abs__ = __getitem__ = __call__ = __float__ = __bool__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a state has no attribute {name!r}: it is a symbol for all fields. {_USE_APPLY}")

    def __repr__(self) -> str:
        return "<a state of the step>"


class Step:
    """One time step, as symbols. `help(sd.Scheme)` lists what it offers."""

    __slots__ = ("_ldg", "_nodes")

    def __init__(self, ldg: LDG) -> None:
        self._ldg, self._nodes = ldg, dict[tuple[Any, ...], FormulaNode]()

    @property
    def u(self) -> SymbolicState:
        """All evolving fields at the old time."""
        return self._state("u")

    @property
    def k(self) -> Expression:
        """The size of the step."""
        return self._ldg.symbols.k

    @property
    def dW(self) -> Expression:
        """The step's increment, where the noise is one Brownian motion."""
        processes = self._ldg.symbols.processes
        if len(processes) > 1 or not isinstance(processes[0], Brownian):
            has = (
                f"{len(processes)} independent processes" if len(processes) > 1 else f"a {type(processes[0]).__name__}"
            )
            raise ValueError(f"step.dW needs one Brownian motion, but the equation has {has}. Use step.noise(v)")
        return self._ldg.symbols.process("increment")[0]

    @arguments.suggests_keywords
    def explicit(self, v: SymbolicState, at: float = 0.0) -> SymbolicState:
        """-div F + psi and the `drift_form`, at the state v and this share of the step."""
        return self._term("explicit", v, at)

    @arguments.suggests_keywords
    def implicit(self, v: SymbolicState, at: float = 0.0) -> SymbolicState:
        """Diffusion, dispersion and the other implicit terms, with their boundary data."""
        return self._term("implicit", v, at)

    @arguments.suggests_keywords
    def noise(self, v: SymbolicState, at: float = 0.0) -> SymbolicState:
        """g(v) dW for this step, in Ito's sense."""
        return self._term("noise", v, at)

    @arguments.suggests_keywords
    def solve(self, b: SymbolicState, weight: float = 1.0, at: float = 1.0) -> SymbolicState:
        """The v with v - weight k implicit(v, at) = b."""
        weight, at = _number("the weight of step.solve", weight, 0), _number("at, in step.solve,", at)
        return self._state("solve", self._operand("step.solve", b), at=at, weight=weight)

    @arguments.suggests_keywords
    def phi(self, j: int, v: SymbolicState) -> SymbolicState:
        """phi_j(k L) v, where L is the linear part of `implicit`. phi_0 = exp, and phi_(j+1) = (phi_j - 1 / j!) / z."""
        if isinstance(j, SymbolicState):
            raise TypeError("step.phi takes the order first, as in step.phi(1, v)")
        order = arguments.whole("the order j of step.phi", _number("the order j of step.phi", j, 0, HIGHEST_PHI), 0)
        return self._state("phi", self._operand("step.phi", v), orders=(order,))

    @arguments.suggests_keywords
    def apply(self, function: Callable[..., Any], v: SymbolicState) -> SymbolicState:
        """The projection of `function(s)` at the state v. For a system, it returns a dictionary by field."""
        if isinstance(function, SymbolicState):
            raise TypeError("step.apply takes the function first, as in step.apply(lambda s: s.u**2, v)")
        ldg, symbols, operand = self._ldg, self._ldg.symbols, self._operand("step.apply", v)
        given = (
            function
            if isinstance(function, Mapping)
            else called(
                "step.apply", checked_function("the first argument of step.apply", function, "s"), symbols.state
            )
        )
        values: dict[Unknown, Expression] = {one.unknown: one.u for one in ldg.evolving}
        for name, value in by_name("what step.apply's function returns", given, ldg.system).items():
            if symbols.fields[name][0] not in values:
                raise ValueError(f"step.apply sets {name!r}, but that is a constraint, which follows the other fields")
            if isinstance(value, SymbolicState):
                raise TypeError("step.apply's function must return an expression of its own argument, such as s.u**2")
            parts = read_components(owned(ldg.system, "the value in step.apply", name), value, symbols, name)
            values |= dict(zip(symbols.fields[name], map(symbols.present, parts), strict=True))
        return self._state("apply", operand, values=tuple(values.values()))

    @arguments.suggests_keywords
    def previous(self, v: SymbolicState) -> SymbolicState:
        """What v was in the step before."""
        return self._state("previous", self._operand("step.previous", v))

    def __getattr__(self, name: str) -> NoReturn:
        known = [one for one in vars(Step) if not one.startswith("_")]
        meant = {"dt": "k", "h": "k", "drift": "explicit", "old": "previous"}.get(name, name)
        hint = arguments.suggestion(meant, known) or f" It has {', '.join(known)}."
        raise AttributeError(f"step has no attribute {name!r}.{hint}")

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"step.{name} cannot be set. Return the new state from the function")
        object.__setattr__(self, name, value)

    def _term(self, kind: str, v: SymbolicState, at: float) -> SymbolicState:
        return self._state(kind, self._operand(f"step.{kind}", v), at=_number(f"at, in step.{kind},", at))

    def _state(self, kind: Any, *operands: Combination, **details: Any) -> SymbolicState:
        """Asking twice for the same gives the same node."""
        key = kind, operands, *details.values()
        node = self._nodes.setdefault(key, FormulaNode(len(self._nodes), kind, operands, **details))
        return SymbolicState(self, ((node, ONE, 1.0),))

    def _terms_of(self, title: str, state: Any) -> Combination:
        if not isinstance(state, SymbolicState):
            raise TypeError(f"{title} takes a state, such as step.u, not {_described(state)}")
        if state._step is not self:
            raise ValueError(
                f"{title} holds a state from another call of the scheme. For the last step's, use step.previous"
            )
        return state._terms

    def _operand(self, title: str, state: Any) -> Combination:
        """With its phi-functions in one node, since their sum costs no more than one of them."""
        terms = self._terms_of(title, state)
        if len(phis := [term for term in terms if term[0].kind == "phi"]) < 2:
            return terms
        by_order: dict[int, list[tuple[FormulaNode, Expression, float]]] = {}
        for node, scale, factor in phis:
            for order, operand in zip(node.orders, node.operands, strict=True):
                by_order.setdefault(order, []).extend((one, scale * own, factor * a) for one, own, a in operand)
        merged = self._state("phi", *map(combined, by_order.values()), orders=tuple(by_order))
        return combined([*(term for term in terms if term[0].kind != "phi"), *merged._terms])


def result_of(function: Callable[..., Any], ldg: LDG) -> Combination:
    """Call the scheme's function."""
    result = called("the scheme", function, step := Step(ldg), names_line=True)
    if not isinstance(result, SymbolicState):
        raise TypeError(f"the scheme must return the new state, such as step.solve(step.u), not {_described(result)}")
    return step._operand("the scheme's result", result)


def nodes_in(*roots: Combination, into_the_past: bool) -> list[FormulaNode]:
    """All that they are made of, in the order of the scheme's asking."""
    found, stack = set[FormulaNode](), list(roots)
    while stack:
        for node in {term[0] for term in stack.pop()} - found:
            found.add(node)
            stack += node.operands if into_the_past or node.kind != "previous" else ()
    return sorted(found, key=lambda node: node.number)


def _described(value: Any) -> str:
    if callable(value) and not is_ufl(value) and not isinstance(value, SymbolicState):
        return f"the function {getattr(value, '__name__', value)}, which has not been called"
    return (
        "a UFL expression" if is_ufl(value) else "None" if value is None else f"a value of type {type(value).__name__}"
    )


def _number(title: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf) -> float:
    if is_ufl(value):
        raise TypeError(f"{title} must be a plain number: it is a share of the step, so it holds no step.k")
    return arguments.real(title, value, minimum, maximum)


def _checked_scale(value: Any) -> Expression:
    if isinstance(value, SymbolicState):
        raise TypeError(f"two states cannot be multiplied or divided. {_USE_APPLY}")
    if not is_ufl(value):
        if not arguments.is_number(value):
            raise TypeError(f"a state scales by a number or an expression in step.k, not by {_described(value)}")
        return ufl.as_ufl(arguments.real("a state's factor", value))
    if value.ufl_shape or value.ufl_free_indices or algebra.varies_in_space(value):
        raise TypeError(f"a state's factor must be a scalar that does not vary in space. {_USE_APPLY}")
    return value


def _split(scale: Expression) -> tuple[float, Expression]:
    """Into a number and the rest, so that k v / 2 and k v need v only once."""
    if isinstance(scale, classes.RealValue | classes.Zero):
        return float(scale), ONE
    if isinstance(scale, classes.Product | classes.Division):
        (a, x), (b, y) = map(_split, scale.ufl_operands)
        return (a * b, x * y) if isinstance(scale, classes.Product) else (a / b, x / y)
    return 1.0, scale
