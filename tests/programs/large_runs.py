"""What only large runs meet, on small ones. Usage: large_runs.py FOLDER RANKS_PER_PATH STAGE

Files are written and read by all ranks, and results stay split. The stage "stop" leaves checkpoints, which "resume"
finishes. With "blind", only the first rank can open the files.
"""

import contextlib
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from support import assert_same, canonical, mesh_file, nodal
from ufl import dx, sin

import stochdg as sd
from stochdg._api import request
from stochdg._output import checksums, folder, transfer
from stochdg._run.scheduling import scheduler

FOLDER, RANKS, STAGE = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
WORLD = MPI.COMM_WORLD
SYSTEM = sd.System(
    {
        "q": sd.Equation(lambda s: [sin(6 * s.x[0]), s.x[1]], 0.05, noise=lambda s: s.q),
        "p": sd.Constraint(1.0, source=lambda s: s.q[0] * s.q[1] - s.p),
    }
)
WILD = sd.Equation(lambda s: 1 + sin(s.x[0]) / 2, 0.1, source=lambda s: s.u - s.u**3, noise=6.0)
WORK = {"work": lambda s: s.p * s.q[0] * dx}
U = {"u": lambda s: s.u}
CALLS = {
    "system": (
        sd.ensemble,
        SYSTEM,
        mesh_file("square_tri"),
        {"steps": 6, "paths": 7, "save_at": [0.02, 0.05], "observables": WORK},
    ),
    "path": (sd.solve, SYSTEM, sd.PeriodicBox((13, 4), bounds=(0, 1)), {"steps": 6, "save_at": [0]}),
    "retries": (
        sd.ensemble,
        WILD,
        sd.Box(7),
        {"T": 2, "steps": 20, "paths": 12, "retries": 4, "save_at": [0.2], "samples": U},
    ),
    "study": (sd.convergence, SYSTEM, sd.Box(3, 2, (0, 1)), {"steps": [3, 6], "levels": 2, "paths": 5}),
}


class Stopped(Exception):
    pass


def stopping_after(count):
    write, written = folder.Folder.write, []

    def counted(self, record):
        write(self, record)
        written.append(record.progress.under_way)
        if sum(map(bool, written)) == count:
            raise Stopped

    return mock.patch.object(folder.Folder, "write", counted)


@contextlib.contextmanager
def noting_reads(path):
    with opened(path) as file:
        touched.add("read")
        yield file


def check(name, result, expected):
    if name == "study":
        return assert_same(result.errors(), expected.errors())
    dim, field = 1 if name == "retries" else 2, "u" if name == "retries" else "q"
    assert result._fields.space.is_split == (RANKS > 1)
    assert repr(result).splitlines()[:4] == repr(expected).splitlines()[:4]
    outside = np.full((1, dim), -1.0)
    for snapshot, other in zip(result[field].snapshots, expected[field].snapshots, strict=True):
        for quantity in snapshot._QUANTITIES:
            assert_same(snapshot.on_grid((11, 7)[:dim], quantity)[-1], other.on_grid((11, 7)[:dim], quantity)[-1])
            assert snapshot.at(outside, quantity).mask.all()
    last, quantity = (result if name == "retries" else result["p"]), result._QUANTITIES[0]
    assert_same(canonical(getattr(last, quantity)), nodal(expected if name == "retries" else expected["p"]))
    result.plot(FOLDER / f"{name}.png")
    result.snapshots.write_vtk(FOLDER / f"{name}.pvd")
    loaded = sd.load(FOLDER / name)
    assert_same(nodal(loaded), nodal(expected))
    for sampled in expected.samples:
        assert_same(loaded.samples[sampled], expected.samples[sampled])
    assert np.array_equal(loaded._fields.space.vertices, expected._fields.space.vertices)
    return None


warnings.simplefilter("ignore")
transfer._SMALL, checksums._WORDS_IN_MEMORY, request.has_room = 0, 40, lambda *_: False
scheduler._SAVING_SHARE = 1.0
opened, write_at, touched = transfer.opened, transfer._write_at, set()
transfer.opened = noting_reads
transfer._write_at = lambda *arguments: touched.add("written") or write_at(*arguments)
# By this name, each rank sees its own working directory.
HERE = Path("/proc/self/cwd")
os.chdir(FOLDER.parent if "blind" in STAGE and WORLD.rank else FOLDER)
for name, (function, equation, domain, keywords) in CALLS.items():
    call = {"T": 0.1, "seed": 1, **keywords}
    stored = {"output": HERE / name, "checkpoint_seconds": 0, "ranks_per_path": RANKS}
    touched.clear()
    if "stop" in STAGE:
        with stopping_after(2), pytest.raises(Stopped):
            function(equation, domain, **call, **stored)
        assert ("written" in touched) == ("blind" not in STAGE or WORLD.rank == 0) or name != "system"
    else:
        result = function(equation, domain, **call, **stored)
        assert ("read" in touched) == ("blind" not in STAGE or WORLD.rank == 0)
        check(name, result, function(equation, domain, **call, comm=MPI.COMM_SELF))
