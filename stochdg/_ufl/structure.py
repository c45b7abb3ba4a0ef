"""A digest of what the user wrote: UFL, and the numbers, lists, dictionaries and dataclasses around it.

UFL's own signature will not do, since it depends on the order in which Functions, Constants and indices were made.
Stored files hold these digests, so a change to any of them needs a new format version.
"""

from __future__ import annotations

import dataclasses
import hashlib
import math
import numbers
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from .._base.types import Expression
from .lookup import Entries

_COMMUTATIVE = (classes.Sum, classes.Product, classes.Inner)
# An array up to this size counts as the list of its entries.
_SHORT = 256


class Meaning(NamedTuple):
    """What something is, and what it is made of."""

    label: str
    parts: Sequence[Any] = ()
    is_ordered: bool = True


class _Found(NamedTuple):
    digest: str
    # The free indices, in the order of their first use.
    indices: tuple[Any, ...] = ()


_meanings: weakref.WeakKeyDictionary[Any, Meaning] = weakref.WeakKeyDictionary()


def digest(*parts: Any) -> str:
    """Of texts and of the bytes of arrays."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part.ravel().data if isinstance(part, np.ndarray) else f"{part};".encode(errors="surrogatepass"))
    return hasher.hexdigest()[:32]


def stands_for(expression: Expression, meaning: Meaning) -> None:
    """Note what the user asked for, where the package has spelt it out as this expression."""
    _meanings[expression] = meaning


def structure(root: Any, meaning_of: Callable[[Any], Meaning | None] = lambda _: None) -> str:
    """Functions, Constants and Python's functions count by their kind alone, unless `meaning_of` tells more."""
    # The objects are kept too, so that no other gets their id.
    meanings: dict[int, tuple[Any, Meaning]] = {}
    found: dict[int, _Found] = {}
    stack = [root]
    while stack:
        node = stack[-1]
        if id(node) not in meanings:
            meanings[id(node)] = node, meaning_of(node) or _meaning(node)
            stack += meanings[id(node)][1].parts
            continue
        stack.pop()
        if id(node) not in found:
            meaning = meanings[id(node)][1]
            found[id(node)] = _joined(node, meaning, [found.get(id(part), _CYCLE) for part in meaning.parts])
    return found[id(root)].digest


_CYCLE, _ZERO = _Found("itself"), _Found(digest("0", [], []))


def _joined(node: Any, meaning: Meaning, parts: list[_Found]) -> _Found:
    if isinstance(node, classes.Index):
        return _Found("index", (node,))
    if isinstance(node, _Argument) and parts == [_ZERO]:
        return _ZERO
    if _is_dataclass(node):
        # So an argument that a later release adds changes nothing until it is used.
        parts = [part for part in parts if part != _ZERO]
    if not meaning.is_ordered:
        parts = sorted(parts, key=lambda part: part.digest)
    indices = list(dict.fromkeys(index for part in parts for index in part.indices))
    places = [[indices.index(index) for index in part.indices] for part in parts]
    if isinstance(node, classes.IndexSum | classes.ComponentTensor):
        # UFL nests sums in the order in which their indices were made, which is no part of the formula.
        places = sorted(places) if isinstance(node, classes.IndexSum) else places
        indices = [index for index in indices if index.count() in node.ufl_free_indices]
    if meaning.label == "":
        return parts[0]
    return _Found(digest(meaning.label, [part.digest for part in parts], places), tuple(indices))


def same_as(other: Any) -> Meaning:
    return Meaning("", [other])


class _Argument(NamedTuple):
    name: str
    value: Any


def _is_dataclass(value: Any) -> bool:
    """One of the package's. The user's own count by what they return."""
    kinds = type(value).__mro__
    return dataclasses.is_dataclass(value) and any(kind.__module__.startswith("stochdg.") for kind in kinds)


def _meaning(value: Any) -> Meaning:
    if isinstance(value, classes.Expr):
        return _meanings.get(value) or _meaning_of_ufl(value)
    if isinstance(value, _Argument):
        return Meaning(f"{value.name} =", [value.value])
    if isinstance(value, np.ndarray) and value.size > _SHORT and value.dtype.kind in "biuf":
        return Meaning(f"array {value.shape} {digest(value.astype(float, copy=False))}")
    if isinstance(value, np.ndarray | np.bool_):
        return same_as(value.tolist())
    if isinstance(value, numbers.Real):
        is_whole = isinstance(value, numbers.Integral) or (math.isfinite(value) and value == math.floor(value))
        return Meaning(str(math.floor(value)) if is_whole else repr(float(value)))
    if isinstance(value, str | bytes):
        return Meaning(repr(str(value) if isinstance(value, str) else value))
    if value is None or (isinstance(value, list | tuple | Mapping) and not value):
        return Meaning("0")
    if isinstance(value, list | tuple | range):
        return Meaning("list", list(value))
    if isinstance(value, Mapping):
        return Meaning("dictionary", list(value.items()), is_ordered=False)
    if isinstance(value, ufl.Form):
        return Meaning("form", value.integrals(), is_ordered=False)
    if isinstance(value, classes.Integral):
        return Meaning(value.integral_type(), [value.subdomain_id(), value.metadata(), value.integrand()])
    if isinstance(value, classes.FixedIndex):
        return Meaning(f"entry {int(value)}")
    if _is_dataclass(value):
        given = [_Argument(field.name, getattr(value, field.name, None)) for field in dataclasses.fields(value)]
        return Meaning(type(value).__name__, given, is_ordered=False)
    return Meaning("function" if callable(value) else type(value).__name__)


def _meaning_of_ufl(node: Expression) -> Meaning:
    if isinstance(node, classes.Zero):
        return Meaning("0")
    if isinstance(node, classes.RealValue):
        return same_as(node.value())
    if isinstance(node, classes.ListTensor):
        return Meaning("list", node.ufl_operands)
    if isinstance(node, classes.Conj):
        # UFL adds this when it turns an inner product round.
        return same_as(node.ufl_operands[0])
    if isinstance(node, classes.MultiIndex):
        return Meaning("indices", node.indices())
    if isinstance(node, classes.IndexSum):
        summed = []
        while isinstance(node, classes.IndexSum):
            node, index = node.ufl_operands
            summed.append(index)
        return Meaning("IndexSum", [node, *summed])
    if isinstance(node, classes.BaseFormOperator):
        return Meaning(f"interpolation in {element_label(node.ufl_function_space().ufl_element())}", node.ufl_operands)
    if not node._ufl_is_terminal_ or isinstance(node, classes.Label):
        return Meaning(node._ufl_class_.__name__, node.ufl_operands, not isinstance(node, _COMMUTATIVE))
    if isinstance(node, Entries):
        return Meaning(f"entries {node.digest}")
    if isinstance(node, classes.Coefficient):
        return Meaning(f"Function in {element_label(node.ufl_element())}")
    kind = "Constant" if isinstance(node, fd.Constant) else node._ufl_class_.__name__
    return Meaning(f"{kind} {node.ufl_shape}")


def element_label(element: Any) -> str:
    if parts := [element_label(part) for part in element.sub_elements]:
        return f"{parts} {element.reference_value_shape}"
    return f"{element.family()} {element.embedded_superdegree} {element.variant() or 'spectral'}"
