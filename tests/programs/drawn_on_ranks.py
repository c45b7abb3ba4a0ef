"""Drawn problems give one answer on one rank and on all. Usage: drawn_on_ranks.py SEED..."""

import sys

import numpy as np
from drawn import Case
from mpi4py import MPI

for seed in map(int, sys.argv[1:]):
    case = Case.drawn(seed)
    alone, split = case.solved()[0], case.solved(comm=MPI.COMM_WORLD)[0]
    np.testing.assert_allclose(split, alone, rtol=0, atol=1e-8, err_msg=f"seed {seed}: {case}")
