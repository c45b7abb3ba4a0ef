import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import MASS, assert_same, mesh_file, nodal
from ufl import as_vector, conditional, max_value, sin, sqrt

import stochdg as sd
from stochdg import paper
from stochdg._compiler.block import Block
from stochdg._ldg.limiters.base import CellAverages
from stochdg._mesh.grid import grid_of

BOTH = [sd.TVBLimiter(1), sd.BoundsLimiter(-1, 1)]
DOMAINS = [
    sd.Box(7, grading=lambda x: x**1.5),
    sd.Box(4, 2),
    sd.Box(3, 3),
    *map(mesh_file, ["square_tri", "square_quad", "cube_tet", "cube_hex"]),
]


def cell_means(averages, by_cell):
    return (averages.mean_weights[:, None] @ by_cell)[:, 0]


def apply(averages, limit, by_cell):
    """In place, on an array (cells, nodes, paths)."""
    paths = by_cell.shape[2]
    block = Block.holding(paths)
    vector, columns = block.zeros(averages.nodes.size), np.full((averages.nodes.size, block.width), np.nan)
    columns[averages.nodes, :paths] = by_cell
    block.write(columns, vector)
    limit(block, vector)()
    by_cell[...] = block.as_columns(vector)[averages.nodes, :paths]


def extreme(result):
    return abs(result._fields.space.values(nodal(result), result._fields.space.cell.lattice(23).coordinates)).max()


@pytest.mark.parametrize("a", [0, 1])
@pytest.mark.parametrize(
    ("dim", "cells", "end", "degree"), [(1, 80, 1.5, 1), (1, 80, 1.5, 2), (2, 24, 1, 1), (2, 24, 1, 2)]
)
def test_burgers_past_the_shock_overshoots_by_under_one_percent(dim, cells, end, degree, a):
    equation = (paper.burgers_1d if dim == 1 else paper.burgers_2d)(a)
    arguments = equation, sd.PeriodicBox(cells, dim), degree, end, 1500 if dim == 1 else 400
    limited = sd.solve(*arguments, seed=1, limiter=BOTH, observables=MASS, save_at=np.linspace(0, end, 11))
    assert max(map(extreme, limited.snapshots)) < 1.01 < 1.1 < extreme(sd.solve(*arguments, seed=1))
    assert np.ptp(limited.observables["mass"]) < 1e-10
    if not a:
        assert extreme(sd.solve(*arguments, limiter=sd.TVBLimiter(0.1))) < 1.01


@pytest.mark.parametrize("name", ["torus_tri", "square_quad"])
def test_a_square_wave_stays_in_bounds_on_unstructured_meshes(name):
    equation = sd.Equation(
        lambda s: conditional(abs(s.x[0] - 0.5) < 0.2, 1, -1), flux=lambda s: as_vector([s.u, s.u / 2])
    )
    arguments = equation, mesh_file(name, periodic=True), 1, 0.2, 200
    unlimited = extreme(sd.solve(*arguments)) - 1
    assert unlimited > 0.1
    assert extreme(sd.solve(*arguments, limiter=sd.BoundsLimiter(-1, 1))) < 1 + 1e-12
    assert extreme(sd.solve(*arguments, limiter=sd.TVBLimiter(0))) - 1 < unlimited / 4


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "domain", [sd.PeriodicBox(16, bounds=(0, 1)), sd.PeriodicBox(10, 2, (0, 1)), mesh_file("torus_tri")]
)
def test_smooth_solutions_keep_their_order(domain, degree):
    """A travelling wave that touches both bounds, with steps that shrink like h^3."""

    def exact(s):
        return sin(2 * np.pi * (sum(s.x) - domain.dim * s.t) + 0.3)

    equation = sd.Equation(exact, flux=lambda s: [s.u] * domain.dim)
    limiter = [sd.TVBLimiter(40 * domain.dim), sd.BoundsLimiter(-1, 1)]
    steps = [30, 240, 1920] if domain.dim == 1 else [30, 240]
    study = sd.convergence(equation, domain, degree, 0.02, steps, 1, exact=exact, levels=len(steps), limiter=limiter)
    assert study.rates().value[-1] > degree + 1 - 0.2


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_slope_limiter_leaves_linear_functions_alone(domain):
    equation = sd.Equation(lambda s: sum((axis + 1) * s.x[axis] for axis in range(domain.dim)))
    assert_same(
        nodal(sd.solve(equation, domain, 2, 1, 1, limiter=sd.TVBLimiter(0))), nodal(sd.solve(equation, domain, 2, 1, 1))
    )


def test_in_one_dimension_the_slope_limiter_is_minmod():
    averages = CellAverages(grid := grid_of(sd.PeriodicBox(50, bounds=(0, 50)).mesh()), 1)
    values = np.random.default_rng(0).normal(size=(50, 2, 3))
    x = averages.patch.positions()[:, :, 0]
    direction, order = np.sign(x[:, -1] - x[:, 0])[:, None], grid.position.argsort()

    def half_jump():
        return ((values[:, 1] - values[:, 0]) * direction * 3**0.5 / 2)[order]

    means = values.mean(axis=1)[order]
    candidates = np.array([half_jump(), np.roll(means, -1, 0) - means, means - np.roll(means, 1, 0)])
    apply(averages, sd.TVBLimiter(0)._bind(averages), values)
    assert_same(half_jump(), np.maximum(candidates.min(axis=0), 0) + np.minimum(candidates.max(axis=0), 0), 1e-8)


@given(
    st.sampled_from(DOMAINS),
    st.integers(1, 2),
    st.integers(0, 999),
    st.sampled_from([(-1, 1), (-0.5, None), (None, 0.5)]),
)
def test_limiters_conserve_mass_and_the_bounds_hold(domain, degree, seed, bounds):
    averages = CellAverages(grid_of(domain.mesh()), degree)
    values = np.random.default_rng(seed).normal(size=(*averages.nodes.shape, 2))
    values -= averages.volumes @ cell_means(averages, values) / averages.volumes.sum()
    means = cell_means(averages, values)
    flattened = values.copy()
    apply(averages, sd.TVBLimiter(0)._bind(averages), flattened)
    assert_same(cell_means(averages, flattened), means, 1e-12)

    apply(averages, sd.BoundsLimiter(*bounds)._bind(averages), values)
    assert abs(averages.volumes @ cell_means(averages, values)).max() < 1e-12 * averages.volumes.sum()
    checked = averages.basis.table(averages.basis.cell.lattice(4).coordinates) @ values
    assert (bounds[0] or -np.inf) - 1e-12 <= checked.min() <= checked.max() <= (bounds[1] or np.inf) + 1e-12


def test_made_up_mass_is_warned_about_where_the_noise_has_no_step_of_its_own():
    noise = sd.Noise(lambda s: sqrt(max_value(s.u * (1 - s.u), 0)), sd.FourierWiener(sd.PowerLawSpectrum(1), 8))
    equation = sd.Equation(lambda s: conditional(s.x[0] < 0, 1, 0), 1, source=lambda s: s.u * (1 - s.u), noise=noise)
    with pytest.warns(sd.StabilityWarning, match="making up mass"):
        sd.ensemble(equation, sd.Box(40, bounds=(-5, 15)), 0, 1, 64, 8, seed=1, limiter=sd.BoundsLimiter(0, 1))


def test_an_excess_goes_to_the_nearest_cells_with_room():
    equation = sd.Equation(lambda s: conditional(abs(s.x[0] - 10.5) < 0.5, 4.5, 0))
    result = sd.solve(equation, sd.PeriodicBox(40, bounds=(0, 40)), 0, 1, 1, limiter=sd.BoundsLimiter(0, 1))
    u = result.on_grid(40)[1]
    assert u[8:13] == pytest.approx([0.75, 1, 1, 1, 0.75], abs=0.02)
    assert (u.sum(), u[:7].max(), u[14:].max()) == pytest.approx((4.5, 0, 0), abs=1e-12)


@pytest.mark.parametrize("bounds", [(0, 1), (0, None), (None, 0)])
def test_means_that_underflow_stay_finite(bounds):
    averages = CellAverages(grid_of(sd.PeriodicBox(40, bounds=(0, 1)).mesh()), 0)
    values = np.zeros((40, 1, 4))
    values[10, 0] = [5e-324, -5e-324, 1e-320, -1e-320]
    apply(averages, sd.BoundsLimiter(*bounds)._bind(averages), values)
    assert abs(values).max() <= 1e-319
