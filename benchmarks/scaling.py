"""How time and memory grow, and how long a run takes to start. The measurements run in new processes."""

import functools
import json
import statistics
import sys
import tempfile
import time

from processes import in_new_processes, peak_megabytes

# Each run is (dim, cells, steps, paths).
measured = functools.partial(in_new_processes, __file__)


def rank_rows():
    cases = {"1D Burgers, N = 160": (1, 160, 3200, 3072), "2D Burgers, N = 40": (2, 40, 200, 1024)}
    # One rank and two take turns, so that a busy moment of the machine falls on both.
    rounds = [[measured(*cases.values(), ranks=ranks) for ranks in (1, 2)] for _ in range(3)]
    for case, name in enumerate(cases):
        one, two = (statistics.median(pair[side][case]["whole"] for pair in rounds) for side in (0, 1))
        detail = f"{one:.1f} s and {two:.1f} s, with set-up"
        yield f"two ranks against one: {name}", f"{one / two:.2f}x", "1.8x", one / two >= 1.8, detail


def growth_rows():
    for name, small, large in [
        ("cells, 1D, N = 160 to 1,600", (1, 160, 1600, 384), (1, 1600, 1600, 384)),
        ("cells, 2D, N = 40 to 128", (2, 40, 200, 16), (2, 128, 200, 16)),
        ("cells, 2D, N = 128 to 400", (2, 128, 60, 8), (2, 400, 60, 8)),
        ("steps", (1, 160, 2000, 192), (1, 160, 20_000, 192)),
        ("paths", (1, 160, 200, 1920), (1, 160, 200, 19_200)),
    ]:
        runs = measured(*[small, large] * (1 if "400" in name else 3))
        pairs = list(zip(runs[::2], runs[1::2], strict=True))
        ratio = statistics.median(10 * (b["stepping"] / b["work"]) / (a["stepping"] / a["work"]) for a, b in pairs)
        first, second = (run["megabytes"] for run in pairs[0])
        is_met = ratio <= 13 and ("cells" in name or second < 1.03 * first)
        yield f"ten times the {name}", f"{ratio:.1f}x the time", "13x", is_met, f"{first:.0f} MB and {second:.0f} MB"


def size_rows():
    for dim, cells in [(2, 1000), (3, 50)]:
        (run,) = measured((dim, cells, 5, 1))
        detail = f"{run['whole'] - run['stepping']:.0f} s of set-up, {run['stepping'] / 5:.2f} s a step"
        yield (
            f"one path, {(2 * cells) ** dim:,} dofs in {dim}D",
            f"{run['megabytes'] / 1e3:.1f} GB",
            "8 GB",
            run["megabytes"] < 8000,
            detail,
        )


def start_rows():
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (measured((2, 40, 1, 8), STOCHDG_CACHE_DIR=cache)[0] for _ in range(2))
    detail = f"{cold['start']:.1f} s cold; importing Firedrake takes {warm['firedrake']:.1f} s"
    yield "warm start to the first step, 2D Burgers", f"{warm['start']:.1f} s", "3 s", warm["start"] <= 3, detail


def measure(dim, cells, steps, paths):
    began = time.perf_counter()
    from stochdg._base.startup import import_firedrake

    import_firedrake()
    imported = time.perf_counter()
    from timing import seconds_of
    from ufl import sin

    import stochdg as sd

    burgers = sd.Equation(lambda s: sin(sum(s.x)), dim / 2, lambda s: [s.u**2 / 2] * dim, noise=lambda s: sum(s.grad_u))
    started = time.perf_counter()
    end = min(steps * (1e-4 if dim == 1 else 1e-3), 0.5)
    stepping = seconds_of(sd.ensemble, burgers, sd.PeriodicBox(cells, dim), 1, end, steps, paths, seed=1)
    ended = time.perf_counter()
    times = {"firedrake": imported - began, "start": ended - imported, "whole": ended - started, "stepping": stepping}
    sd.print_once(json.dumps(times | {"megabytes": peak_megabytes(), "work": cells**dim * steps * paths}))


if __name__ == "__main__":
    for run in json.loads(sys.argv[1]):
        measure(*run)
