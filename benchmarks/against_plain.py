"""The time for one path and step, against plain Firedrake. Both sides must also give the same answer."""

import math
import statistics

import numpy as np
from features import ROCK, burgers
from mpi4py import MPI
from plain import PlainFiredrake
from scipy.spatial import Delaunay
from timing import seconds_of
from ufl import CellDiameter, CellVolume, as_vector, avg, exp, sin

import stochdg as sd
from stochdg import paper
from stochdg._mesh.domains.arrays import MeshArrays
from stochdg._mesh.domains.building import build_mesh


def unstructured_torus(side=39):
    """Delaunay triangles on a lattice whose inner points are moved at random."""
    numbers = np.arange((side + 1) ** 2).reshape(side + 1, -1)
    points = np.stack(np.indices(numbers.shape), axis=-1) * 2 * np.pi / side
    points[1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.3, 0.3, (side - 1, side - 1, 2)) * 2 * np.pi / side
    numbers[-1], numbers[:, -1] = numbers[0], numbers[:, 0]
    numbers[-1, -1] = 0
    points = points.reshape(-1, 2)
    return build_mesh(MeshArrays(points, Delaunay(points).simplices, numbers.ravel()), MPI.COMM_SELF)


def nonlinear(u):
    return 1 + sin(u) ** 2 / 2


def cases():
    """Name, target, equation, mesh, step, the same equation for the plain script, steps and paths to time."""
    line = {"diffusion": 0.5, "flux": lambda u: as_vector([u**2 / 2]), "noise": lambda u, v: v[0]}
    square = {"diffusion": 1.0, "flux": lambda u: as_vector([u**2 / 2] * 2), "noise": lambda u, v: v[0] + v[1]}
    bubbles = {"diffusion": 1.0, "source": lambda u: (u - u**3) / 0.02**2, "noise": lambda u, v: 25 * u}
    box, triangles = sd.PeriodicBox(40, 2).mesh(), unstructured_torus()
    penalised = square | {"penalty": 2 * avg(CellDiameter(triangles) / CellVolume(triangles))}
    varying = paper.burgers_2d().replace(diffusion=lambda s: nonlinear(s.u))
    return [
        ("1D Burgers, N = 160", 1000, paper.burgers_1d(), sd.PeriodicBox(160).mesh(), 0.5 / 3200, line, 3200, 384),
        ("2D Burgers, N = 40", 150, paper.burgers_2d(), box, 1e-3, square, 200, 128),
        (
            "Allen-Cahn, N = 100",
            150,
            paper.four_bubbles(0.01),
            sd.PeriodicBox(100, 2, (-1, 1)).mesh(),
            5e-5,
            bubbles,
            400,
            16,
        ),
        ("2D Burgers, A = 1 + sin(u)^2/2, N = 40", 50, varying, box, 1e-3, square | {"diffusion": nonlinear}, 100, 8),
        (f"2D Burgers, {triangles.num_cells()} triangles", 30, paper.burgers_2d(), triangles, 1e-3, penalised, 200, 64),
    ]


def rows():
    for name, target, equation, mesh, k, terms, steps, paths in cases():
        plain = PlainFiredrake(sd.Stepper(equation, mesh).u, k, **terms)
        increments = np.random.default_rng(0).normal(scale=k**0.5, size=3)
        step_time = plain.advance(increments)[-1]
        ours = sd.solve(equation, mesh, 1, 3 * k, 3, increments=increments).u
        difference = abs(ours.dat.data_ro - plain.u.dat.data_ro).max()
        assert difference < 1e-6, f"{name}: the plain script differs by {difference}"
        # The two sides take turns, so that a busy moment of the machine falls on both.
        to_and_fro = k**0.5 * (-1.0) ** np.arange(2 * math.ceil(0.25 / step_time))
        pairs = [
            (
                np.median(plain.advance(to_and_fro)),
                seconds_of(sd.ensemble, equation, mesh, 1, steps * k, steps, paths, seed=1) / steps / paths,
            )
            for _ in range(3)
        ]
        slow, fast = map(statistics.median, zip(*pairs, strict=True))
        detail = f"{fast * 1e6:.3g} us against {slow * 1e3:.3g} ms; {fast / ours.dat.data_ro.size * 1e9:.3g} ns a dof"
        yield f"{name}: speed-up", f"{slow / fast:,.0f}x", f"{target:,}x", slow / fast >= target, detail


def lognormal_rows(k=1e-2, steps=100):
    """Whole paths, each with its own material and so with its own factorisation."""
    for box, paths in [(sd.PeriodicBox(160), 1024), (sd.PeriodicBox(40, 2), 16)]:
        mesh, equation = box.mesh(), burgers(box.dim).replace(diffusion=lambda s: exp(ROCK(s)), noise=lambda s: s.u / 2)
        increments = np.random.default_rng(0).normal(scale=k**0.5, size=steps)
        # The answers are compared with the plain script's rule. Our own, which is timed, is finer.
        start, rock = (sd.Stepper(one, mesh, seed=0, quadrature_degree=3).u for one in (equation, sd.Equation(ROCK)))
        terms = {"flux": lambda u, dim=box.dim: as_vector([u**2 / 2] * dim), "noise": lambda u, v: u / 2}
        plain = PlainFiredrake(start, k, diffusion=exp(rock), **terms)
        plain.advance(increments)
        ours = sd.solve(equation, mesh, 1, steps * k, steps, increments=increments, quadrature_degree=3).u
        difference = abs(ours.dat.data_ro - plain.u.dat.data_ro).max()
        assert difference < 1e-6, f"the plain script differs by {difference}"
        pairs = []
        for _ in range(3):
            plain.solver.invalidate_jacobian()
            slow = plain.advance(increments).sum()
            pairs.append((slow, seconds_of(sd.ensemble, equation, mesh, 1, steps * k, steps, paths, seed=1) / paths))
        slow, fast = map(statistics.median, zip(*pairs, strict=True))
        detail = f"{fast * 1e3:.3g} ms against {slow * 1e3:.3g} ms for a path of {steps} steps"
        yield f"{box.dim}D lognormal A: speed-up", f"{slow / fast:,.0f}x", "20x", slow / fast >= 20, detail
