"""Against other packages: one path of 1D Burgers at a given RMS error, and a step with white noise."""

import functools
import json
import math
import os
import statistics
import subprocess
from pathlib import Path

from peers.race import T, fastest
from timing import dof_cost, stepping_seconds
from ufl import dx, sin

import stochdg as sd
from stochdg import paper

PEERS = Path(__file__).parent / "peers"
PYTHON = Path(__file__).parent.parent / ".venv" / "peers" / "bin" / "python"


def ours(scheme, resolution, steps, paths):
    """With as many quadrature points as nodes, like the peers' collocation. The error is integrated finely."""
    degree, cells = resolution
    norm = {"square": lambda s: (s.u - paper.burgers_1d_exact()(s)) ** 2 / (2 * math.pi) * dx(degree=2 * degree + 8)}
    options = {"scheme": scheme, "quadrature_degree": 2 * degree + 1, "observables": norm, "seed": 0}
    with stepping_seconds() as seconds:
        stats = sd.ensemble(paper.burgers_1d(), sd.PeriodicBox(cells), degree, T, steps, paths, **options)
    return seconds[0], math.sqrt(stats.observables["square"].mean())


def peer_results(scripts):
    one_core = functools.partial(os.sched_setaffinity, 0, {min(os.sched_getaffinity(0))})
    for script in scripts if PYTHON.exists() else ():
        done = subprocess.run(
            [PYTHON, PEERS / script], capture_output=True, text=True, preexec_fn=one_core, check=False
        )
        if done.returncode:
            print(f"{script} failed:\n{done.stderr[-800:]}")
        yield from map(json.loads, done.stdout.splitlines())


def rows():
    euler, order_one = (functools.partial(ours, scheme) for scheme in ("imex-euler", "order-one"))
    results = [
        {"name": "stochdg", "target": 6e-3, **fastest(euler, [(3, 7), (2, 10), (2, 12), (4, 5), (3, 8)], 6e-3, 0.5)},
        {"name": "stochdg", "target": 2e-3, **fastest(euler, [(3, 10), (4, 8), (2, 18)], 2e-3, 0.5)},
        {
            "name": "stochdg, order one",
            "target": 2e-3,
            **fastest(order_one, [(4, 8), (3, 12), (2, 24)], 2e-3, 1),
        },
        *peer_results(["with_jax.py", "with_pde.py"]),
    ]
    for result in sorted(results, key=lambda result: -result["target"]):
        name = f"RMS error {result['target']:.0e}: {result['name']}"
        if result["seconds"] is None:
            yield name, "not reached", "", None, ""
        else:
            detail = f"{result['resolution']}, {result['steps']} steps, error {result['error']:.2e}"
            yield name, f"{result['seconds'] * 1e3:.3g} ms a path", "", None, detail

    def fastest_euler_peer(target):
        peers = [r for r in results[3:] if r["target"] == target and r["seconds"] and "order one" not in r["name"]]
        return min((peer["seconds"] for peer in peers), default=None)

    for name, slow, fast, target in [
        ("Euler to 6e-3, against the fastest peer", fastest_euler_peer(6e-3), results[0], 1),
        ("order one to 2e-3, against our Euler", results[1]["seconds"], results[2], 10),
        ("order one to 2e-3, against the fastest Euler peer", fastest_euler_peer(2e-3), results[2], 5),
    ]:
        if slow:
            yield name, f"{slow / fast['seconds']:.3g}x", f"{target}x", slow / fast["seconds"] >= target, ""


def white_noise_rows():
    noise = sd.Noise(0.1, sd.WhiteNoise())
    equation = sd.Equation(lambda s: sin(sum(s.x)), 1.0, source=lambda s: s.u - s.u**3, noise=noise)
    peers = list(peer_results(["white_noise.py"]))
    for brownian, target in [("steps", 2), ("tree", None)]:
        own = statistics.median(dof_cost(equation, sd.PeriodicBox(40, 2), brownian=brownian) for _ in range(3))
        for peer in peers:
            ratio, detail = peer["seconds"] / own, f"{own * 1e9:.1f} ns an unknown against {peer['seconds'] * 1e9:.1f}"
            name = f'white noise with brownian="{brownian}", against {peer["name"]}'
            yield name, f"{ratio:.3g}x", f"{target}x" if target else "", target and ratio >= target, detail
