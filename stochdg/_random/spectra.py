"""Isotropic spectral densities S(|k|), the Fourier transforms of covariances C(|x - y|)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base import arguments

Spectrum = Callable[[np.ndarray, int], np.ndarray]


class _PositiveFields:
    def __post_init__(self) -> None:
        vars(self).update({name: arguments.positive(name, value) for name, value in vars(self).items()})


@dataclass(frozen=True)
class MaternSpectrum(_PositiveFields):
    """C(r) = variance 2^(1-nu) / Gamma(nu) z^nu K_nu(z), with z = sqrt(2 nu) r / length, nu = smoothness."""

    length: float
    smoothness: float = 1.5
    variance: float = 1.0

    def __call__(self, wavenumber: np.ndarray, dim: int) -> np.ndarray:
        nu = self.smoothness
        inverse_square = self.length**2 / (2 * nu)
        gammas = math.exp(math.lgamma(nu + dim / 2) - math.lgamma(nu))
        peak = self.variance * gammas * (4 * math.pi * inverse_square) ** (dim / 2)
        return peak * (1 + inverse_square * wavenumber**2) ** -(nu + dim / 2)


@dataclass(frozen=True)
class GaussianSpectrum(_PositiveFields):
    """C(r) = variance exp(-r^2 / (2 length^2))."""

    length: float
    variance: float = 1.0

    def __call__(self, wavenumber: np.ndarray, dim: int) -> np.ndarray:
        peak = self.variance * (2 * math.pi * self.length**2) ** (dim / 2)
        return peak * np.exp(-((self.length * wavenumber) ** 2) / 2)


@dataclass(frozen=True)
class PowerLawSpectrum(_PositiveFields):
    """S(k) = amplitude |k|^(-exponent), with no constant mode."""

    exponent: float
    amplitude: float = 1.0

    def __call__(self, wavenumber: np.ndarray, dim: int) -> np.ndarray:
        return self.amplitude * np.where(wavenumber > 0, wavenumber, np.inf) ** -self.exponent
