import math
import types

import firedrake as fd
import numpy as np
import pytest
import ufl
from ufl import dx, sin

from stochdg._base.purity import fingerprint

LEVEL = 1.0


def shifted(u):
    return sum(sin(u - LEVEL * m) for m in range(3)) + ufl.cos(math.pi)


def test_it_follows_every_number_that_a_function_reads(monkeypatch):
    def mark(closed=2, default=3):
        return fingerprint(lambda s, y=default: shifted(s.u) * closed * y * dx)

    marks = [mark(), mark(closed=2.5), mark(default=(3,)), mark(closed=np.float64(2 + 1e-15))]
    assert mark() == marks[0]
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert len({*marks, mark(), None}) == 6


@pytest.mark.parametrize("held", [[1], {0: 1}, np.ones(1), types.SimpleNamespace(), np, fd.Constant(1), next, (1, [1])])
def test_what_can_change_unseen_gives_none(held):
    assert fingerprint(lambda s: held) is None


def test_nor_has_a_function_that_imports_counts_or_recurses():
    calls = 0

    def imports(s):
        import random

        return random.random()

    def counts(s):
        nonlocal calls
        calls = 1 - calls

    def recurses(s):
        return recurses(s)

    assert [fingerprint(one) for one in (imports, counts, recurses, lambda s: np.random.default_rng(), print)] == [
        None
    ] * 5
