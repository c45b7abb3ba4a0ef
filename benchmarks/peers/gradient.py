"""2D Burgers on 80 by 80 points in JAX: the seconds of a value and its gradient, for each unknown, step and path."""

import itertools
import json
import time

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
POINTS, STEP, STEPS = 80, 1e-3, 200


def seconds(paths, recomputes):
    """By the viscosity and the initial field. The state stays in Fourier space, so a step has two transforms."""
    x, waves = 2 * np.pi / POINTS * np.arange(POINTS), np.fft.fftfreq(POINTS, 1 / POINTS)
    half = waves[: POINTS // 2 + 1]
    squares, slopes = np.add.outer(waves**2, half**2), 1j * np.add.outer(waves, half)
    increments = np.random.default_rng(0).normal(scale=STEP**0.5, size=(STEPS, paths, 1, 1))

    def energy(nu, start):
        def step(modes, dW):
            flux = jnp.fft.rfft2(jnp.fft.irfft2(modes, start.shape) ** 2 / 2)
            return (modes + slopes * (dW * modes - STEP * flux)) / (1 + STEP * nu * squares), None

        first = jnp.fft.rfft2(jnp.broadcast_to(start, (paths, *start.shape)))
        last = jax.lax.scan(jax.checkpoint(step) if recomputes else step, first, increments)[0]
        return (jnp.fft.irfft2(last, start.shape) ** 2).mean()

    run, times = jax.jit(jax.value_and_grad(energy, (0, 1))), []
    for _ in range(4):
        started = time.perf_counter()
        slope = np.asarray(run(1.1, np.sin(x[:, None] + x))[1][1])
        times.append(time.perf_counter() - started)
    assert np.isfinite(slope).all()
    return float(np.median(times[1:])) / (paths * STEPS * POINTS**2)


print(json.dumps({"seconds": min(itertools.starmap(seconds, itertools.product([1, 4, 16], [False, True])))}))
