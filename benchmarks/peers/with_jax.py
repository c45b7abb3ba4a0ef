"""Diffrax, and a Fourier IMEX code written directly in JAX. Double precision, vectorised over paths."""

import functools
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from race import T, fastest, report, rms_error

jax.config.update("jax_enable_x64", True)


def timed(one_path, x, paths):
    """In batches that suit the cache; compilation is left out."""
    keys = jax.random.split(jax.random.key(0), paths)
    compiled = jax.jit(lambda keys: jax.lax.map(one_path, keys, batch_size=128)).lower(keys).compile()
    started = time.perf_counter()
    u, W = jax.block_until_ready(compiled(keys))
    return time.perf_counter() - started, rms_error(x, u, W)


def fourier(points, steps, paths):
    x, k = 2 * np.pi * np.arange(points) / points, T / steps
    slope = 1j * np.fft.rfftfreq(points, 1 / points)

    def one_path(key):
        def step(modes, dW):
            square = jnp.fft.rfft(jnp.fft.irfft(modes, points) ** 2)
            return (modes + slope * (dW * modes - k / 2 * square)) / (1 - k / 2 * slope**2), None

        increments = k**0.5 * jax.random.normal(key, (steps,))
        return jnp.fft.irfft(jax.lax.scan(step, jnp.fft.rfft(jnp.sin(x)), increments)[0], points), increments.sum()

    return timed(one_path, x, paths)


def derivatives(kind, points):
    """Diffrax has no discretisation in space, so it gets the better of two."""
    h = 2 * np.pi / points
    if kind == "spectral":
        slope = 1j * np.fft.rfftfreq(points, 1 / points)[:, None]
        first, second = (np.fft.irfft(slope**n * np.fft.rfft(np.eye(points), axis=0), points, axis=0) for n in (1, 2))
        return (lambda u: first @ u), (lambda u: second @ u)
    r = jnp.roll
    return (
        lambda u: (8 * (r(u, -1) - r(u, 1)) - r(u, -2) + r(u, 2)) / (12 * h),
        lambda u: (16 * (r(u, -1) + r(u, 1)) - r(u, -2) - r(u, 2) - 30 * u) / (12 * h**2),
    )


def with_diffrax(resolution, steps, paths):
    solver, kind, points = resolution
    x, (first, second) = 2 * np.pi * np.arange(points) / points, derivatives(kind, points)
    # Euler takes the Ito form; the others take the Stratonovich form, which has no diffusion.
    viscosity = (lambda u: second(u) / 2) if solver == "Euler" else (lambda u: 0)

    def one_path(key):
        # The last entry of the state is W, which the exact solution needs.
        drift = diffrax.ODETerm(lambda t, y, _: jnp.append(viscosity(y[:-1]) - first(y[:-1] ** 2 / 2), 0.0))
        noise = diffrax.ControlTerm(lambda t, y, _: jnp.append(first(y[:-1]), 1.0), diffrax.UnsafeBrownianPath((), key))
        terms, start = diffrax.MultiTerm(drift, noise), jnp.append(jnp.sin(x), 0.0)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1}
        (end,) = diffrax.diffeqsolve(terms, getattr(diffrax, solver)(), 0, T, T / steps, start, **options).ys
        return end[:-1], end[-1]

    return timed(one_path, x, paths)


def spectral(solver, *counts):
    return [(solver, "spectral", points) for points in counts]


for target, points in [(6e-3, (20, 24, 16)), (2e-3, (24, 32))]:
    race = functools.partial(fastest, target=target)
    report("JAX Fourier IMEX", target, race(fourier, points, order=0.5))
    report(
        "Diffrax Euler",
        target,
        race(with_diffrax, [*spectral("Euler", *points), ("Euler", "differences", 2 * points[1])], order=0.5),
    )
solvers = [setting for solver in ("Heun", "Midpoint", "StratonovichMilstein") for setting in spectral(solver, 24)]
report("Diffrax, order one", 2e-3, fastest(with_diffrax, solvers, 2e-3, 1))
