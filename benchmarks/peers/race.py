"""The race that every package runs: 1D Burgers to an RMS error at T = 0.5. It needs NumPy alone."""

import json
import math

import numpy as np

T = 0.5
PATHS = {6e-3: 4096, 2e-3: 512}


def rms_error(x, u, W):
    """Over the grid points x and the paths, for u (paths, points) and W(T) (paths,)."""
    shifted = np.asarray(x) + np.asarray(W)[:, None]
    v = np.sin(shifted)
    for _ in range(8):
        v -= (v - np.sin(shifted - T * v)) / (1 + T * np.cos(shifted - T * v))
    return float(np.sqrt(np.mean((np.asarray(u) - v) ** 2)))


def fastest(run, resolutions, target, order, paths=None):
    """The quickest setting whose measured error meets the target.

    `run(resolution, steps, paths)` gives (seconds without set-up, error). Each resolution starts
    from a little too few steps, and adds steps until it passes or cannot win.
    """
    paths, best = paths or PATHS[target], None
    for resolution in resolutions:
        steps = math.ceil(0.095 / target**2 if order == 0.5 else 0.1 / target)
        for _ in range(7):
            seconds, error = run(resolution, steps, paths)
            if error <= target:
                seconds = min(seconds, run(resolution, steps, paths)[0]) / paths
                if best is None or seconds < best["seconds"]:
                    best = {"seconds": seconds, "resolution": str(resolution), "steps": steps, "error": error}
                break
            factor = min(1.03 * (error / target) ** (1 / order), 2.5) if math.isfinite(error) else 2
            steps = math.ceil(steps * factor)
            if (best and factor * seconds / paths > best["seconds"]) or (order == 0.5 and steps > 0.3 / target**2):
                break
    return best


def report(name, target, best):
    print(json.dumps({"name": name, "target": target, **(best or {"seconds": None})}), flush=True)
