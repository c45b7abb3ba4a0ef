"""Values with many ties, in uneven shares of which some are empty."""

import numpy as np
from mpi4py import MPI

from stochdg._base.alltoall import levels

world, random = MPI.COMM_WORLD, np.random.default_rng(0)
for count, kinds in [(1, 1), (5, 2), (40, 3), (1000, 7), (1000, 900)] * 4:
    values = random.integers(kinds, size=count)
    own = random.choice(world.size, count, p=random.dirichlet([0.3] * world.size)) == world.rank
    distinct, places = np.unique(values, return_inverse=True)
    numbers, total = levels(world, (values + random.uniform(0, 1e-3, count))[own], 0.01)
    assert (numbers.tolist(), total) == (places[own].tolist(), len(distinct))
    ranks = np.concatenate(world.allgather(levels(world, values[own], -1)[0]))
    assert (np.concatenate(world.allgather(values[own]))[ranks.argsort()] == np.sort(values)).all()
    assert sorted(ranks) == list(range(count))
print("agreed")
