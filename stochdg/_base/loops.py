"""Repeat a sequence of C calls with no Python between them.

The classes before `Loop` are calls that Python can make, and that a loop can take apart.
"""

from __future__ import annotations

import ctypes
import functools
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import native
from .native import Call

# As in loops.c.
_WHOLE, _REAL = 24, 8
_CALL, _CHECK, _FEED, _FALLIBLE, _BACK = range(5)
_INSTRUCTION = np.dtype(
    [("kind", "i8"), ("back", "i8"), ("function", "i8"), ("whole", "i8", _WHOLE), ("real", "f8", _REAL)]
)
CAN_LOOP = platform.machine() in ("x86_64", "aarch64")

Data = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Planned:
    """A call that Python chooses anew each time, such as a solve for the present step size.

    A loop keeps the one that is chosen when it is made.
    """

    plan: Callable[[], Call]

    @property
    def calls(self) -> list[Call]:
        return [self.plan()]

    def __call__(self) -> object:
        return self.plan()()


@dataclass(frozen=True)
class Output:
    """The call returns what `result` makes of the answer of another. A loop leaves that out."""

    call: Call
    result: Callable[[object], object]

    @property
    def calls(self) -> list[Call]:
        return [self.call]

    def __call__(self) -> object:
        return self.result(self.call())


@dataclass(frozen=True)
class Fed:
    """`source` gives an array with an entry for each round. The call copies the first, for the `present` data."""

    target: np.ndarray
    source: Callable[[Data], np.ndarray]
    present: Callable[[], Data]

    def __call__(self) -> None:
        self.target[...] = self.source(self.present())[0]


@dataclass(frozen=True)
class Check:
    """After `measure`, a loop stops if `find` returns a count that is not zero. Outside one, `explain` is then due."""

    measure: Call
    find: Call
    explain: Call

    def __call__(self) -> object:
        self.measure()
        return self.explain() if self.find() else None


@dataclass(frozen=True)
class Repeated:
    """The body, again and again while `goes_on` returns a number that is not zero."""

    body: Call
    goes_on: Call

    def __call__(self) -> None:
        self.body()
        while self.goes_on():
            self.body()


@dataclass(frozen=True)
class Unless:
    """The body, unless `is_needless` returns a number that is not zero."""

    is_needless: Call
    body: Call

    def __call__(self) -> None:
        if not self.is_needless():
            self.body()


def _in_python(call: Callable[[], None]) -> Call:
    """The same, in a form that a loop can make."""
    raised: list[BaseException] = []

    def called_back() -> int:
        try:
            call()
        except BaseException as error:
            raised.append(error)
        return len(raised)

    def raise_again(code: int, *_: object) -> None:
        if code:
            raise raised.pop()

    function = ctypes.CFUNCTYPE(ctypes.c_int)(called_back)
    function.errcheck = raise_again  # type: ignore[assignment]
    return functools.partial(function)


def now_and_then(call: Callable[[], None]) -> Call:
    """The first time, the second, the fourth and so on."""
    return Unless(native.bind(_library(), "is_not_due", np.zeros(1, dtype=np.int64)), _in_python(call))


class Instruction(NamedTuple):
    """`back` counts the instructions to repeat, this one among them; or if it is negative, those to skip."""

    kind: int
    call: Call
    back: int = 0

    @property
    def is_native(self) -> bool:
        if isinstance(call := self.call, Fed):
            return True
        if not (isinstance(call, functools.partial) and hasattr(call.func, "argtypes")):
            return False
        real = sum(isinstance(one, ctypes.c_double) for one in call.args)
        return real <= _REAL and len(call.args) - real <= _WHOLE


def instructions(call: Call, kind: int = _CALL) -> Iterator[Instruction]:
    """A call that lists its parts as `calls` stands for those."""
    if isinstance(call, Check):
        yield from instructions(call.measure)
        yield from instructions(call.find, _CHECK)
    elif isinstance(call, Repeated):
        yield from (body := list(instructions(call.body)))
        yield Instruction(_BACK, call.goes_on, len(body) + 1)
    elif isinstance(call, Unless):
        yield Instruction(_BACK, call.is_needless, -len(body := list(instructions(call.body))))
        yield from body
    elif (parts := getattr(call, "calls", None)) is not None:
        for part in parts:
            yield from instructions(part)
    elif isinstance(call, Fed):
        yield Instruction(_FEED, call)
    else:
        yield Instruction(_FALLIBLE if getattr(getattr(call, "func", None), "errcheck", None) else kind, call)


class Loop:
    """Of native instructions.

    A C function that has an `errcheck` returns zero or an error code, which ends the loop and goes to that check.
    """

    def __init__(self, steps: Sequence[Instruction]) -> None:
        # These keep the arrays alive.
        self._steps = steps
        program, self._error = np.zeros(len(steps), dtype=_INSTRUCTION), np.zeros(2, dtype=np.int64)
        self._repeat: Callable[..., int] = native.bind(_library(), "repeat", len(program), program, self._error)
        self._feeds: list[tuple[Fed, np.ndarray]] = []
        for instruction, (kind, call, back) in zip(program, steps, strict=True):
            instruction["kind"], instruction["back"] = kind, back
            if isinstance(call, Fed):
                instruction["whole"][:2] = call.target.ctypes.data, call.target.nbytes
                self._feeds.append((call, instruction["whole"]))
                continue
            assert isinstance(call, functools.partial)
            real = [one.value for one in call.args if isinstance(one, ctypes.c_double)]
            whole = [one.value or 0 for one in call.args if not isinstance(one, ctypes.c_double)]
            instruction["function"] = ctypes.cast(call.func, ctypes.c_void_p).value or 0  # type: ignore[arg-type]
            instruction["whole"][: len(whole)], instruction["real"][: len(real)] = whole, real

    def __call__(self, rounds: int, data: Data) -> int:
        """Returns the rounds that were finished. If they are fewer, the next has run as far as a check."""
        tables = [np.ascontiguousarray(fed.source(data), dtype=float) for fed, _ in self._feeds]
        for table, (fed, whole) in zip(tables, self._feeds, strict=True):
            assert table.nbytes == rounds * fed.target.nbytes
            whole[2] = table.ctypes.data
        finished = self._repeat(ctypes.c_long(rounds))
        if finished < rounds and self._error[0]:
            code, place = self._error.tolist()
            self._error.fill(0)
            call = self._steps[place].call
            call.func.errcheck(code, call.func, call.args)  # type: ignore[attr-defined]
        return finished


def without_python(call: Call) -> Call:
    """The same as one C call, if its parts allow. It keeps the parts that the call has now."""
    steps = list(instructions(call))
    return functools.partial(Loop(steps), 1, {}) if CAN_LOOP and all(one.is_native for one in steps) else call


@functools.cache
def _library() -> ctypes.CDLL:
    return native.load(Path(__file__).with_suffix(".c").read_text())
