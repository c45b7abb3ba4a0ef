"""The values that a forward sweep keeps for the backward one."""

from __future__ import annotations

import ctypes
import functools
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from .._base import native
from .._base.native import Call
from .._compiler.block import Block
from .._program.ops import Native, Op
from .._program.variables import Var

_DATA, _FRAME, _COUNT, _CAPACITY = range(4)


class Tape:
    """A stack with a frame for each step. A frame has a place for each key, once the ops that use it are bound."""

    def __init__(self) -> None:
        self._header = np.zeros(4, dtype=np.int64)
        self._places: dict[Hashable, tuple[int, tuple[int, ...]]] = {}
        self.release = native.bind(_library(), "release", self._header)
        weakref.finalize(self, self.release)
        self.open = Native("opening a frame", lambda _: native.bind(_library(), "open_frame", self._header))
        # Its call returns whether a frame is left.
        self.close = Native("closing a frame", lambda _: native.bind(_library(), "close_frame", self._header))

    @property
    def frame_bytes(self) -> int:
        return int(self._header[_FRAME])

    @property
    def count(self) -> int:
        """Of the open frames. Those that have been closed keep their values, until they are opened again."""
        return int(self._header[_COUNT])

    @count.setter
    def count(self, count: int) -> None:
        assert count <= self._header[_CAPACITY]
        self._header[_COUNT] = count

    def save(self, key: Hashable, variable: Var) -> Op:
        return Native("saving a value", functools.partial(self._bind, "save", key), inputs=[variable])

    def restore(self, key: Hashable, variable: Var) -> Op:
        return Native("restoring a value", functools.partial(self._bind, "restore", key), outputs=[variable])

    def _bind(self, function: str, key: Hashable, block: Block, vector: np.ndarray) -> Call:
        if key not in self._places:
            assert not self._header[_CAPACITY]
            self._places[key] = self.frame_bytes, vector.shape
            self._header[_FRAME] += -(-vector.nbytes // 64) * 64
        return native.bind(_library(), function, self._header, self._places[key][0], vector.nbytes, vector)

    def saved(self, key: Hashable) -> np.ndarray:
        """A view of this key's vector in all open frames."""
        offset, shape = self._places[key]
        memory = (ctypes.c_double * (self.count * self.frame_bytes // 8)).from_address(int(self._header[_DATA]))
        frames = np.ctypeslib.as_array(memory).reshape(self.count, -1)
        return frames[:, offset // 8 : offset // 8 + int(np.prod(shape))].reshape(self.count, *shape)


def _require_room(code: int, *_: Any) -> int:
    if code:
        raise MemoryError("there is no room for the states of the backward sweep. Give the Model a lower memory_gb.")
    return code


@functools.cache
def _library() -> ctypes.CDLL:
    library = native.load(Path(__file__).with_suffix(".c").read_text())
    library.open_frame.errcheck = _require_room  # type: ignore[assignment]
    return library
