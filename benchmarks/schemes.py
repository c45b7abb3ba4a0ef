"""IMEX-Euler as a user writes it, against the built-in scheme."""

import statistics
import time

import numpy as np
from features import LINE, SQUARE, burgers
from timing import dof_cost

import stochdg as sd

EULER = sd.Scheme(lambda step: step.solve(step.u + step.k * step.explicit(step.u) + step.noise(step.u)))


def _whole_run(box, scheme, steps):
    started = time.perf_counter()
    result = sd.ensemble(burgers(box.dim), box, T=2e-4 * steps, steps=steps, paths=64, seed=1, scheme=scheme)
    return time.perf_counter() - started, result.mean.dat.data_ro


def rows():
    for box, steps in [(LINE, 10_000), (SQUARE, 300)]:
        equation = burgers(box.dim)
        ratio = statistics.median(dof_cost(equation, box, scheme=EULER) / dof_cost(equation, box) for _ in range(5))
        yield f"{box.dim}D: a user's Euler step", f"{ratio:.2f}x", "1.1x", ratio <= 1.1, "against the built-in one"
        turns = [(_whole_run(box, EULER, steps), _whole_run(box, "imex-euler", steps)) for _ in range(7)]
        assert all(np.array_equal(own[1], built_in[1]) for own, built_in in turns)
        ratio = statistics.median(own[0] / built_in[0] for own, built_in in turns)
        detail = f"{turns[-1][1][0]:.1f} s, with the same mean to the last bit"
        yield f"{box.dim}D: its whole run, with set-up", f"{ratio:.2f}x", "1.1x", ratio <= 1.1, detail
