"""Multigrid's iterations for k = h^2 and 100 h^2, on coarse and fine triangles, with two coarse levels on the fine."""

import sys

from support import ROOT

import stochdg as sd

sd.Box(1)
from stochdg._engines.batched.solvers import choice  # noqa: E402

sys.path.append(str(ROOT / "benchmarks"))
import split  # noqa: E402

choice._MOST_FACTORISED[2] = 3000
sd.print_once(*split.iterations("triangles", 8), *split.iterations("triangles", 64))
