"""How far a step is from the machine's arithmetic and memory limits, and what its parts cost."""

import timeit

from timing import stepping_seconds

import stochdg as sd
from stochdg import paper
from stochdg._base import native
from stochdg._compiler.block import Block
from stochdg._run.scheduling import scheduler

PEAKS = """
void arithmetic(long repeats, lanes *x) {
    lanes a[12], b = x[12], c = x[13];
    for (int i = 0; i < 12; i++) a[i] = x[i];
    for (long r = 0; r < repeats; r++)
        for (int i = 0; i < 12; i++) a[i] = a[i] * b + c;
    for (int i = 0; i < 12; i++) x[i] = a[i];
}
void stream(long rows, const lanes *x, lanes *y) { for (long i = 0; i < rows; i++) y[i] = 2 * x[i]; }
"""
# For 2D Burgers at r = 1 and N = 40, for each dof: counted from the kernels, with a multiply-add as two.
FLOPS = {"gradient": 16, "cell terms": 15, "facet terms": 28, "FFT solve": 75, "blow-up check": 2}
# Each vector counts once for each pass that reads it and once for each that writes it.
BYTES = 8 * (3 + 4 + 3 + 6 + 1)


def best(call, number=20):
    return min(timeit.repeat(call, number=number, repeat=7)) / number


def last_simulation(*arguments, **keywords):
    tasks = []
    with stepping_seconds():
        run = scheduler.run
        scheduler.run = lambda task, *rest, **options: tasks.append(task) or run(task, *rest, **options)
        sd.ensemble(*arguments, **keywords)
    return tasks[0].levels[0].simulation


def rows():
    simulation = last_simulation(paper.burgers_2d(), sd.PeriodicBox(40, 2), 1, 0.002, 2, 8, seed=1)
    ops, values = simulation.steps[False, 0].ops, simulation.problem.dofs * simulation.engine.width
    by_kind = {type(op).__name__: call for op, call in zip(ops.ops, ops.calls, strict=True)}
    calls = [by_kind["Project"], *by_kind["Assemble"].calls, *by_kind["SubsystemSolve"].call.calls, simulation._blow_up]
    parts = {name: best(call) / values for name, call in zip(FLOPS, calls, strict=True)}
    step = sum(parts.values())
    yield (
        "parts of a 2D step, ns a dof",
        f"{step * 1e9:.1f}",
        "",
        None,
        ", ".join(f"{name} {t * 1e9:.2f}" for name, t in parts.items()),
    )

    block = Block(1, native.simd()[1])
    library = native.load(block.header + PEAKS)
    peak = 24 * block.lanes * 10**5 / best(native.bind(library, "arithmetic", 10**5, block.zeros(14)))
    reached = sum(FLOPS.values()) / step
    yield (
        "share of the arithmetic peak",
        f"{reached / peak:.0%}",
        "",
        None,
        f"{reached / 1e9:.0f} of {peak / 1e9:.0f} Gflop/s",
    )

    def bandwidth(size):
        x, y = (block.zeros(size // (16 * block.lanes)) for _ in range(2))
        x += 1
        return size / best(native.bind(library, "stream", x.shape[1], x, y), 3)

    in_cache, in_memory = bandwidth(5 * 8 * values), bandwidth(2**29)
    detail = (
        f"{BYTES / step / 1e9:.0f} of {in_cache / 1e9:.0f} GB/s at this size; main memory gives {in_memory / 1e9:.0f}"
    )
    yield "share of the memory bandwidth", f"{BYTES / step / in_cache:.0%}", "", None, detail
