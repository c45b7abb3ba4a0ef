"""The variance at a point is the variance of the paths' values there."""

import numpy as np
import pytest
from matplotlib import pyplot
from support import assert_same, mesh_file

import stochdg as sd

WHITE = sd.Equation(3, noise=sd.Noise(1, sd.WhiteNoise()))


def test_white_noise_has_the_variance_of_its_projection_at_every_point():
    stats = sd.ensemble(WHITE, sd.PeriodicBox(3, bounds=(0, 3)), 1, 1, 1, paths=40_000, seed=1)
    x = np.array([0.5, 0.999, 1.3])
    assert stats.at(x, "variance") == pytest.approx(1 + 12 * (x % 1 - 0.5) ** 2, rel=4.5 * (2 / 40_000) ** 0.5)


@pytest.mark.parametrize(
    ("domain", "degree"),
    [
        (sd.Box(3), 0),
        (sd.Box(3), 5),
        (sd.Box(2, 2), 2),
        (sd.Box(1, 3), 1),
        (mesh_file("square_tri"), 1),
        (sd.Box(1, 3, simplex=True), 2),
    ],
)
def test_it_is_the_sample_variance_also_when_extended_and_loaded(tmp_path, domain, degree):
    arguments = WHITE, domain, degree, 1, 2
    values = np.array([sd.solve(*arguments, seed=1, path=path).on_grid(5)[-1] for path in range(5)])
    for paths in (2, 5):
        stats = sd.ensemble(*arguments, paths=paths, seed=1, save_at=[0], output=tmp_path)
    for result in (stats, sd.load(tmp_path)):
        assert_same(result.on_grid(5, "variance")[-1], values.var(axis=0, ddof=1), 1e-11)
        assert_same(result.on_grid(5, "standard_error")[-1], values.std(axis=0, ddof=1) / 5**0.5, 1e-10)
        assert not result.snapshots[0].on_grid(5, "variance")[-1].any()


def test_it_is_never_negative_where_it_vanishes():
    equation = sd.Equation(0, noise=lambda s: (s.x[0] - 0.3) * (s.x[0] - 0.7))
    stats = sd.ensemble(equation, sd.Box(1, bounds=(0, 1)), 2, 1, 1, paths=9, seed=1)
    x = np.add.outer([0.3, 0.7], 1e-12 * np.arange(-50, 50))
    for quantity in ("variance", "standard_error"):
        assert 0 <= stats.at(x, quantity).min() <= stats.at(x, quantity).max() < 1e-8


@pytest.mark.parametrize("quantity", ["variance", "standard_error"])
def test_pictures_show_it(quantity):
    line, surface = (sd.ensemble(WHITE, sd.Box(1, dim), 1, 1, 1, paths=4, seed=1) for dim in (1, 2))
    x, drawn = line.plot(quantity=quantity).axes[0].lines[0].get_xydata()[:-1].T
    assert len(x) > 4
    assert_same(drawn, line.at(x, quantity))
    x, edge = line.plot().axes[0].collections[0].get_paths()[0].vertices.T
    assert_same(abs(edge - line.at(x)), line.at(x, "variance") ** 0.5)
    picture = surface.plot(quantity=quantity).axes[0].collections[0]
    pyplot.close("all")
    points = np.column_stack([picture._triangulation.x, picture._triangulation.y])
    assert_same(picture.get_array(), surface.at(points, quantity))
