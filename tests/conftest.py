import hypothesis
import matplotlib

from stochdg._base.startup import import_firedrake

import_firedrake()
matplotlib.use("Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")
