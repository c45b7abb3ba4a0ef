"""2D Allen-Cahn with white noise on 80 by 80 points: the seconds for each unknown and step, in py-pde and in JAX."""

import itertools
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import pde

jax.config.update("jax_enable_x64", True)
POINTS, STEP, STEPS, NOISE = 80, 2e-4, 200, 0.1
H = 2 * np.pi / POINTS


def seconds(run, paths):
    """Compilation is left out."""
    times = []
    for _ in range(4):
        started = time.perf_counter()
        end = np.asarray(run())
        times.append(time.perf_counter() - started)
    assert np.isfinite(end).all()
    return float(np.median(times[1:])) / (paths * STEPS * POINTS**2)


def with_pde():
    grid = pde.CartesianGrid([(0, 2 * np.pi)] * 2, POINTS, periodic=True)
    start = pde.ScalarField.from_expression(grid, "sin(x + y)")
    equation = pde.PDE({"u": "laplace(u) + u - u**3"}, noise=NOISE**2)
    advance = pde.solvers.EulerSolver(equation, backend="numba", adaptive=False).make_stepper(start, STEP)

    def run():
        advance(state := start.copy(), 0, STEPS * STEP)
        return state.data

    return seconds(run, 1)


def with_jax(generator, paths):
    x, waves = H * np.arange(POINTS), np.fft.fftfreq(POINTS, 1 / POINTS)
    damping = 1 / (1 + STEP * np.add.outer(waves**2, waves[: POINTS // 2 + 1] ** 2))

    def step(u, key):
        explicit = u + STEP * (u - u**3) + NOISE * STEP**0.5 / H * jax.random.normal(key, u.shape)
        return jnp.fft.irfft2(damping * jnp.fft.rfft2(explicit), (POINTS, POINTS)), None

    start = jnp.broadcast_to(jnp.sin(x[:, None] + x), (paths, POINTS, POINTS))
    run = jax.jit(lambda key: jax.lax.scan(step, start, jax.random.split(key, STEPS))[0])
    return seconds(lambda: run(jax.random.key(0, impl=generator)), paths)


fourier = min(itertools.starmap(with_jax, itertools.product(["threefry2x32", "rbg"], [1, 4, 16])))
for name, cost in [("py-pde", with_pde()), ("a Fourier code in JAX", fourier)]:
    print(json.dumps({"name": name, "seconds": cost}), flush=True)
