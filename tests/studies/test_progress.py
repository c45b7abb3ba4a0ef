import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same

from stochdg._studies.progress import Moments


@given(st.lists(st.integers(0, 9), min_size=1, max_size=8), st.sampled_from([0, 1e8]))
def test_streamed_moments_equal_those_of_all_paths_at_once(sizes, offset):
    batches = [offset + np.random.default_rng(index).normal(size=(4, size)) for index, size in enumerate([2, *sizes])]
    moments = Moments.empty(1, 4)
    for batch in batches:
        moments.add(0, batch)
    assert_same(moments.mean[0], np.hstack(batches).mean(axis=1), 1e-14)
    assert_same(moments.variance[0], (np.hstack(batches) - offset).var(axis=1, ddof=1), 1e-7)
