"""What splitting a mesh over ranks gains. The equation is Burgers' at degree 1, with walls unless on a box."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from processes import in_new_processes, peak_megabytes

_FIRST_RELEASE = "3b1989f"


def _in_turns(*sides, rounds=3):
    """Each side is its ranks and its runs. They take turns, so that a busy moment of the machine falls on all."""
    found = [[in_new_processes(__file__, *runs, ranks=ranks) for ranks, runs in sides] for _ in range(rounds)]
    return [list(map(statistics.median, zip(*turns, strict=True))) for turns in zip(*found, strict=True)]


def _speed_rows(title, target, cases, rounds=3, **split):
    sides = [(1, [["step", *case, {}] for case in cases]), (2, [["step", *case, split] for case in cases])]
    if "ranks_per_path" in split:
        sides[0] = 2, sides[0][1]
    for case, one, two in zip(cases, *_in_turns(*sides, rounds=rounds), strict=True):
        detail = f"{1e3 * one:.3g} ms and {1e3 * two:.3g} ms for a path and step"
        yield f"{title}: {case[0]}", f"{one / two:.2f}x", f"{target}x", one / two >= target, detail


def speed_rows():
    small = [("box", 50, 4000, None), ("triangles", 41, 1000, None), ("tetrahedra", 7, 300, None)]
    yield from _speed_rows("one path of 10,000 dofs, two ranks against one", 0.8, small)
    for title, at_once in [("a step to a call", 1), ("100 steps to a call", 100)]:
        cases = [("box", 16, at_once), ("box", 50, at_once), ("triangles", 41, at_once), ("tetrahedra", 7, at_once)]
        for (kind, cells, _), one, two in zip(
            cases, *_in_turns(*((ranks, [["stepper", *case] for case in cases]) for ranks in (1, 2))), strict=True
        ):
            name = f"a lone Stepper, {title}, two ranks against one: {kind}, N = {cells}"
            yield name, f"{one / two:.2f}x", "1x", one / two >= 1, f"{1e6 * one:.0f} µs and {1e6 * two:.0f} µs a step"
    large = [("box", 500, 100, None), ("triangles", 409, 40, None), ("tetrahedra", 35, 5, None)]
    yield from _speed_rows("one path of a million dofs, two ranks against one", 1.5, large)
    alone, beside = (
        one[0] for one in _in_turns(*((ranks, [["step", *large[0], {"comm": "self"}]]) for ranks in (1, 2)))
    )
    yield "the most that two ranks can gain here: a whole box on each", f"{2 * alone / beside:.2f}x", "", None, ""
    middle = [("box", 250, 50, 16), ("triangles", 204, 10, 32), ("tetrahedra", 22, 3, 8)]
    yield from _speed_rows("250,000 dofs, ranks_per_path=2 against whole paths", 0.75, middle, ranks_per_path=2)


def message_rows():
    few, many = in_new_processes(__file__, ["exchange", 1], ["exchange", 2**18], ranks=2)
    yield "an exchange between two ranks", f"{1e6 * few:.2g} µs", "", None, f"and {1e9 * many / 2**18:.2g} ns a number"


def iteration_rows():
    for kind, sizes in [("triangles", (40, 320)), ("tetrahedra", (6, 24))]:
        runs = [["iterations", kind, cells] for cells in sizes]
        counts = [pair for ranks in (1, 2, 4, 8) for pair in in_new_processes(__file__, *runs, ranks=ranks)]
        for step, some in zip(("h^2", "100 h^2"), zip(*counts, strict=True), strict=True):
            spread, detail = (
                max(some) / min(some),
                f"{some[::2]} on 1, 2, 4 and 8 ranks; {some[1::2]} on 64 times the cells",
            )
            yield (
                f"spread of multigrid's iterations: {kind}, k = {step}",
                f"{spread:.2f}x",
                "1.5x",
                spread <= 1.5,
                detail,
            )


def size_rows():
    """The first run of each process compiles the kernels."""
    runs = [["set_up", 20], ["set_up", 1000]]
    one, four = (in_new_processes(__file__, *runs, ranks=ranks)[1] for ranks in (1, 4))
    share, detail = four["megabytes"] / one["megabytes"], f"{four['megabytes']:.0f} MB and {one['megabytes']:.0f} MB"
    yield "4 million dofs, a rank's peak memory on 4 ranks against one", f"{share:.2f}x", "0.4x", share <= 0.4, detail
    archive = subprocess.run(["git", "archive", _FIRST_RELEASE], cwd=Path(__file__).parent.parent, capture_output=True)
    title = f"4 million dofs, speed of the set-up against commit {_FIRST_RELEASE}"
    if archive.returncode:
        yield title, "not measured", "3x", None, "this checkout lacks that commit"
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        old = in_new_processes(__file__, *runs, PYTHONPATH=folder)[1]
    assert old["package"] != one["package"]
    ratio = old["seconds"] / one["seconds"]
    yield title, f"{ratio:.2f}x", "3x", ratio >= 3, f"{old['seconds']:.0f} s and {one['seconds']:.0f} s"


def burgers_on(kind, cells):
    """The equation and its domain."""
    from ufl import sin

    import stochdg as sd

    dim, is_box = 3 if kind == "tetrahedra" else 2, kind == "box"
    equation = sd.Equation(
        lambda s: sin(sum(s.x)), dim / 2, lambda s: [s.u**2 / 2] * dim, noise=lambda s: sum(s.grad_u)
    )
    if is_box:
        return equation, sd.PeriodicBox(cells, 2)
    walls = {"boundary": {"all": sd.Dirichlet(0.0)}, "noise": lambda s: s.u / 2}
    return equation.replace(**walls), sd.Box(cells, dim, simplex=True)


def step(kind, cells, steps, paths, layout):
    from timing import seconds_of

    # isort: split
    from mpi4py import MPI

    import stochdg as sd

    layout = {"comm": MPI.COMM_SELF} if "comm" in layout else layout
    call = {"T": steps * min(0.5 / steps, 0.1 / cells), "steps": steps, "seed": 1, **layout}
    run, call = (sd.ensemble, call | {"paths": paths}) if paths else (sd.solve, call)
    return seconds_of(run, *burgers_on(kind, cells), **call) / steps / (paths or 1)


def stepper(kind, cells, at_once):
    import stochdg as sd

    (path := sd.Stepper(*burgers_on(kind, cells), seed=1)).advance(1e-4, steps=100)
    started = time.perf_counter()
    for _ in range(1000 // at_once):
        path.advance(1e-4, steps=at_once)
    return (time.perf_counter() - started) / 1000


def exchange(count):
    """Each rank gets so many scattered rows of the other's."""
    import numpy as np
    from mpi4py import MPI

    from stochdg._base import loops
    from stochdg._base.routes import Route

    rows, vector, rounds = 2 * np.arange(count), np.zeros((1, 2 * count, 1)), 2**23 // (count + 2**10)
    route = Route(MPI.COMM_WORLD, np.full(count, 1 - MPI.COMM_WORLD.rank), rows, rows + 1)
    loop = loops.Loop(list(loops.instructions(route.bind(vector, vector))))
    loop(1, {})
    started = time.perf_counter()
    loop(rounds, {})
    return (time.perf_counter() - started) / rounds


def iterations(kind, cells):
    """Multigrid is made to take the small meshes too."""
    import stochdg as sd
    from stochdg._engines.batched.solvers import choice, multigrid

    equation, box = burgers_on(kind, cells)
    counts, solve = {}, multigrid._Krylov.__call__

    def counted(krylov, **keywords):
        assert solve(krylov, **keywords)
        counts.setdefault(stepper.step, krylov.iterations)
        return True

    with mock.patch.object(choice.SolverChoice, "_factorised", lambda *_, **__: None):
        stepper = sd.Stepper(equation.replace(diffusion=1.0, flux=None, noise=None), box)
        with mock.patch.object(multigrid._Krylov, "__call__", counted):
            for factor in (1, 100):
                stepper.advance(factor * (box.bounds[0][1] / cells) ** 2)
    return [counts[0], counts[1]]


def set_up(cells):
    """A whole run of one step, by the public names alone."""
    import stochdg as sd

    problem, solve, started = burgers_on("box", cells), sd.solve, time.perf_counter()
    solve(*problem, T=1e-4, steps=1, seed=1)
    from mpi4py import MPI

    megabytes = MPI.COMM_WORLD.allreduce(peak_megabytes(), op=MPI.MAX)
    return {"seconds": time.perf_counter() - started, "megabytes": megabytes, "package": sd.__file__}


if __name__ == "__main__":
    import stochdg

    for name, *arguments in json.loads(sys.argv[1]):
        stochdg.print_once(json.dumps(globals()[name](*arguments)))
