"""How time and memory grow, and how long a run takes to start. Each measurement has a process of its own."""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time


def measured(*arguments, ranks=1, **variables):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("OMPI_", "PMIX_"))}
    environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1", **variables}
    launcher = ["mpiexec", "--use-hwthread-cpus", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, *map(str, arguments)]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def median_of_three(key, *settings, **keywords):
    """The settings take turns."""
    rounds = [[measured(*arguments, **options, **keywords)[key] for arguments, options in settings] for _ in range(3)]
    return list(map(statistics.median, zip(*rounds, strict=True)))


def rank_rows():
    for name, arguments in [("1D Burgers, N = 160", (1, 160, 3200, 3072)), ("2D Burgers, N = 40", (2, 40, 200, 1024))]:
        one, two = median_of_three("whole", (arguments, {}), (arguments, {"ranks": 2}))
        yield (
            f"two ranks against one: {name}",
            f"{one / two:.2f}x",
            "1.8x",
            one / two >= 1.8,
            f"{one:.1f} s and {two:.1f} s, with set-up",
        )


def growth_rows():
    for name, small, large in [
        ("cells, 1D, N = 160 to 1,600", (1, 160, 1600, 384), (1, 1600, 1600, 384)),
        ("cells, 2D, N = 40 to 128", (2, 40, 200, 64), (2, 128, 200, 64)),
        ("steps", (1, 160, 2000, 384), (1, 160, 20_000, 384)),
        ("paths", (1, 160, 200, 3840), (1, 160, 200, 38_400)),
    ]:
        runs = [[measured(*arguments) for arguments in (small, large)] for _ in range(3)]
        ratio = statistics.median(b["stepping"] / a["stepping"] * 10 * a["work"] / b["work"] for a, b in runs)
        first, second = (run["megabytes"] for run in runs[0])
        is_flat = "cells" in name or second < 1.03 * first
        yield (
            f"ten times the {name}",
            f"{ratio:.1f}x the time",
            "13x",
            ratio <= 13 and is_flat,
            f"{first:.0f} MB and {second:.0f} MB",
        )


def size_rows():
    for dim, cells in [(2, 1000), (3, 50)]:
        run = measured(dim, cells, 5, 1)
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
        cold, warm = (measured(2, 40, 1, 8, STOCHDG_CACHE_DIR=cache) for _ in range(2))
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
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    times = {"firedrake": imported - began, "start": ended - imported, "whole": ended - started, "stepping": stepping}
    sd.print_once(json.dumps(times | {"megabytes": megabytes, "work": cells**dim * steps * paths}))


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:]))
