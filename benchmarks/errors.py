"""What measuring the error adds to a convergence study."""

import statistics

from timing import seconds_of
from ufl import exp, sin

import stochdg as sd
from stochdg import paper

_CALL = {"T": 0.5, "steps": 1600, "paths": 512, "seed": 1}


def _row(title, equation, cells, detail, **options):
    boxes = [sd.PeriodicBox(count) for count in cells]

    def ratio():
        alone = sum(seconds_of(sd.ensemble, equation, box, **_CALL) for box in boxes)
        return seconds_of(sd.convergence, equation, boxes, **_CALL, **options) / alone

    found, has_target = statistics.median(ratio() for _ in range(5)), "over" in options and "save_at" not in options
    return title, f"{found:.2f}x the time of the paths", "4x" * has_target, found <= 4 if has_target else None, detail


def rows():
    burgers = paper.burgers_1d(), [80], "1D Burgers, exact solution"
    for name, options in [
        ("at T", {}),
        ("largest over 16 times", {"over": "max", "save_at": [0.5 * i / 16 for i in range(16)]}),
        ("largest over all steps", {"over": "max"}),
    ]:
        yield _row(f"study with the error {name}", *burgers, exact=paper.burgers_1d_exact(), **options)
    wave = sd.Equation(lambda s: sin(s.x[0]), 1.0, lambda s: s.u, noise=lambda s: s.grad_u[0])
    for name, cells, exact in [
        ("a formula with one sine", [80], lambda s: exp(-s.t / 2) * sin(s.x[0] + s.W - s.t)),
        ("the next finer level", [40, 80], None),
    ]:
        yield _row(f"the same against {name}", wave, cells, "a damped wave", exact=exact, over="max")
