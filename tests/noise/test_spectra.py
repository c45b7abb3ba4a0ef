import numpy as np
import pytest
from scipy import integrate, special

import stochdg as sd

COVARIANCES = [
    (sd.GaussianSpectrum(0.7, 2), lambda r: 2 * np.exp(-(r**2) / (2 * 0.7**2))),
    (sd.MaternSpectrum(0.7, 0.5, 2), lambda r: 2 * np.exp(-r / 0.7)),
    (sd.MaternSpectrum(0.7, 1.5), lambda r: (1 + 3**0.5 * r / 0.7) * np.exp(-(3**0.5) * r / 0.7)),
]
RADIAL_KERNELS = {
    1: lambda k, r: 2 * np.cos(k * r),
    2: lambda k, r: 2 * np.pi * r * special.j0(k * r),
    3: lambda k, r: 4 * np.pi * r**2 * np.sinc(k * r / np.pi),
}


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("spectrum", "covariance"), COVARIANCES)
def test_a_spectrum_is_the_fourier_transform_of_its_covariance(spectrum, covariance, dim):
    for k in (0.0, 1.0, 3.0):
        transform = integrate.quad(lambda r, k=k: covariance(r) * RADIAL_KERNELS[dim](k, r), 0, 40, limit=200)[0]
        assert spectrum(np.array(k), dim) == pytest.approx(transform, rel=1e-7)


def test_a_power_law_has_no_constant_mode():
    assert sd.PowerLawSpectrum(2, 3)(np.array([0.0, 1.0, 2.0]), 2).tolist() == [0, 3, 0.75]
