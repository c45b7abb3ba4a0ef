"""Docstrings that explain all their arguments, with those that several functions share written once."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def explained_by(glossary: Mapping[str, str]) -> Callable[[F], F]:
    """Add the entry of each argument that has no line `name: ...` in the docstring of a function or a class."""

    def add_entries(function: F) -> F:
        text = inspect.cleandoc(function.__doc__ or "")
        own = {name for names in re.findall(r"(?m)^([\w, ]+):", text) for name in names.split(", ")}
        names = [name for name in inspect.signature(function).parameters if name in glossary and name not in own]
        lines = [textwrap.fill(f"{name}: {glossary[name]}", 110, subsequent_indent="    ") for name in names]
        function.__doc__ = "\n\n".join([text, "\n".join(lines)]).strip()
        return function

    return add_entries
