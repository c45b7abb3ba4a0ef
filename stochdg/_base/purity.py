"""Tell when a function must return what it did before, without calling it."""

from __future__ import annotations

import builtins
import dis
import functools
import math
import numbers
from collections.abc import Hashable
from types import CodeType, FunctionType
from typing import Any

import ufl

_HARMLESS = [abs, enumerate, float, int, len, list, max, min, pow, range, sum, tuple, zip, math, ufl]
_FIXED = {id(one) for one in [*_HARMLESS, *vars(math).values(), *(getattr(ufl, name) for name in ufl.__all__)]}
_DEEPEST = 8


def fingerprint(function: Any) -> Hashable | None:
    """Equal for functions that are sure to do the same. None if it reads anything that can change unseen."""
    try:
        return _mark(function, _DEEPEST)
    except (LookupError, ValueError):
        return None


def _mark(value: Any, depth: int) -> Hashable:
    if id(value) in _FIXED:
        return id(value)
    if value is None or isinstance(value, numbers.Real | str):
        return type(value).__name__, repr(value)
    if isinstance(value, tuple):
        return tuple(_mark(one, depth) for one in value)
    if not isinstance(value, FunctionType) or vars(value) or value.__kwdefaults__ or not depth:
        raise LookupError
    known = value.__globals__
    read = [known[name] if name in known else vars(builtins)[name] for name in _global_names(value.__code__)]
    read += [value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
    return value.__code__, _mark(tuple(read), depth - 1)


@functools.lru_cache(256)
def _global_names(code: CodeType) -> tuple[str, ...]:
    instructions = list(dis.get_instructions(code))
    sets_outer = any(one.opname == "STORE_DEREF" and one.argval in code.co_freevars for one in instructions)
    if sets_outer or any(one.opname in ("IMPORT_NAME", "STORE_GLOBAL", "LOAD_NAME") for one in instructions):
        raise LookupError
    inner = [name for one in code.co_consts if isinstance(one, CodeType) for name in _global_names(one)]
    return (*(one.argval for one in instructions if one.opname == "LOAD_GLOBAL"), *inner)
