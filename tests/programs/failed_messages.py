"""Two ranks whose vectors differ in width, so that one gets a message that is too long for it."""

import numpy as np
import pytest
from mpi4py import MPI

from stochdg._base.loops import Loop, instructions
from stochdg._base.parallel import private
from stochdg._base.routes import Route

WORLD = MPI.COMM_WORLD
route = Route(WORLD, np.array([1 - WORLD.rank]), np.array([0]), np.array([1]))
vector = np.ones((1, 2, 4 + 4 * WORLD.rank))
exchange = route.bind(vector, vector)
for call in (exchange, lambda: Loop(list(instructions(exchange)))(1, {})):
    if WORLD.rank == 0:
        # So that the message has failed before it is awaited.
        private(WORLD).Probe(source=1)
        with pytest.raises(RuntimeError, match=r"MPI_Wait failed on rank 0: .*truncated"):
            call()
    else:
        call()
print("checked")
