import numpy as np
import pytest
from support import finish, run, start

from stochdg._base import native

SOURCE = "int twice(long n, double *x) { for (long i = 0; i < n; i++) x[i] *= 2; return n; }"
PROGRAM = f"""
import numpy as np
from stochdg._base import native
x = np.arange(3.0)
native.bind(native.load({SOURCE!r}), "twice", 3, x)()
print(x)
"""


def doubled(cache):
    return start("-c", PROGRAM, STOCHDG_CACHE_DIR=str(cache))


def test_processes_that_share_a_cold_cache_all_get_the_kernel(tmp_path):
    assert [finish(process) for process in [doubled(tmp_path) for _ in range(6)]] == ["[0. 2. 4.]\n"] * 6
    assert [file.suffix for file in tmp_path.iterdir()] == [".so"]


def test_a_cached_kernel_is_reused_and_a_truncated_one_is_rebuilt(tmp_path):
    finish(doubled(tmp_path))
    (library,) = tmp_path.iterdir()
    written = library.stat().st_mtime_ns
    finish(doubled(tmp_path))
    assert library.stat().st_mtime_ns == written
    library.write_bytes(library.read_bytes()[:5000])
    assert finish(doubled(tmp_path)) == "[0. 2. 4.]\n"


def test_an_unusable_cache_folder_does_not_stop_the_run(tmp_path):
    (tmp_path / "file").touch()
    assert finish(doubled(tmp_path / "file" / "cache")) == "[0. 2. 4.]\n"


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("STOCHDG_CC", "no-such-compiler")
    with pytest.raises(native.CompilerError, match=r"no-such-compiler.*STOCHDG_CC"):
        native.load("int unique_to_this_test;")


def test_vectors_start_on_a_cache_line():
    for size in range(1, 20):
        vector = native.aligned_zeros(size, 3)
        assert vector.ctypes.data % 64 == 0
        assert np.array_equal(vector, np.zeros((size, 3)))


def test_a_compiler_that_cannot_link_vector_math_gets_scalar_functions(tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text(
        '#!/bin/sh\ncase "$*" in *-lmvec*) echo "cannot find -lmvec" >&2; exit 1;; esac\nexec cc "$@"\n'
    )
    compiler.chmod(0o755)
    program = """
import math, stochdg as sd, ufl
stats = sd.ensemble(sd.Equation(1, source=lambda s: ufl.sin(s.u)), sd.Box(2), 1, 1, 1, paths=8, engine="batched")
assert abs(stats.at(1.0) - 1 - math.sin(1)) < 1e-14
"""
    run("-c", program, STOCHDG_CC=str(compiler), STOCHDG_CACHE_DIR=str(tmp_path))


def test_firedrake_keeps_the_code_of_each_processor_apart(tmp_path):
    program = """
import sys
import stochdg as sd
from stochdg._base import startup
startup._processor = lambda: sys.argv[1]
import firedrake as fd
assert abs(fd.assemble(fd.SpatialCoordinate(sd.Box(2, bounds=(0, 2)).mesh())[0] * fd.dx) - 2) < 1e-12
"""
    for processor in ("one", "another"):
        run("-c", program, processor, PYOP2_CACHE_DIR=str(tmp_path))
    first, second = ({file.name for file in (tmp_path / name).rglob("*.so")} for name in ("one", "another"))
    assert first == second != set()


def test_a_compiler_that_ends_without_reading_its_input_gives_an_error_and_no_signal():
    program = """
import pytest, firedrake
from stochdg._base import native
with pytest.raises(native.CompilerError, match="false failed"):
    native._run(["false"], " " * 2**20)
"""
    run("-c", program)
