"""Wiener processes W(x, t) = sum_m sqrt(gamma_m) e_m(x) B_m(t). None of them knows a mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import arguments
from .blocks import BisectedBlock, NoiseBlock, SeededBlock, SteppedBlock, pieces_of_a_step
from .process import Draws, Process
from .spectra import Length, MaternSpectrum, Spectrum


class Wiener(Process):
    """The base of all Wiener processes: each mode follows a Brownian motion."""

    _has_areas = True

    @property
    def _in_space(self) -> Wiener:
        return self

    def _variance(self, spans: np.ndarray) -> np.ndarray:
        return spans

    def _block(self, draws: Draws) -> NoiseBlock:
        steps = draws.run_steps
        if draws.is_stepped:
            times = draws.times if draws.finer is None else draws.finer
            if draws.bisections:
                return BisectedBlock(draws.streams, times, draws.levels, draws.bisections, has_areas=steps is not None)
            return SteppedBlock(draws.streams, times, draws.levels, origin=draws.origin, has_areas=steps is not None)
        if steps is None:
            return SeededBlock(draws.streams, draws.times, draws.finer)
        pieces = [pieces_of_a_step(steps, some.total) for some in draws.modes]
        # The integrals are finer than the areas, so that an exact solution shows their error.
        return SeededBlock(draws.streams, draws.times, draws.finer, (pieces[draws.term], 4 * max(pieces)))


@dataclass(frozen=True)
class Brownian(Wiener):
    """One standard Brownian motion, the same at every point."""


@dataclass(frozen=True, init=False)
class QWiener(Wiener):
    """A Q-Wiener process with the eigenvalues gamma_m; `modes(x)` returns the list of e_m as UFL."""

    eigenvalues: tuple[float, ...]
    modes: Callable[[Any], Sequence[Any]]

    @arguments.suggests_keywords
    def __init__(self, eigenvalues: Any, modes: Callable[[Any], Sequence[Any]]) -> None:
        values = arguments.real_array("eigenvalues", eigenvalues)
        if values.ndim != 1 or values.size == 0:
            raise ValueError(f"eigenvalues must be a list with one number for each mode, not shape {values.shape}")
        if (values < 0).any():
            raise ValueError(f"eigenvalues must be non-negative, but one is {values.min()}")
        if not callable(modes):
            raise TypeError("modes must be a function of x that returns a list, such as lambda x: [sin(x[0])]")
        vars(self).update(eigenvalues=tuple(values.tolist()), modes=modes)


@dataclass(frozen=True, init=False)
class FourierWiener(Wiener):
    """A stationary Q-Wiener process in the Fourier modes of the mesh's bounding box.

    The modes are products of 1, cos and sin with up to `frequencies` periods in each direction,
    (2 frequencies + 1)^dim in all. A mode with wave vector k has the eigenvalue spectrum(|k|, dim).
    """

    spectrum: Spectrum
    frequencies: int

    @arguments.suggests_keywords
    def __init__(self, spectrum: Spectrum, frequencies: int) -> None:
        if not callable(spectrum):
            raise TypeError("spectrum must be a function of (wavenumber, dim), such as sd.MaternSpectrum(0.5)")
        vars(self).update(spectrum=spectrum, frequencies=arguments.whole("frequencies", frequencies, 0))


@dataclass(frozen=True, init=False)
class MaternWiener(Wiener):
    """A Wiener process with the Matern covariance, on any mesh that is not periodic and up to its boundary.

    `length` is the correlation length, or one for each direction. `smoothness` is nu: the field has derivatives below
    that order, and 0.5 gives the exponential covariance.
    The covariance is right to within `tolerance` times the variance.
    """

    spectrum: MaternSpectrum
    tolerance: float

    @arguments.suggests_keywords
    def __init__(self, length: Length, smoothness: float = 1.5, variance: float = 1.0, tolerance: float = 0.01) -> None:
        vars(self).update(
            spectrum=MaternSpectrum(length, smoothness, variance),
            tolerance=arguments.real("tolerance", tolerance, 1e-12, 0.5),
        )


@dataclass(frozen=True)
class WhiteNoise(Wiener):
    """Space-time white noise, projected on the solution's space: one mode for each degree of freedom."""


class InModesOfWiener(Process):
    """Another process in time, with the modes of a Wiener process in space."""

    wiener: Wiener

    @property
    def _in_space(self) -> Wiener:
        return self.wiener


def checked_wiener(wiener: Any) -> Wiener:
    if not isinstance(wiener, Wiener | None):
        raise TypeError(f"wiener must be a Wiener process such as sd.MaternWiener(0.5), not {wiener!r}")
    return wiener or Brownian()
