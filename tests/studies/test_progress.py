import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same

from stochdg._run.scheduling.progress import Moments


@given(st.lists(st.integers(0, 9), min_size=1, max_size=8), st.sampled_from([0, 1e8]))
def test_streamed_moments_equal_those_of_all_paths_at_once(sizes, offset):
    batches = [offset + np.random.default_rng(index).normal(size=(4, size)) for index, size in enumerate([2, *sizes])]
    moments = Moments.empty(1, 4)
    for batch in batches:
        moments.add(0, batch)
    assert_same(moments.mean[0], np.hstack(batches).mean(axis=1), 1e-14)
    assert_same(moments.variance[0], (np.hstack(batches) - offset).var(axis=1, ddof=1), 1e-7)


@given(st.integers(0, 2**32), st.integers(1, 9), st.lists(st.integers(0, 20), min_size=1, max_size=4))
def test_the_squares_between_the_nodes_are_those_of_the_values_there(seed, nodes, counts):
    random = np.random.default_rng(seed)
    to_fine, values = random.normal(size=(2 * nodes - 1, nodes)), random.normal(size=(3, nodes, sum(counts) + 2))
    moments = Moments.empty(2, 3 * nodes, to_fine)
    for batch in np.split(values.reshape(3 * nodes, -1), np.cumsum(counts), axis=1):
        moments.add(1, batch)
    assert_same(moments.fine_squares[1], (to_fine @ values).var(axis=2).ravel() * values.shape[2])
    assert not moments.fine_squares[0].any()
