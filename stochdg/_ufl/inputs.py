"""The current values of the Firedrake Functions and Constants that expressions read."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from .._base.errors import UnsupportedFormError
from .._base.types import Expression, Field, Form, Symbol
from .._mesh import internals
from .._mesh.grid import Grid
from .lookup import Entries


def integrands(form_or_expression: Form | Expression) -> list[Expression]:
    if isinstance(form_or_expression, ufl.Form):
        return [integral.integrand() for integral in form_or_expression.integrals()]
    return [form_or_expression]


def terminals(*expressions: Form | Expression) -> list[Expression]:
    parts = (part for expression in expressions for part in integrands(expression))
    return list(dict.fromkeys(terminal for part in parts for terminal in traverse_unique_terminals(part)))


def symbols_in(*expressions: Form | Expression) -> list[Symbol]:
    """The Functions and Constants that can be given new values, in an order that all ranks share."""
    found = (terminal for terminal in terminals(*expressions) if isinstance(terminal, fd.Function | fd.Constant))
    found = (symbol for symbol in found if not isinstance(symbol, Entries) or symbol.may_change)
    return sorted(found, key=lambda symbol: (isinstance(symbol, fd.Function), symbol.count()))


def depends_on(expression: Form | Expression, symbols: Iterable[Symbol]) -> bool:
    return not set(symbols_in(expression)).isdisjoint(symbols)


def is_constant(symbol: Any) -> bool:
    return isinstance(symbol, fd.Constant) or symbol.ufl_element().family() == "Real"


def is_number_of_the_path(expression: Expression) -> bool:
    """Whether it holds nothing that varies in space."""
    return not any(
        isinstance(part, ufl.classes.GeometricQuantity) or (isinstance(part, fd.Function) and not is_constant(part))
        for part in terminals(expression)
        if not getattr(part, "is_uniform", False)
    )


def is_lasting(symbol: Any) -> bool:
    """Whether a symbol of each path's own changes only by being written or projected, and that seldom."""
    return getattr(symbol, "is_lasting", False)


def is_internal(symbol: Symbol) -> bool:
    """Whether it is out of the user's reach."""
    return getattr(symbol, "is_internal", False)


def has_macro_element(expression: Expression) -> bool:
    return any(not is_constant(s) and internals.is_macro(s.function_space()) for s in symbols_in(expression))


def current_values(symbol: Any) -> np.ndarray:
    """A copy. Collective for Functions."""
    return np.array(symbol.dat.data_ro if is_constant(symbol) else symbol.dat.data_ro_with_halos, dtype=float)


class Inputs:
    """Reading a Function is collective, so all are read here at once, and evaluation is local."""

    def __init__(self, grid: Grid, expressions: Iterable[Form | Expression], skipped: Collection[Symbol] = ()) -> None:
        self._grid = grid
        self._symbols = [symbol for symbol in symbols_in(*expressions) if symbol not in skipped]
        self._stand_ins = {
            symbol: self._stand_in(symbol)
            for symbol in self._symbols
            if not is_constant(symbol) and internals.basis_of(symbol.function_space()) is None
        }
        self.values: dict[Any, np.ndarray] = {}
        self.refresh()

    def _stand_in(self, function: Field) -> Field:
        """A discontinuous Lagrange function that equals one of another element, such as Raviart-Thomas."""
        element = function.ufl_element()
        is_polynomial = self._grid.is_affine and element.family() not in ("Mixed", "Quadrature", "HDiv Trace")
        is_polynomial = is_polynomial and not internals.is_macro(function.function_space())
        if not is_polynomial or element.variant() not in (None, "spectral", "equispaced", "integral", "point"):
            raise UnsupportedFormError(f"it cannot read a Function in {element} on this mesh")
        return fd.Function(self._grid.space(internals.highest_degree(element), function.ufl_shape))

    def nodal(self, function: Field) -> Expression:
        return self._stand_ins.get(function, function)

    def refresh(self) -> None:
        for symbol in self._symbols:
            if is_constant(symbol):
                self.values[symbol] = current_values(symbol).ravel()
            elif symbol in self._stand_ins:
                self.values[self.nodal(symbol)] = internals.node_values(self.nodal(symbol).interpolate(symbol))
            else:
                self.values[symbol] = internals.node_values(symbol)
