"""Random fields with a length for each direction, with very many modes, and conditioned on data."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from support import assert_mean, assert_same, nodal
from ufl import cos, sin

import stochdg as sd
from stochdg._ldg.draws import Draw
from stochdg._ldg.integration import Integration
from stochdg._mesh.grid import grid_of
from stochdg._random import brownian
from stochdg._random.sampling import Seed

WELLS, DATA = np.array([[0.2, 0.3], [0.5, 0.5], [0.9, 0.15]]), np.array([1.0, -0.5, 2.0])
POINTS = np.array([[0.03, 0.04], [0.33, 0.04], [0.03, 0.14], [0.33, 0.44], [0.6, 0.3], [0.97, 0.9]])


def matern(a, b, length, smoothness):
    z = np.sqrt(2 * smoothness) * np.linalg.norm((a[:, None] - b) / length, axis=2)
    return {0.5: 1, 1.5: 1 + z}[smoothness] * np.exp(-z)


def sampled(field, domain, points, paths, **further):
    asked = {"samples": {"f": field}, "sample_at": points, "seed": 1}
    return sd.ensemble(sd.Equation(0.0), domain, 1, 1, 1, paths, **asked, **further).samples["f"][:, 0]


def assert_covariance(found, expected, slack):
    """Within the sampling error, and the process's own tolerance."""
    products = found[:, :, None] * found[:, None, :]
    assert (abs(products.mean(axis=0) - expected) <= slack + 4.5 * products.std(axis=0) / len(found) ** 0.5).all()


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("smoothness", "tolerance", "paths"), [(1.5, 0.01, 6000), (0.5, 0.04, 2000)])
def test_each_direction_has_its_own_correlation_length(simplex, smoothness, tolerance, paths):
    field = sd.RandomField(sd.MaternWiener((0.6, 0.2), smoothness, tolerance=tolerance), per_path=True)
    found = sampled(field, sd.Box(8, 2, (0, 1), simplex=simplex), POINTS, paths)
    assert_covariance(found, matern(POINTS, POINTS, (0.6, 0.2), smoothness), tolerance)


@given(
    st.floats(0.1, 3), st.floats(0.1, 3), st.sampled_from([sd.GaussianSpectrum, lambda ls: sd.MaternSpectrum(ls, 4)])
)
def test_a_spectrum_with_two_lengths_has_its_variance_and_its_curvature_along_each(lx, ly, kind):
    kx, ky = (np.linspace(-60, 60, 601) / length for length in (lx, ly))
    spectrum = kind((lx, ly))(np.stack(np.meshgrid(kx, ky, indexing="ij"), axis=-1), 2) / (2 * np.pi) ** 2
    moments = [integrate.trapezoid(integrate.trapezoid(w * spectrum, ky), kx) for w in (1, kx[:, None] ** 2, ky**2)]
    curvature = 1 if kind is sd.GaussianSpectrum else 4 / 3
    assert moments == pytest.approx([1, curvature / lx**2, curvature / ly**2], rel=1e-5)


def test_equal_lengths_are_one_length_and_a_power_law_is_stretched_too():
    box = sd.Box((6, 4), bounds=[(0, 2), (0, 1)])
    for make in (sd.MaternWiener, lambda length: sd.FourierWiener(sd.GaussianSpectrum(length), 5)):
        assert_same(*(sampled(sd.RandomField(make(one)), box, POINTS, 1) for one in (0.2, (0.2, 0.2))), 1e-12)
    assert_same(sd.PowerLawSpectrum(2, 3, (2, 0.5))(np.array([[1, 0], [0, 1], [0, 0]]), 2), [3 / 4, 12, 0])


@pytest.mark.parametrize(
    ("domain", "wiener"),
    [
        (sd.Box((5, 3), bounds=(1, 2), grading=lambda x: x**2), sd.MaternWiener((0.2, 0.5), 0.5, tolerance=0.03)),
        (sd.Box(3, 2, (0, 1), simplex=True), sd.MaternWiener(0.2, 0.5, tolerance=0.04)),
        (sd.PeriodicBox(3, 3), sd.FourierWiener(sd.MaternSpectrum(0.3, 0.5), 16)),
        (sd.Box(1, 3, simplex=True), sd.FourierWiener(sd.MaternSpectrum(0.3, 0.5), 16)),
    ],
)
def test_the_fast_sum_of_many_modes_is_the_plain_sum_of_the_seeds_own_numbers(domain, wiener):
    draw = Draw(sd.RandomField(wiener), 0, Integration(grid_of(domain.mesh()), 1, None))
    streams = brownian.make_streams(f"{draw.label}, run 5", draw.expansion.on_rank, np.array([7]))
    assert draw.is_made_singly
    assert_same(draw.values(Seed(5), 7), draw.expansion.values(brownian.sample(streams, np.ones(1))[0]), 1e-10)


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("smoothness", "tolerance", "paths"), [(1.5, 0.002, 6000), (0.5, 0.04, 2000)])
def test_a_conditioned_field_has_krigings_mean_and_variance(simplex, smoothness, tolerance, paths):
    field = sd.RandomField(sd.MaternWiener(0.4, smoothness, tolerance=tolerance), per_path=True, given=(WELLS, DATA))
    found = sampled(
        field, sd.Box(8, 2, (0, 1), simplex=simplex), np.vstack([WELLS, POINTS]), paths, sampling="antithetic"
    )
    assert_same(found[:, :3], np.broadcast_to(DATA, (paths, 3)), 1e-9)
    gains = np.linalg.solve(matern(WELLS, WELLS, 0.4, smoothness), between := matern(WELLS, POINTS, 0.4, smoothness))
    # Mirrored pairs have the mean without any error of sampling.
    # It sums the covariances with these weights, and each of them may be off by the tolerance.
    mean, weights = found[:, 3:].mean(axis=0), np.linalg.solve(matern(WELLS, WELLS, 0.4, smoothness), DATA)
    assert abs(mean - DATA @ gains).max() < tolerance * abs(weights).sum()
    assert_covariance(found[::2, 3:] - mean, matern(POINTS, POINTS, 0.4, smoothness) - between.T @ gains, 2 * tolerance)


def test_given_data_reach_the_initial_value_both_engines_and_modes_of_ones_own():
    wiener = sd.QWiener([1, 4, 1], lambda x: [1, sin(x[0]), cos(x[0])])
    field = sd.RandomField(wiener, per_path=True, given=([0, np.pi / 2], [1, 3]))
    equation, box = sd.Equation(field, source=field), sd.Box(16)
    batched, reference = (sd.solve(equation, box, 4, 1, 1, seed=2, engine=one) for one in ("batched", "reference"))
    assert_same(batched.at([0, np.pi / 2]), [2, 6], 1e-4)
    assert_same(nodal(batched), nodal(reference))
    # The constant mode has the precision 1 + 1/4 + 1, and the data draw it towards 3/4 + 1.
    assert_mean(sampled(field, box, [np.pi], 4000), 2 * 1.75 / 2.25 - 1)


def test_a_stored_run_knows_the_data(tmp_path):
    def run(values):
        field = sd.RandomField(sd.MaternWiener(0.5), given=(WELLS, values))
        sd.solve(sd.Equation(field), sd.Box(2, 2, (0, 1)), 1, 1, 1, seed=1, output=tmp_path)

    run(DATA)
    run(DATA.tolist())
    with pytest.raises(sd.OutputError, match="equation"):
        run(DATA + 1e-3)


@pytest.mark.parametrize(
    ("distribution", "data", "words"),
    [
        (lambda: sd.MaternWiener((1, 2, 3)), None, "has 3 directions, but the mesh has 2"),
        (lambda: sd.FourierWiener(sd.GaussianSpectrum([0.1]), 2), None, "has 1 directions, but the mesh has 2"),
        (lambda: sd.MaternWiener((1, 0)), None, "each length must be positive"),
        (lambda: "normal", (WELLS, DATA), "needs a Gaussian field with a correlation length"),
        (lambda: sd.MaternWiener(0.5), (WELLS, DATA[:2]), "needs points .n, dim. and n values"),
        (lambda: sd.MaternWiener(0.5), (WELLS, [1, np.nan, 2]), "must be finite"),
        (lambda: sd.MaternWiener(0.5), (WELLS[:, 0], DATA), "have 1 coordinates"),
        (lambda: sd.MaternWiener(0.5), (WELLS + 0.2, DATA), "lies outside the mesh"),
        (lambda: sd.MaternWiener(0.5), (WELLS[[0, 0, 1]], DATA), "some points coincide"),
        (lambda: sd.QWiener([1], lambda x: [x[0]]), (WELLS, DATA), "too few modes"),
        (lambda: sd.QWiener([1], lambda x: [fd.Constant(1) + x[0]]), (WELLS, DATA), "can hold no Constant"),
    ],
)
def test_bad_lengths_and_data_are_refused(distribution, data, words):
    with pytest.raises(ValueError, match=words):
        sd.diagnose(sd.Equation(sd.RandomField(distribution(), given=data)), sd.Box(2, 2, (0, 1)))
