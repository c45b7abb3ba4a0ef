"""One path on ever larger meshes with walls, where the solver is chosen by an estimate of its cost."""

import itertools
import json
import sys
import time

from processes import in_new_processes

# The choice weighs the set-up against so many solves.
STEPS = 200
# The cells along a side, and the target of the size that has one.
SWEEPS = {
    "triangles": ([41, 100, 200, 250, 409, 600], {409: 30}),
    "tetrahedra": ([8, 12, 14, 18, 24, 30, 35], {18: 25}),
}


def rows():
    for kind, (sizes, targets) in SWEEPS.items():
        totals = []
        for cells in sizes:
            (one,) = in_new_processes(__file__, [kind, cells])
            ratio, target = one["step"] / one["base"], targets.get(cells)
            totals.append(one["step"] + one["set-up"] / STEPS / one["dofs"])
            detail = f"{one['solver']}; {one['step'] * 1e9:.0f} ns a dof, after {one['set-up']:.1f} s of set-up"
            name = f"one path on {one['dofs']:,} dofs of {kind}"
            yield name, f"{ratio:.0f}x", f"{target}x" if target else "", target and ratio <= target, detail
        jump = max(after / before for before, after in itertools.pairwise(totals))
        name = f"{kind}: the largest rise between sizes in the cost of a dof, for {STEPS} steps with their set-up"
        yield name, f"{jump:.2f}x", "", None, ", ".join(f"{one * 1e9:.0f}" for one in totals) + " ns"


def measured(kind, cells):
    from timing import dof_cost

    # isort: split
    from features import SQUARE, burgers
    from split import burgers_on

    import stochdg as sd

    base, step = dof_cost(burgers(2), SQUARE), 0.1 / cells
    # A small one compiles the kernels.
    sd.Stepper(*burgers_on(kind, 5), seed=1).advance(step)
    started = time.perf_counter()
    (stepper := sd.Stepper(*burgers_on(kind, cells), seed=1)).advance(step)
    set_up, dofs = time.perf_counter() - started, stepper.values.size
    stepper.advance(step)
    count, started = max(5, 10**7 // dofs), time.perf_counter()
    stepper.advance(step, steps=count)
    each = (time.perf_counter() - started) / count / dofs
    (solver,) = stepper._simulation.solvers.made.values()
    return {"dofs": dofs, "step": each, "set-up": set_up, "base": base, "solver": solver.method}


if __name__ == "__main__":
    for run in json.loads(sys.argv[1]):
        print(json.dumps(measured(*run)))
