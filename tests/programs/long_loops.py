"""Fails if memory grows over a long loop. Usage: long_loops.py CASE SHARE_OF_FULL_LENGTH"""

import gc
import re
import sys
from pathlib import Path

import numpy as np
import psutil
from mpi4py import MPI

import stochdg as sd
from stochdg import paper

case, share = sys.argv[1], float(sys.argv[2])
BURGERS, NONLINEAR = paper.burgers_1d(), paper.burgers_1d().replace(diffusion=lambda s: 1 + s.u**2)


def steps(count):
    sd.ensemble(BURGERS, sd.PeriodicBox(16), 1, 0.5, count, paths=64, seed=1)


def snapshots(count):
    path = sd.solve(
        paper.burgers_2d(), sd.PeriodicBox(8, 2), 1, 0.2, count, seed=1, save_at="all", output=f"run{count}"
    )
    path.snapshots.write_vtk("path.pvd")
    assert all(np.isfinite(snapshot.u.dat.data_ro).all() for snapshot in path.snapshots)


def samples(count):
    wanted = {"samples": {"u": lambda s: s.u}, "save_at": "all", "snapshots": False, "output": f"samples{count}"}
    assert sd.ensemble(BURGERS, sd.PeriodicBox(100), 1, 0.1, 50, paths=count, seed=1, **wanted).samples["u"][-1].any()


def solves(count):
    for seed in range(count):
        sd.solve(NONLINEAR if seed % 4 == 0 else BURGERS, sd.PeriodicBox(8), 1, 0.1, 2, seed=seed)


def meshes(count):
    for index in range(count):
        sd.solve(BURGERS, sd.PeriodicBox(8, bounds=(0, 6 + count + index / count)), 1, 0.1, 2, seed=1)


def reference(count):
    for seed in range(count):
        sd.solve(BURGERS, sd.PeriodicBox(8), 1, 0.1, 2, seed=seed, engine="reference")


def megabytes():
    gc.collect()
    if case == "samples":
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3
    return psutil.Process().memory_info().rss / 1e6


length = round(share * {"steps": 100_000, "snapshots": 500, "samples": 20_000, "reference": 200}.get(case, 1000))
globals()[case](max(length // 10, 40))
before = megabytes()
globals()[case](length)
growth = MPI.COMM_WORLD.allreduce(megabytes() - before, op=MPI.MAX)
sd.print_once(f"{length} {case} on {MPI.COMM_WORLD.size} rank(s): memory grew by {growth:.1f} MB from {before:.0f} MB")
assert growth < 0.1 * before * max(share, 0.3)
