"""Turn arguments as people give them into plain values, or say what is wrong with them."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .memory import require_room

P = ParamSpec("P")
R = TypeVar("R")
# What other packages call these arguments.
_SYNONYMS = {
    **dict.fromkeys(("dt", "k", "n_steps", "nsteps"), ("steps",)),
    **dict.fromkeys(("mesh", "domain", "meshes"), ("domain", "domains")),
    **dict.fromkeys(("samples", "n_samples", "M"), ("paths",)),
    **dict.fromkeys(("order", "r"), ("degree",)),
    **dict.fromkeys(("u0", "ic"), ("initial",)),
    **dict.fromkeys(("bc", "bcs"), ("boundary",)),
}


def is_number(value: Any) -> bool:
    """Whether `value` is one real number: a Python or NumPy scalar, but not a truth value."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def require_unmasked(name: str, value: Any) -> None:
    """NumPy's conversions drop a mask, and leave whatever number lay under it."""
    if _has_masked(value):
        raise ValueError(f"{name} must have no masked entries; fill them first, as with np.ma.filled")


def _has_masked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        may_hold_some = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, value)))
        return may_hold_some and any(map(_has_masked, value))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def real(name: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf) -> float:
    require_unmasked(name, value)
    if not is_number(value):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    if not minimum <= value <= maximum:
        allowed = f"at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return number


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """An integer; 100.0 and 0.3 / 0.1 count as integers too."""
    if type(value) is int and minimum <= value < 2**53:
        return value
    number = real(name, value)
    nearest = int(value) if isinstance(value, numbers.Integral) else round(number)
    if abs(number - nearest) > 1e-12 * max(abs(number), 1) or nearest < minimum:
        kind = "a positive whole number" if minimum == 1 else f"a whole number, at least {minimum}"
        raise ValueError(f"{name} must be {kind}, not {value}")
    return nearest


def real_array(name: str, value: Any) -> np.ndarray:
    """A finite float64 array."""
    if isinstance(value, range):
        # NumPy first makes a list of it.
        require_room(48 * (value.stop - value.start) // value.step, f"the entries of {name}, {value}", "Give fewer.")
    require_unmasked(name, value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be an array of numbers, but its rows differ in length") from None
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not values of type {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(float, copy=False)


def suggestion(word: Any, known: Iterable[str]) -> str:
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def choice(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        listed = ", ".join(repr(option) for option in known)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.{suggestion(value, known)}")
    return value


def reject_unknown(caller: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            meant = [other for other in _SYNONYMS.get(name, ()) if other in known]
            hint = suggestion(meant[0] if meant else name, known) or f" Its arguments are {', '.join(known)}."
            raise TypeError(f"{caller} has no argument {name!r}.{hint}")


def suggests_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make a misspelt keyword say which one was meant."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        reject_unknown(function.__qualname__.removesuffix(".__init__"), kwargs, known)
        return function(*args, **kwargs)

    return checked
