"""A run that takes a second or two. Usage: resumable.py KIND FOLDER CHECKPOINT_SECONDS [endless]"""

import sys
import time

import numpy as np
from support import ENERGY

import stochdg as sd
from stochdg import paper
from stochdg._run.scheduling.worker import Worker

kind, folder, seconds, *endless = sys.argv[1:]
if endless:
    # A run that is to be killed idles before its last steps, so that it cannot finish first on a fast machine.
    work = Worker.work

    def slice_of_work(member, deadline):
        for _ in range(100):
            if member.work_left() < 0.02:
                return time.sleep(0.01)
            work(member, deadline=0)

    Worker.work = slice_of_work

equation = paper.burgers_1d(1, 0.5).replace(source=lambda s: s.W_integral * s.u / 10)
shared = {
    "degree": 1,
    "T": 0.5,
    "seed": 1,
    "output": folder,
    "checkpoint_seconds": float(seconds),
    "observables": ENERGY,
}
if kind == "solve":
    sd.solve(equation, sd.PeriodicBox(400), steps=25_000, save_at=np.linspace(0, 0.5, 40), **shared)
elif kind == "stopping":
    asked = {"samples": {"u": lambda s: s.u}, "fields": {"W": lambda s: s.W}, "stop_when": lambda s: s.W > 0.4}
    sd.ensemble(
        equation, sd.PeriodicBox(400), steps=1500, paths=150, save_at=np.linspace(0, 0.5, 40), **asked, **shared
    )
elif kind == "ensemble":
    sd.ensemble(equation, sd.PeriodicBox(400), steps=1500, paths=150, save_at=np.linspace(0, 0.5, 40), **shared)
else:
    sd.convergence(
        equation,
        sd.PeriodicBox(100),
        steps=[200, 400, 800],
        levels=3,
        paths=100,
        norm=["l2", "gradient"],
        over="max",
        **shared,
    )
