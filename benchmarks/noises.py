"""Each kind of noise against Wiener's, rough fields against smooth ones, and Sobol points against random ones."""

import statistics
import time

from timing import seconds_of, step_cost

# isort: split
from features import LINE, SQUARE, burgers
from scipy import stats
from ufl import dx, exp

import stochdg as sd

FOURIER = sd.FourierWiener(sd.MaternSpectrum(0.3), 64)


def row(name, ratio, target, detail=""):
    return name, f"{ratio:.2f}x", f"{target}x" if target else "", target and ratio <= target, detail


def ratio_of(ours, usual):
    return statistics.median(ours() / usual() for _ in range(3))


def process_rows():
    def cost(box, process=None, brownian="tree", **where):
        noise = sd.Noise(0.1, process, **where)
        equation = burgers(box.dim).replace(noise=noise, boundary={"all": sd.Wall()} if box.tags else {})
        return lambda: step_cost(equation, box, brownian=brownian)

    walled, white = sd.Box(SQUARE.cells), sd.WhiteNoise()
    modes = sd.diagnose(sd.Equation(0.0, noise=sd.Noise(1, white, on="left")), walled).modes
    as_many = sd.FourierWiener(sd.MaternSpectrum(0.3), int((modes**0.5 - 1) / 2))
    coloured = sd.OrnsteinUhlenbeck(0.1, FOURIER)
    for name, ours, usual, target in [
        ("1D: jumps", cost(LINE, sd.Jumps(50, stats.expon())), cost(LINE), 1.5),
        ("1D: coloured noise", cost(LINE, sd.OrnsteinUhlenbeck(0.1)), cost(LINE), 1.5),
        ("1D: coloured noise in 129 modes", cost(LINE, coloured), cost(LINE, FOURIER), 1.5),
        ('the same with brownian="steps"', cost(LINE, coloured, "steps"), cost(LINE, FOURIER, "steps"), 1.5),
        ("1D: fractional noise", cost(LINE, sd.Fractional(0.7)), cost(LINE), None),
        ("2D: one Brownian motion on a side", cost(walled, on="left"), cost(walled), 1.5),
        (f"2D: white noise on a side, in {modes} modes", cost(walled, white, on="left"), cost(walled, as_many), 1.5),
    ]:
        yield row(name, ratio_of(ours, usual), target, "against Wiener noise with as many modes")


def history_rows():
    equation = burgers(1).replace(noise=sd.Noise(0.1, sd.Fractional(0.7, FOURIER)))

    def seconds(steps):
        return lambda: seconds_of(sd.ensemble, equation, LINE, T=1, steps=steps, paths=16, seed=1)

    yield row("fractional noise in 129 modes: 20,000 steps against 2,000", ratio_of(seconds(20_000), seconds(2000)), 13)


def field_rows():
    def seconds(box, *smoothness, **tolerance):
        equation = sd.Equation(sd.RandomField(sd.MaternWiener(0.2, *smoothness, **tolerance), per_path=True), 1.0)
        return seconds_of(sd.ensemble, equation, box, T=0.1, steps=1, paths=128, seed=1) / 128

    for name, box in [("squares", sd.Box(32, 2, (0, 1))), ("triangles", sd.Box(32, 2, (0, 1), simplex=True))]:
        smooth = seconds(box, 1.5)
        for tolerance, target in [(0.01, 5), (0.02, None)]:
            rough = seconds(box, 0.5, tolerance=tolerance)
            detail = f"{rough * 1e3:.1f} ms a path against {smooth * 1e3:.2f}"
            yield row(f"an exponential field on {name}, tolerance={tolerance}", rough / smooth, target, detail)


def sobol_rows():
    equation = burgers(1).replace(noise=lambda s: s.u / 2)
    call = {"T": 0.5, "steps": 200, "paths": 4096, "observables": {"f": lambda s: exp(-s.integral(s.u**2 * dx) / 4)}}
    means, seconds = {"random": [], "sobol": []}, {"random": [], "sobol": []}
    for seed in range(12):
        for sampling in means:
            started = time.perf_counter()
            means[sampling].append(sd.ensemble(equation, LINE, seed=seed, sampling=sampling, **call).estimate("f"))
            seconds[sampling].append(time.perf_counter() - started)
    theirs, ours = (statistics.mean(one.standard_error[0] ** 2 for one in some) for some in means.values())
    seen = theirs / statistics.variance(one.value[0] for one in means["sobol"])
    detail = f"by the standard errors; {seen:.0f}x by the spread of 12 seeds"
    yield "Sobol points at 4,096 paths: less variance", f"{theirs / ours:.0f}x", "20x", theirs / ours >= 20, detail
    theirs, ours = map(statistics.median, seconds.values())
    yield row("the time of that call", ours / theirs, 1.2, f"against {theirs:.2f} s")


def rows():
    for some in (process_rows, history_rows, field_rows, sobol_rows):
        yield from some()
