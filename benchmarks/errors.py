"""What measuring the error adds to a convergence study."""

from timing import seconds_of

import stochdg as sd
from stochdg import paper


def rows():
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
