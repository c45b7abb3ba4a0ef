"""What samples and stopping add to the paths themselves."""

import statistics
import tempfile
import time

import numpy as np
from features import LINE, SQUARE, burgers
from timing import seconds_of, stepping_seconds
from ufl import dx

import stochdg as sd


def _sample_row(box, paths, steps, *, is_stored):
    call = {"equation": burgers(box.dim), "domain": box, "T": 0.2, "steps": steps, "paths": paths, "seed": 1}
    sampled = {"samples": {"u": lambda s: s.u}, "save_at": np.linspace(0, 0.2, steps // 10 + 1), "snapshots": False}

    def ratios():
        with tempfile.TemporaryDirectory() as folder:
            seconds = seconds_of(sd.ensemble, **call, **sampled, output=folder if is_stored else None)
        alone, started = seconds_of(sd.ensemble, **call), time.perf_counter()
        np.ones(size)
        return seconds / alone, (time.perf_counter() - started) / alone

    size = sd.ensemble(**call, **sampled).samples["u"].size
    (found, touching), target = np.median([ratios() for _ in range(5)], axis=0), None if is_stored else 1.3
    title = f"{box.dim}D: the whole field sampled at every tenth step{', to the disk' * is_stored}"
    detail = f"np.ones of their size takes {touching:.2f}x" * (not is_stored)
    return title, f"{found:.2f}x", f"{target}x" if target else "", target and found <= target, detail


def _further_rows():
    call = {"T": 0.2, "steps": 1000, "paths": 400, "seed": 1}
    saved, square = {"save_at": np.linspace(0, 0.2, 11)}, {"square": lambda s: s.u**2}
    white, boxes = burgers(1).replace(noise=sd.Noise(0.1, sd.WhiteNoise())), [sd.PeriodicBox(40), sd.PeriodicBox(80)]
    white_call = {**call, "paths": 64}
    for title, run, alone in [
        (
            "a further field at 11 times, against u alone",
            lambda: seconds_of(sd.ensemble, burgers(1), LINE, **call, **saved, fields=square),
            lambda: seconds_of(sd.ensemble, burgers(1), LINE, **call, **saved),
        ),
        (
            "two levels that share white noise, against each alone",
            lambda: seconds_of(sd.convergence, white, boxes, **white_call),
            lambda: sum(seconds_of(sd.ensemble, white, box, **white_call) for box in boxes),
        ),
    ]:
        yield f"1D: {title}", f"{statistics.median(run() / alone() for _ in range(3)):.2f}x", "", None, ""


def _stopping_row(box, paths, steps, name, condition):
    """The mean of u is a Brownian motion that is held near zero, so the time of its escape is nearly exponential."""
    equation = burgers(box.dim).replace(source=lambda s: -20 * s.u, noise=40**0.5)
    call = {"equation": equation, "domain": box, "seed": 1}
    step, turns = 1e-3, []
    for _ in range(3):
        with stepping_seconds() as seconds:
            times = sd.ensemble(**call, T=steps * step, steps=steps, paths=paths, stop_when=condition).stopping_times
            mean = round(np.minimum(times, steps * step).mean() / step)
            sd.ensemble(**call, T=mean * step, steps=mean, paths=paths)
        turns.append(seconds[0] / seconds[1])
    found, spread = statistics.median(turns), times[np.isfinite(times)].std() / step
    detail = f"{paths} paths of {mean} ± {spread:.0f} steps"
    return f"{box.dim}D: stopping on {name}, against the steps taken", f"{found:.2f}x", "1.5x", found <= 1.5, detail


def rows():
    for is_stored in (False, True):
        yield _sample_row(LINE, 800, 1000, is_stored=is_stored)
        yield _sample_row(SQUARE, 32, 400, is_stored=is_stored)
    for box, paths in [(LINE, 4000), (SQUARE, 128)]:
        point, volume = [1.0] * box.dim, (2 * np.pi) ** box.dim
        yield _stopping_row(box, paths, 20_000, "a point value", lambda s, p=point: s.at(s.u, p) > 2.2)
        yield _stopping_row(box, paths, 20_000, "an integral", lambda s, v=volume: s.integral(s.u * dx) > 2.2 * v)
        yield _stopping_row(box, paths, 20_000, "the maximum", lambda s: s.max(s.u) > 2.2)
    yield from _further_rows()
