"""The Runge-Kutta scheme against Exponax and Diffrax, at equal error."""

import functools
import math
import warnings

import numpy as np
from against_peers import peer_results
from peers.contests import SAMPLED, TIMED, quickest, weak_error
from timing import seconds_of
from ufl import cos, dx, sin

import stochdg as sd
from stochdg import paper

VISCOUS = sd.Equation(lambda s: sin(s.x[0]), 0.1, lambda s: s.u**2 / 2, noise=lambda s: s.u / 20)
ALLEN_CAHN = sd.Equation(
    lambda s: sin(s.x[0]) * sin(s.x[1]) / 2,
    0.5,
    source=lambda s: s.u - s.u**3,
    noise=sd.Noise(0.25, sd.QWiener([1, 1, 1], lambda x: [1, cos(x[0]), sin(x[1])])),
)
PROBLEMS = {"viscous": (VISCOUS, 1, 2.0), "transport": (paper.burgers_1d(), 1, 0.5), "allen-cahn": (ALLEN_CAHN, 2, 1.0)}


def call(contest, setting, steps):
    """With as many quadrature points as nodes, like the peers' collocation.

    A setting is the degree and the cells, and may add how much they shrink in the middle, where a front forms.
    """
    (equation, dim, end), (degree, cells, *squeeze) = PROBLEMS[contest], setting
    grading = (lambda x: x + squeeze[0] * np.sin(2 * np.pi * x) / (2 * np.pi)) if squeeze else None
    method = {"degree": degree, "quadrature_degree": 2 * degree + 1, "scheme": "runge-kutta", "seed": 0}
    return {
        "equation": equation,
        "domain": sd.PeriodicBox(cells, dim, grading=grading),
        "T": end,
        "steps": steps,
        **method,
    }


@functools.cache
def viscous_paths(setting, steps):
    """Each path's values at some points, which are spread evenly and in no relation to the cells."""
    points = 2 * np.pi * (np.arange(97) + 0.3) / 97
    values = {str(x): lambda s, x=x: s.u * s.delta(x) * dx for x in points}
    return np.array(
        [*sd.ensemble(**call("viscous", setting, steps), paths=128, observables=values).observables.values()]
    )


def viscous_error(setting, steps):
    return float(np.sqrt(np.mean((viscous_paths(setting, steps) - viscous_paths((6, 48), 512)) ** 2)))


def transport_error(setting, steps):
    square = {
        "square": lambda s: (s.u - paper.burgers_1d_exact()(s)) ** 2 / (2 * math.pi) * dx(degree=2 * setting[0] + 8)
    }
    stats = sd.ensemble(**call("transport", setting, steps), paths=1024, observables=square)
    return math.sqrt(stats.observables["square"].mean())


@functools.cache
def mean_squares(setting, steps):
    square = {"square": lambda s: s.u**2 / (2 * math.pi) ** 2 * dx}
    return sd.ensemble(**call("allen-cahn", setting, steps), paths=SAMPLED, observables=square).observables["square"]


def allen_cahn_error(setting, steps):
    return weak_error(mean_squares(setting, steps) - mean_squares((5, 3), 12))


# The contest, its error, our settings and our steps; and our targets by default and with brownian="steps".
ENTRIES = {
    "viscous": ("viscous", viscous_error, [(5, 8, 0.75), (4, 10, 0.75)], [10, 11, 12, 13], None, 2),
    "viscous, on equal cells": ("viscous", viscous_error, [(5, 16)], [10, 11, 12], 1.5, 3),
    "transport": ("transport", transport_error, [(4, 6), (5, 4), (3, 8)], [1, 2, 3], None, 2),
    "allen-cahn": ("allen-cahn", allen_cahn_error, [(2, 4), (3, 3)], [2, 3, 4], None, 2),
}


def ours(contest, error, settings, counts, brownian):
    """The error needs the tree, to compare runs on one path. With "steps", the timed paths have the same law."""

    def seconds(setting, steps):
        run = call(contest, setting, steps) | {"paths": 4 * TIMED, "brownian": brownian}
        return seconds_of(sd.ensemble, **run) / run["paths"]

    with warnings.catch_warnings():
        # The measured error is the judge here.
        warnings.simplefilter("ignore", sd.StabilityWarning)
        return quickest(contest, settings, counts, error, seconds)


def _row(title, result):
    if result["seconds"] is None:
        return f"{title}: {result['name']}", "not reached", "", None, ""
    detail = f"{result['setting']}, {result['steps']} steps, error {result['error']:.2e}"
    return f"{title}: {result['name']}", f"{result['seconds'] * 1e6:.3g} µs a path", "", None, detail


def rows():
    peers = {result["contest"]: result for result in peer_results(["at_high_order.py"])}
    for title, (*entry, by_default, with_steps) in ENTRIES.items():
        if title in peers:
            yield _row(title, peers[title])
        for brownian, how, target in [("tree", "by default", by_default), ("steps", 'with "steps"', with_steps)]:
            own, peer = {"name": f"stochdg {how}", **ours(*entry, brownian)}, peers.get(entry[0])
            yield _row(title, own)
            if peer and peer["seconds"] and own["seconds"]:
                ratio, name = peer["seconds"] / own["seconds"], f"{title}, {how}, against {peer['name']}"
                yield name, f"{ratio:.3g}x", f"{target}x" if target else "", target and ratio >= target, ""
