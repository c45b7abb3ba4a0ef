import firedrake as fd
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import ROOT, assert_same

from stochdg._base.nearest import search_tree


@given(st.integers(0, 2**32), st.integers(1, 3), st.floats(0.5, 0.95))
def test_points_that_crowd_on_the_axes_after_firedrake_has_run(seed, dim, share):
    fd.assemble(1 * fd.dx(fd.UnitIntervalMesh(2)))
    random = np.random.default_rng(seed)
    points, asked = random.random((200, dim)) * (random.random((200, dim)) > share), random.random((20, dim))
    assert_same(search_tree(points).query(asked)[0], cdist(asked, points).min(axis=1))


def test_no_other_module_builds_a_tree():
    assert [path.name for path in (ROOT / "stochdg").rglob("*.py") if "KDTree(" in path.read_text()] == ["nearest.py"]
