"""What measuring the error adds to a convergence study."""

from timing import seconds_of
from ufl import exp, sin

import stochdg as sd
from stochdg import paper


def rows():
    yield from _burgers_rows()
    wave = sd.Equation(lambda s: sin(s.x[0]), 1.0, lambda s: s.u, noise=lambda s: s.grad_u[0])
    call = {"T": 0.5, "steps": 1600, "paths": 512, "seed": 1}
    alone = [min(seconds_of(sd.ensemble, wave, sd.PeriodicBox(n), **call) for _ in range(3)) for n in (40, 80)]
    for name, options, paths in [
        ("a formula with one sine", {"exact": lambda s: exp(-s.t / 2) * sin(s.x[0] + s.W - s.t)}, alone[1]),
        ("the next finer level", {"domains": [sd.PeriodicBox(40), sd.PeriodicBox(80)]}, sum(alone)),
    ]:
        options = {"domains": sd.PeriodicBox(80), "over": "max", **call, **options}
        ratio = min(seconds_of(sd.convergence, wave, **options) for _ in range(3)) / paths
        yield f"the same against {name}", f"{ratio:.2f}x the time of the paths", "4x", ratio <= 4, "a damped wave"


def _burgers_rows():
    arguments = paper.burgers_1d(), sd.PeriodicBox(80), 1, 0.5, 1600, 512
    alone = min(seconds_of(sd.ensemble, *arguments, seed=1) for _ in range(3))
    for name, options in [
        ("at T", {}),
        ("largest over 16 times", {"over": "max", "save_at": [0.5 * i / 16 for i in range(16)]}),
        ("largest over all steps", {"over": "max"}),
    ]:
        study = min(
            seconds_of(sd.convergence, *arguments, exact=paper.burgers_1d_exact(), seed=1, **options) for _ in range(2)
        )
        yield (
            f"study with the error {name}",
            f"{study / alone:.2f}x the time of the paths",
            "4x" if options == {"over": "max"} else "",
            study <= 4 * alone if options == {"over": "max"} else None,
            "1D Burgers, exact solution",
        )
