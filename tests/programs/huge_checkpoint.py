"""A run whose checkpoints exceed 2 GiB. Usage: huge_checkpoint.py KIND ANSWER.npy [FOLDER CHECKPOINT_SECONDS]"""

import sys

import numpy as np
from mpi4py import MPI

import stochdg as sd

kind, answer, *stored = sys.argv[1:]
call = {"T": 0.1, "seed": 1} | ({"output": stored[0], "checkpoint_seconds": float(stored[1])} if stored else {})
burgers, box = sd.paper.burgers_2d(), sd.PeriodicBox(256, 2)
if kind == "path":
    # The snapshots are one dataset of that size, on a split mesh.
    result = sd.solve(burgers, box, steps=11_000, save_at=np.linspace(0, 0.1, 1101), **call)
else:
    # The paths under way are most of it: with retries, they hold their snapshots back.
    result = sd.ensemble(burgers, box, steps=4000, paths=8, retries=1, save_at=np.linspace(0, 0.005, 140), **call)
points = np.random.default_rng(0).uniform(0, 6, (50, 2))
values = [snapshot.at(points, quantity) for snapshot in result.snapshots for quantity in snapshot._QUANTITIES[:2]]
if MPI.COMM_WORLD.rank == 0:
    np.save(answer, values)
