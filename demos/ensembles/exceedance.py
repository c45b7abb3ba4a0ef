"""Where a pollutant is likely to exceed its limit, in ground whose permeability is lognormal.

du = div(exp(Z) grad u) dt, with u = 1 in one pond and u = 0 in the other. Each path draws its own Matern field Z.
"""

import sys
from pathlib import Path

import numpy as np
from ufl import exp

import stochdg as sd

is_small = "--small" in sys.argv
ground = sd.MeshFile(Path(__file__).parents[1] / "meshes" / "ponds.msh").refined(0 if is_small else 1)
Z = sd.RandomField(sd.MaternWiener(length=0.3, smoothness=2.5), per_path=True)
seepage = sd.Equation(0.0, lambda s: exp(Z(s)), boundary={"polluted": sd.Dirichlet(1.0), "clean": sd.Dirichlet(0.0)})
times = np.append(np.linspace(0, 1, 11), [101, 201, 301])
fields = {"P(u > 1/2)": lambda s: s.u > 0.5}
result = sd.ensemble(
    seepage, ground, times=times, paths=100 if is_small else 1000, seed=1, save_at=[0.3], fields=fields
)

early, steady = (snapshot["P(u > 1/2)"] for snapshot in result.snapshots)
result["P(u > 1/2)"].snapshots.plot("results/exceedance.png", vmin=0, vmax=1, cmap="magma_r")

# In the steady state, a mirror takes u to 1 - u and leaves the law of Z alone. So midway, the probability is 1/2.
midway = [(0, y) for y in (-0.4, 0, 0.4)]
sd.print_once("midway, the probability rises from", early.at(midway).round(3), "to", steady.at(midway).round(3))
assert (abs(steady.at(midway) - 0.5) < 4.5 * steady.at(midway, "standard_error")).all()
