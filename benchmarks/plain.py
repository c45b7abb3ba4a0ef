"""The Firedrake script that a user would write: the mixed system in one solver, one path at a time."""

import inspect
import time

import firedrake as fd
import numpy as np
from ufl import avg, conditional, div, dot, grad, jump, max_value


class PlainFiredrake:
    """For du = (div(A(u) grad u) - div F(u) + psi(u)) dt + g(u, grad u) dW, where F' is linear in u."""

    def __init__(self, start, k, *, diffusion, noise, flux=None, source=None, penalty=None, is_taped=False):
        scalars = start.function_space()
        mesh, degree = scalars.mesh(), scalars.ufl_element().degree()
        vectors = fd.VectorFunctionSpace(mesh, scalars.ufl_element())
        mixed = scalars * vectors * vectors
        self.new, self.old = fd.Function(mixed), fd.Function(mixed)
        # firedrake.adjoint does not follow a Constant in a solve.
        self.dW = fd.Function(fd.FunctionSpace(mesh, "R", 0)) if is_taped else fd.Constant(0.0)
        is_linear = not inspect.isfunction(diffusion)
        u, v, w = fd.TrialFunctions(mixed) if is_linear else fd.split(self.new)
        u0, v0, _ = fd.split(self.old)
        phi, p, z = fd.TestFunctions(mixed)
        n = fd.FacetNormal(mesh)
        dx, dS = fd.dx(degree=(3 if flux and is_linear else 4) * degree + 2 * (not is_linear)), fd.dS(degree=3 * degree)
        behind = conditional(dot(n("+"), fd.as_vector([1, 0.7548776662466927][: len(n)])) > 0, 1.0, 0.0)

        def gradient(u, p):
            return -u * div(p) * dx + (behind * u("+") + (1 - behind) * u("-")) * jump(p, n) * dS

        w_hat = (1 - behind) * w("+") + behind * w("-")
        form = (
            (u - u0 - noise(u0, v0) * self.dW) * phi * dx
            + k * dot(w, grad(phi)) * dx
            - k * dot(w_hat, jump(phi, n)) * dS
        )
        form += dot(v, p) * dx - gradient(u, p) + dot(w - (diffusion if is_linear else diffusion(u)) * v, z) * dx
        if penalty is not None:
            form += k * penalty * jump(u) * jump(phi) * dS
        if flux:
            variable = fd.variable(u0)
            velocity = fd.diff(flux(variable), variable)
            speed = max_value(*(abs(dot(velocity(side), n("+"))) for side in "+-"))
            numerical = dot(avg(flux(u0)), n("+")) + speed * jump(u0) / 2
            form += -k * dot(flux(u0), grad(phi)) * dx + k * numerical * jump(phi) * dS
        if source:
            form -= k * source(u0) * phi * dx
        if is_linear:
            problem = fd.LinearVariationalProblem(fd.lhs(form), fd.rhs(form), self.new, constant_jacobian=True)
            self.solver = fd.LinearVariationalSolver(problem)
        else:
            self.solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(form, self.new))

        test = fd.TestFunction(vectors)
        fd.solve(dot(fd.TrialFunction(vectors), test) * dx == gradient(start, test), self.old.subfunctions[1])
        self.old.subfunctions[0].assign(start)
        self.new.assign(self.old)

    def advance(self, increments):
        """The seconds for each step."""
        seconds = []
        for increment in increments:
            started = time.perf_counter()
            self.dW.assign(increment)
            self.solver.solve()
            self.old.assign(self.new)
            seconds.append(time.perf_counter() - started)
        return np.array(seconds)

    @property
    def u(self):
        return self.old.subfunctions[0]
