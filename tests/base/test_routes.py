"""Messages that go between ranks as plain C calls."""

import platform

import numpy as np
import pytest
from mpi4py import MPI
from support import PROGRAMS, run

from stochdg._base import native, routes
from stochdg._base.loops import Loop, instructions

WITHOUT_AVX = pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag is for x86")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "ranks"),
    [("STOCHDG_LANES=1", 2), pytest.param("STOCHDG_CFLAGS=-mno-avx", 4, marks=[WITHOUT_AVX, pytest.mark.study])],
)
def test_ranks_with_registers_of_different_widths_give_the_answers_of_one_rank(setting, ranks):
    assert run(PROGRAMS / "register_widths.py", setting, ranks=ranks).count("agreed") == ranks


def test_a_message_that_is_cut_short_raises_in_python_and_in_a_loop():
    assert run(PROGRAMS / "failed_messages.py", ranks=2).count("checked") == 2


def test_a_loop_ends_at_a_call_that_mpi_refuses():
    one, count = np.ones((1, 1, 1)), np.zeros((1, 1, 1))
    counting = routes.moving(one, None, count, None, adds=True)
    arguments = int(MPI.IN_PLACE), one, -1, MPI.DOUBLE.handle, MPI.SUM.handle, MPI.COMM_SELF.handle
    loop = Loop(
        list(instructions(native.InTurn(counting, native.bind(routes._mpi(), "MPI_Allreduce", *arguments), counting)))
    )
    with pytest.raises(RuntimeError, match=r"MPI_Allreduce failed on rank 0: .*count"):
        loop(5, {})
    assert count.item() == 1
