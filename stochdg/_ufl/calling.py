"""Call the user's functions, and catch the Python and NumPy in them that cannot work on symbols."""

from __future__ import annotations

import contextlib
import contextvars
import inspect
import linecache
import numbers
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
from ufl import Measure, classes, differentiation
from ufl.domain import extract_domains

from .._base.errors import warn
from .._base.types import Expression, Form, Symbol
from .._model.state import State, is_ufl
from .inputs import terminals
from .returned import Call

USE_TABLE = "sd.Table(values, *axes) interpolates an array, as in lambda s: table(s.x) or table(s.t)"
_USE_UFL = (
    "NumPy's and math's functions do not take UFL values: use ufl.sin, ufl.exp, ufl.sqrt and so on. "
    f"For measured data, {USE_TABLE}"
)
_USE_CONDITIONAL = (
    "Python's if, and, or, min and max, and NumPy's where and clip, do not take UFL values: "
    "use ufl.conditional, ufl.And, ufl.Or, ufl.min_value or ufl.max_value"
)
_USE_EQ = "== and != compare UFL expressions, not their values: write ufl.conditional(ufl.eq(a, b), ...) or ufl.ne"
_NOT_LOCAL = (
    "the function is called once, before the run, with symbols that hold no values, so it cannot assemble, project, "
    "reduce or read them. Write an integral as s.integral(s.u * dx), and others as s.at(s.u, point), s.max(s.u) or "
    "s.min(s.u), or record them as observables; compare two values with ufl.max_value; "
    "or assign a Firedrake Constant between the steps of a Stepper"
)
_HINTS = {
    **dict.fromkeys(
        ["ufunc", "__float__", "Can only cast scalar", "must be real number", "has no single value", "int() argument"],
        _USE_UFL,
    ),
    **dict.fromkeys(["valid indices", "indices must be", "cannot be interpreted as an integer"], _USE_UFL),
    "cannot be evaluated as bool": _USE_CONDITIONAL,
    "Cannot take length of non-vector": _NOT_LOCAL,
    **dict.fromkeys([f"has no attribute {method!r}" for method in ("max", "min", "mean", "sum")], _NOT_LOCAL),
    **dict.fromkeys(["__floordiv__", "for %"], f"UFL has no // or %. For periodic data use ufl.sin, or: {USE_TABLE}"),
    **dict.fromkeys(
        ["'Parameter'", "Parameter(", "'RandomField'"],
        "a Parameter or a RandomField needs the state: write nu(s), as in lambda s: nu(s) * s.u",
    ),
    "<a state of the step>": "a state is no UFL expression. For a function of one, write step.apply(lambda s: ..., v)",
    "Expecting scalar argument": "a scalar is needed. In 1D too, s.x and s.grad_u are vectors: write s.x[0]",
}
_REDUCTIONS = {"max", "amax", "min", "amin", "sum", "prod", "mean", "average", "median", "std", "var", "ptp", "norm"}
_LIBRARIES = {"ufl", "firedrake", "finat", "tsfc", "gem", "pyop2", "pyadjoint", "stochdg", "numpy"}
_is_calling = contextvars.ContextVar("is_calling", default=False)
_state: contextvars.ContextVar[State | None] = contextvars.ContextVar("state", default=None)


class _MisuseError(TypeError):
    pass


class _Sealed:
    """A symbol whose value changes during a run. Reading it early would silently freeze it, so that is refused."""

    is_changing, is_internal = False, True

    def _require_readable(self) -> None:
        if self.is_changing and _is_calling.get():
            raise _MisuseError(_NOT_LOCAL)


class RunFunction(_Sealed, fd.Function):
    # UFL turns a derivative of piecewise constants into zero at once, and asks this first.
    was_differentiated = False

    @property
    def dat(self) -> Any:
        self._require_readable()
        return self._data.dat

    @property
    def topological(self) -> Expression:
        self._require_readable()
        return self._data

    def is_cellwise_constant(self) -> bool:
        answer = bool(super().is_cellwise_constant())
        self.was_differentiated |= answer and _is_calling.get()
        return answer


class _RunConstant(_Sealed, fd.Constant):
    @property
    def dat(self) -> Any:
        self._require_readable()
        return self._dat

    @dat.setter
    def dat(self, value: Any) -> None:
        self._dat = value

    def evaluate(self, *_: Any) -> NoReturn:
        raise ValueError(f"{self.name} has no single value")

    def __str__(self) -> str:
        return str(self.name)

    def __repr__(self) -> str:
        return f"Constant(name={self.name!r}, count={self.count()})"


def run_constant(name: str, size: int | None = None) -> Symbol:
    return _RunConstant(0.0 if size is None else np.zeros(size), name=name)


def evaluated(name: str, coefficient: Any, *states: Any) -> Any:
    """A coefficient's value, with the functions in it called."""
    if isinstance(coefficient, tuple):
        return [evaluated(name, entry, *states) for entry in coefficient]
    return called(name, coefficient, *states) if callable(coefficient) and not is_ufl(coefficient) else coefficient


def called(name: str, function: Callable[..., Any], *values: Any, names_line: bool = False) -> Any:
    state = values[0] if values else None
    try:
        with _traps(name), _called_with(state), _default_mesh(state), _noting_vanished_derivatives(state):
            value = function(*values)
    except Exception as error:
        if not _accepts(function, len(values)):
            count = "one argument" if len(values) == 1 else f"{len(values)} arguments"
            raise TypeError(
                f"{name} must be a function of {count}, but it takes {inspect.signature(function)}"
            ) from None
        name += _users_line(error) if names_line else ""
        if hint := _hint(error):
            raise TypeError(f"in {name}: {hint}") from error
        if type(error) in (ValueError, TypeError, IndexError, AttributeError):
            raise type(error)(f"in {name}: {error}") from error
        error.add_note(f"(raised in {name})")
        raise
    if isinstance(state, State):
        state._maker.returned.note(name, function, Call(values[1:], value))
    return value


def state_of_the_call() -> State | None:
    """The one with which a user's function is being called."""
    return _state.get()


@contextlib.contextmanager
def _called_with(state: Any) -> Iterator[None]:
    token = _state.set(state if isinstance(state, State) else None)
    try:
        yield
    finally:
        _state.reset(token)


@contextlib.contextmanager
def _default_mesh(state: Any) -> Iterator[None]:
    """UFL takes an integral's mesh from its integrand, and so cannot take a volume, 1 * dx."""
    multiply = Measure.__rmul__

    def on_the_states_mesh(measure: Any, integrand: Expression) -> Form:
        is_bare = isinstance(integrand, numbers.Real) or (is_ufl(integrand) and not extract_domains(integrand))
        if is_bare and measure.ufl_domain() is None and isinstance(state, State):
            measure = measure(domain=extract_domains(state.x)[0])
        return multiply(measure, integrand)

    Measure.__rmul__ = on_the_states_mesh
    try:
        yield
    finally:
        Measure.__rmul__ = multiply


@contextlib.contextmanager
def _noting_vanished_derivatives(state: Any) -> Iterator[None]:
    """UFL makes a derivative of piecewise constants zero at once, which leaves no trace in what the user returns."""
    is_cellwise_constant = differentiation.is_cellwise_constant

    def noted(operand: Expression) -> bool:
        answer = is_cellwise_constant(operand)
        if answer and isinstance(state, State):
            callers = (_package(frame) for frame, _ in traceback.walk_stack(sys._getframe(1)))
            if next(package for package in callers if package != "ufl") not in _LIBRARIES:
                state._maker.vanished.append(operand)
        return answer

    differentiation.is_cellwise_constant = noted
    try:
        yield
    finally:
        differentiation.is_cellwise_constant = is_cellwise_constant


def _hint(error: Exception) -> str | None:
    if isinstance(error, _MisuseError):
        return str(error)
    packages = {_package(frame) for frame, _ in traceback.walk_tb(error.__traceback__)}
    is_from_arrays = bool(packages & {"numpy", "scipy"}) and isinstance(
        error, TypeError | ValueError | NotImplementedError
    )
    if is_from_arrays and "as bool" not in str(error):
        return f"{error}. {_USE_UFL}"
    return next((hint for symptom, hint in _HINTS.items() if symptom in str(error)), None)


def _users_line(error: BaseException) -> str:
    """The last one that led to it."""
    place = ""
    for frame, number in traceback.walk_tb(error.__traceback__):
        if _package(frame) not in _LIBRARIES:
            line = linecache.getline(frame.f_code.co_filename, number).strip()
            place = f", at line {number}" + f" ({line})" * bool(line)
    return (error.__cause__ and _users_line(error.__cause__)) or place


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # no signature to be had
        pass
    return True


def _package(frame: Any) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_state(terminal: Expression) -> bool:
    return isinstance(terminal, classes.GeometricQuantity) or (isinstance(terminal, _Sealed) and terminal.is_changing)


@contextlib.contextmanager
def _traps(name: str) -> Iterator[None]:
    """UFL answers `x == 0`, `if x` and `np.mean(x)` without regard to any value. Here the user's code cannot ask."""

    def trapped(method: Callable[..., Any], hint: str) -> Callable[..., Any]:
        def checked(self: Expression, *other: Any) -> Any:
            is_about_values = all(isinstance(value, numbers.Real) for value in other)
            if is_about_values and _is_calling.get() and _package(sys._getframe(1)) not in _LIBRARIES:
                if _is_state(self.ufl_operands[0] if isinstance(self, classes.Indexed) else self):
                    raise _MisuseError(hint)
                # This may only ask whether a sum is still empty.
                if any(map(_is_state, terminals(self))):
                    warn(f"in {name}: {hint}", RuntimeWarning)
            return method(self, *other)

        return checked

    def array_function(self: Expression, function: Any, _: Any, values: Any, keywords: Any) -> Any:
        if function.__name__ in _REDUCTIONS and not self.ufl_shape:
            raise _MisuseError(_NOT_LOCAL)
        if function.__name__ in ("interp", "where"):
            raise _MisuseError(_USE_CONDITIONAL if function.__name__ == "where" else _USE_UFL)
        return function._implementation(*values, **keywords)

    methods = [(kind, "__eq__", _USE_EQ) for kind in (classes.Expr, classes.Coefficient, classes.GeometricQuantity)]
    methods += [(fd.Constant, "__eq__", _USE_EQ), (classes.Expr, "__ne__", _USE_EQ)]
    methods += [(classes.Expr, "__bool__", _USE_CONDITIONAL)]
    with contextlib.ExitStack() as stack:
        if not hasattr(classes.Expr, "__array_function__"):
            classes.Expr.__array_function__ = array_function
            stack.callback(delattr, classes.Expr, "__array_function__")
            for kind, method, hint in methods:
                stack.callback(setattr, kind, method, vars(kind)[method])
                setattr(kind, method, trapped(vars(kind)[method], hint))
        stack.callback(_is_calling.reset, _is_calling.set(True))
        yield
