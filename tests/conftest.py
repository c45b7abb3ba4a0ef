import gc
import os
from pathlib import Path

import hypothesis
import matplotlib
import pytest

from stochdg._base.startup import import_firedrake

# Making Firedrake's kernels takes far longer here than running them.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(100_000)

import_firedrake()
matplotlib.use("Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    listed = set(Path(__file__).with_name("slow.txt").read_text().splitlines())
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        if not listed.isdisjoint([name, name.partition("[")[0]]):
            item.add_marker(pytest.mark.slow)
