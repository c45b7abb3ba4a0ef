import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stochdg._mesh import small


@given(st.integers(1, 3), st.integers(0, 2**32))
def test_inverses_and_determinants_are_lapacks(size, seed):
    matrices = np.random.default_rng(seed).uniform(-1, 1, (5, 2, size, size)) + 4 * np.eye(size)[::-1]
    np.testing.assert_allclose(small.determinant(matrices), np.linalg.det(matrices), rtol=1e-13)
    np.testing.assert_allclose(small.inverse(matrices), np.linalg.inv(matrices), rtol=0, atol=1e-14)
