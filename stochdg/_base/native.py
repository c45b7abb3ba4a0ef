"""Compile C for this processor, through a disk cache that any number of processes may share."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .errors import Failed

# Work that has been set up. If it returns a dictionary, that says which paths have failed.
Call = Callable[[], object]


class CompilerError(RuntimeError):
    """The C compiler is missing, or rejected a kernel."""


def cache_directory() -> Path:
    if chosen := os.environ.get("STOCHDG_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stochdg" / "kernels"


def compiler() -> list[str]:
    # No -ffast-math: a path that blows up must show it as NaN or infinity.
    target = {"x86_64": "-march=native -mprefer-vector-width=512", "aarch64": "-mcpu=native"}
    return shlex.split(
        f"{os.environ.get('STOCHDG_CC', 'cc')} -O3 -fPIC -fno-math-errno -fno-trapping-math "
        f"-fopenmp-simd {target.get(platform.machine(), '')} {os.environ.get('STOCHDG_CFLAGS', '')}"
    )


def _run(command: list[str], source: str) -> str:
    try:
        # Not a pipe: if the compiler ends without reading it, PETSc's handler of SIGPIPE aborts the job.
        with open(os.memfd_create("source"), "w+") as file:
            file.write(source)
            file.seek(0)
            done = subprocess.run(command, stdin=file, capture_output=True, text=True, check=False)
    except OSError as error:
        raise CompilerError(f"cannot run the C compiler ({error}). Install gcc, or set STOCHDG_CC.") from None
    if done.returncode:
        raise CompilerError(f"{shlex.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout


@functools.cache
def _predefined_macros() -> str:
    """These name the compiler's version and the processor's instruction sets."""
    return "\n".join(sorted(_run([*compiler(), "-dM", "-E", "-x", "c", "-"], "").splitlines()))


def simd() -> tuple[str, int]:
    """The widest instruction set that the compiler targets, and the doubles in one of its registers."""
    for macro, name, lanes in [
        ("__AVX512F__", "AVX-512", 8),
        ("__AVX2__", "AVX2", 4),
        ("__SSE2__", "SSE2", 2),
        ("__ARM_NEON", "NEON", 2),
    ]:
        if f"#define {macro} " in _predefined_macros():
            return name, lanes
    return "none", 1


@functools.cache
def load(source: str, flags: tuple[str, ...] = ()) -> ctypes.CDLL:
    """The shared library for `source`.

    Processes never wait for each other: each compiles under a name of its own and renames the
    result into place, so a late or killed rank cannot block or corrupt the others.
    """
    identity = "\0".join([source, *flags, *compiler(), _predefined_macros(), *platform.libc_ver()])
    directory = cache_directory()
    library = directory / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"
    try:
        if _is_whole(library):
            return ctypes.CDLL(str(library))
        directory.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=directory)
    except OSError:
        # A read-only home folder, as on some compute nodes, costs a compilation but not the run.
        scratch = tempfile.TemporaryDirectory()
        library = Path(scratch.name) / library.name
    with scratch:
        built = Path(scratch.name) / "built.so"
        _run([*compiler(), "-shared", "-x", "c", "-", "-o", str(built), *flags, "-lm"], source)
        code = built.read_bytes()
        built.write_bytes(code + hashlib.sha256(code).digest())
        built.replace(library)
        return ctypes.CDLL(str(library))


def _is_whole(library: Path) -> bool:
    """Loading a truncated library kills the process, so each ends with its own checksum."""
    content = library.read_bytes() if library.exists() else b""
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


def bind(library: ctypes.CDLL, name: str, *arguments: np.ndarray | int | float) -> Callable[[], int]:
    """A call with fixed arguments: arrays as pointers, int as long and float as double."""
    return functools.partial(getattr(library, name), *map(_converted, arguments))


class _Address(ctypes.c_void_p):
    # Kept alive for as long as the call exists.
    array: np.ndarray


def _converted(value: np.ndarray | int | float) -> ctypes.c_void_p | ctypes.c_double | ctypes.c_long:
    if not isinstance(value, np.ndarray):
        return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_long(value)
    address = _Address(value.ctypes.data)
    address.array = value
    return address


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, as vector loads require."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


class InTurn:
    """Several calls as one. A path keeps the first reason for which it has failed."""

    def __init__(self, *calls: Call) -> None:
        self.calls = calls

    def __call__(self) -> Failed:
        failed: dict[int, str] = {}
        for call in self.calls:
            if type(found := call()) is dict and found:
                failed = found | failed
        return failed
