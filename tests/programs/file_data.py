"""Runs on a file's curved cells, with its data "p" and "c". Usage: file_data.py MESH RESULT.npy"""

import sys

import numpy as np
from mpi4py import MPI
from support import nodal

import stochdg as sd

domain = sd.MeshFile(sys.argv[1], curved=True)
equation = sd.Equation(domain.data["p"], domain.data["c"], noise=lambda s: s.u * domain.data["p"](s))
call = {"domain": domain.refined(), "T": 0.02, "steps": 4, "seed": 1}
values = [nodal(sd.solve(equation, **call)), nodal(sd.ensemble(equation, paths=4, **call), "mean")]
if MPI.COMM_WORLD.rank == 0:
    np.save(sys.argv[2], values)
