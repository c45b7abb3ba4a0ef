"""Each process, field and estimator, with so many ranks to a path. With a folder, runs are stopped and resumed."""

import json
import signal
import sys
import warnings

import numpy as np
import pytest
from scipy import stats
from ufl import dx, exp, sin

import stochdg as sd
from stochdg._run.scheduling import worker

warnings.simplefilter("ignore")
layout, folder = {"ranks_per_path": int(sys.argv[1]), "seed": 1}, sys.argv[2]
box, white, found = sd.Box(4, 2, (0, 1), simplex=True), sd.WhiteNoise(), {}
wells = [[0.1, 0.2], [0.9, 0.8]], [1, -1]
layered = sd.RandomField(sd.MaternWiener((0.8, 0.4)), per_path=True, given=wells)
rough = sd.RandomField(sd.MaternWiener(0.3, 0.5, tolerance=0.03), per_path=True, given=wells)
noise = [
    sd.Noise(lambda s: s.u / 4, sd.Jumps(9, stats.norm())),
    sd.Noise(0.3, sd.OrnsteinUhlenbeck(0.2, white)),
    sd.Noise(0.3, sd.Fractional(0.3, white), on="left"),
    sd.Noise(0.3, white, on="top"),
    1.0,
]
equation = sd.Equation(rough, 0.1, source=lambda s: exp(layered(s)), noise=noise)
asked = {"observables": {"moment": lambda s: s.u**2 * sin(s.x[0] + 2 * s.x[1]) * dx}, **layout}


def one_step(self, level, target):
    level.advance(level.simulation.step + 1)
    if level.simulation.step == 3:
        signal.raise_signal(signal.SIGINT)


for sampling in ("sobol", "antithetic"):
    call = {"sampling": sampling, **asked}
    if folder != "none":
        call |= {"output": f"{folder}/{sampling}", "checkpoint_seconds": 0}
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(worker.Worker, "_approach", one_step)
            sd.ensemble(equation, box, 1, 0.5, 6, 37, **call)
    result = sd.ensemble(equation, box, 1, 0.5, 6, 37, **call)
    found[sampling] = [*np.ravel(result.estimate("moment")), *result.at([[0.3, 0.6]], "standard_error")]
study = sd.convergence(equation.replace(initial=0.0), box, 1, 0.5, [2, 3], 3, levels=2, norm=["l1", "h-1"], **asked)
found["study"] = [study.errors("l1").sum(), study.errors("h-1").sum(), *study.weak("moment").value]
heat, call = sd.Equation(0.0, 0.1, noise=noise[3:]), {"rms_error": 1, "T": 0.5, "steps": 1, "first_paths": 32}
levels = sd.multilevel(heat, sd.Box(2, 2, (0, 1)), fields={"v": lambda s: s.u}, sampling="sobol", **call, **asked)
found["multilevel"] = [levels["moment"].standard_error, *levels["v"].at([[0.3, 0.6]], "standard_error")]
sd.print_once(json.dumps(found))
