"""An LDG scheme of one's own: the paper's system in (u, v1, v2, w1, w2), from constraints and facet integrals.

    du = [div w - div F(u)] dt + (v1 + v2) dW / 2,    w = A(u) v,    v = grad u,    F = (u^2, u^2) / 2

It is the built-in scheme, so the two agree to the solver's tolerance.
"""

import sys

from ufl import as_matrix, as_vector, avg, dot, dS, dx, grad, jump, max_value, sin

import stochdg as sd


def initial(s):
    return sin(s.x[0] + s.x[1])


def matrix(s):
    return as_matrix([[1 + s.u**2, 0.2], [0.2, 0.5]])


def flux(s):
    return as_vector([s.u**2 / 2, s.u**2 / 2])


def derivative(quantity, trace, axis, s, test):
    """Integrated by parts on each cell, with this trace between the cells."""
    return -quantity * test.dx(axis) * dx + trace(quantity) * jump(test, s.n)[axis] * dS


def lax_friedrichs(s, test):
    speed = max_value(abs(s.u("+")), abs(s.u("-"))) * abs(s.n("+")[0] + s.n("+")[1])
    numerical = avg(flux(s)) + speed / 2 * jump(s.u, s.n)
    return dot(flux(s), grad(test)) * dx - dot(numerical, jump(test, s.n)) * dS


mixed = sd.System(
    {
        "u": sd.Equation(
            initial,
            drift_form=lax_friedrichs,
            implicit_form=lambda s, test: derivative(s.w1, s.ahead, 0, s, test) + derivative(s.w2, s.ahead, 1, s, test),
            noise=lambda s: (s.v1 + s.v2) / 2,
        ),
        "v1": sd.Constraint(
            source=lambda s: -s.v1, implicit_form=lambda s, test: derivative(s.u, s.behind, 0, s, test)
        ),
        "v2": sd.Constraint(
            source=lambda s: -s.v2, implicit_form=lambda s, test: derivative(s.u, s.behind, 1, s, test)
        ),
        "w1": sd.Constraint(source=lambda s: dot(matrix(s)[0, :], as_vector([s.v1, s.v2])) - s.w1),
        "w2": sd.Constraint(source=lambda s: dot(matrix(s)[1, :], as_vector([s.v1, s.v2])) - s.w2),
    }
)
built_in = sd.Equation(initial, diffusion=matrix, flux=flux, noise=lambda s: (s.grad_u[0] + s.grad_u[1]) / 2)

if __name__ == "__main__":
    cells, steps = (4, 2) if "--small" in sys.argv else (24, 50)
    run = {"domain": sd.PeriodicBox(cells, dim=2), "T": steps / 200, "steps": steps, "seed": 1, "quadrature_degree": 5}
    own, theirs = sd.solve(mixed, **run), sd.solve(built_in, **run)
    own.plot("results/mixed_system.png")
    difference = abs(own["u"].on_grid(64)[-1] - theirs.on_grid(64)[-1]).max()
    sd.print_once("the two schemes", "agree to 1e-9" if difference < 1e-9 else f"differ by {difference:.1e}")
