"""py-pde: its finite differences and its Euler-Maruyama solver, compiled by Numba."""

import functools
import time

import numpy as np
import pde
from race import T, fastest, report, rms_error


class Burgers(pde.SDEBase):
    """The second field is W, which the exact solution needs; only its first entry is used."""

    use_noise_variance, use_noise_realization = False, True

    def evolution_rate(self, state, t=0):
        raise NotImplementedError("only the compiled form is used")

    def make_evolution_rate(self, state, backend):
        first, second = (state.grid.make_operator(name, "periodic", backend=backend) for name in ("d_dx", "laplace"))

        def rate(data, t):
            result = np.zeros_like(data)
            result[0] = second(data[0]) / 2 - data[0] * first(data[0])
            return result

        return rate

    def make_noise_realization(self, state, backend):
        first = state.grid.make_operator("d_dx", "periodic", backend=backend)

        def noise(data, t):
            result, normal = np.zeros_like(data), np.random.standard_normal()  # noqa: NPY002 (Numba's generator)
            result[0], result[1, 0] = normal * first(data[0]), normal
            return result

        return noise


@functools.cache
def stepper(points, steps):
    grid = pde.CartesianGrid([(0, 2 * np.pi)], points, periodic=True)
    start = pde.FieldCollection([pde.ScalarField.from_expression(grid, "sin(x)"), pde.ScalarField(grid)])
    advance = pde.solvers.EulerSolver(Burgers(noise=1), backend="numba", adaptive=False).make_stepper(start, T / steps)
    advance(start.copy(), 0, T)
    return start, advance


def run(points, steps, paths):
    start, advance = stepper(points, steps)
    states = [start.copy() for _ in range(paths)]
    started = time.perf_counter()
    for state in states:
        advance(state, 0, T)
    seconds, data = time.perf_counter() - started, np.array([state.data for state in states])
    return seconds, rms_error(start.grid.axes_coords[0], data[:, 0], data[:, 1, 0])


report("py-pde", 6e-3, fastest(run, [96, 64], 6e-3, 0.5, paths=512))
report("py-pde", 2e-3, fastest(run, [160], 2e-3, 0.5, paths=128))
