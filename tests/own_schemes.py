"""Schemes as users write them."""

import stochdg as sd


def euler(step):
    return step.solve(step.u + step.k * step.explicit(step.u) + step.noise(step.u))


def bdf2(step):
    u, drift, noise = step.u, step.k * step.explicit(step.u), step.noise(step.u)
    return step.solve((4 * u + 4 * drift - step.previous(u + 2 * drift + noise)) / 3 + noise, weight=2 / 3)


def bdf3(step):
    """Without noise."""
    u, drift, previous = step.u, step.k * step.explicit(step.u), step.previous
    return step.solve((18 * (u + drift) - previous(9 * u + 18 * drift - previous(2 * u + 6 * drift))) / 11, 6 / 11)


def heun(step):
    """Crank-Nicolson for the implicit part."""
    u, k = step.u, step.k
    base = u + k / 2 * step.implicit(u) + step.noise(u)
    guess = step.solve(base + k * step.explicit(u), weight=0.5)
    return step.solve(base + k / 2 * (step.explicit(u) + step.explicit(guess, at=1)), weight=0.5)


def etd2(step):
    """Of Cox and Matthews."""
    u, k = step.u, step.k
    first, data = step.explicit(u), step.implicit(0 * u)
    guess = step.phi(0, u + step.noise(u)) + k * step.phi(1, first + data)
    return guess + k * step.phi(2, step.explicit(guess, at=1) - first + step.implicit(0 * u, at=1) - data)


EULER, HEUN, ETD2 = map(sd.Scheme, (euler, heun, etd2))
BDF2, BDF3 = sd.Scheme(bdf2, start="imex-euler"), sd.Scheme(bdf3, start="runge-kutta")
