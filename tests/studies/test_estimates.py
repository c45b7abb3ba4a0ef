import numpy as np
import pytest

from stochdg._studies.convergence import estimates


def test_intervals_cover_the_true_moments_and_rates_as_often_as_they_claim():
    random, sizes, hits = np.random.default_rng(0), np.array([0.2, 0.1]), []
    for _ in range(1000):
        shared, own = random.normal(size=(2, 400, 2))
        errors = abs(0.8 * shared[:, :1] + 0.6 * own) * sizes**1.5
        moment, rate = estimates.moments(errors, 2, 0.9), estimates.rates(errors, sizes, 2, 0.9)
        hits.append([moment.lower[0] < 0.2**1.5 < moment.upper[0], rate.lower[1] < 1.5 < rate.upper[1]])
    assert np.mean(hits, axis=0) == pytest.approx(0.9, abs=0.04)


def test_moments_survive_zero_huge_and_infinite_errors():
    errors = np.array([[0, 3e200, 1], [0, 4e200, np.inf]])
    assert estimates.moments(errors, 2, 0.95).value == pytest.approx([0, 12.5**0.5 * 1e200, np.inf])
    assert estimates.moments(errors, np.inf, 0.95).value == pytest.approx([0, 4e200, np.inf])
