import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import PROGRAMS, run

from stochdg._base.alltoall import levels


@given(st.lists(st.integers(-5, 5), min_size=1))
def test_levels_number_the_distinct_values_in_their_order(listed):
    distinct, places = np.unique(listed, return_inverse=True)
    blurred = np.array(listed) + 1e-3 * np.sin(np.arange(len(listed)))
    numbers, count = levels(MPI.COMM_SELF, blurred, 0.01)
    assert (numbers.tolist(), count) == (places.tolist(), len(distinct))


def test_levels_do_not_depend_on_how_the_ranks_share_the_values():
    assert run(PROGRAMS / "levels.py", ranks=3).count("agreed") == 3
