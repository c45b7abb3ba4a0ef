"""The transform of fft.h, against NumPy's."""

import numpy as np
import pytest

from stochdg._base import native
from stochdg._compiler import fft
from stochdg._compiler.block import Block

EXPORTED = """
void scrambling(const plan *f, pair *x) { transform(f, 2, x, 3); }
void unscrambling(const plan *f, pair *x) { transform_scrambled(f, 2, x, 3); }
"""


@pytest.mark.parametrize("length", [*range(1, 34), 40, 49, 64, 77, 128, 202, 360, 512])
def test_both_orders_agree_with_numpy(length):
    library = native.load(Block(1, 1).header + fft.FFT.read_text() + EXPORTED)
    lines = np.random.default_rng(length).standard_normal((length, 3, 2)) @ [1, 1j]
    spectra, order = np.fft.fft(lines, axis=0), fft.scrambled(length)
    for name, given, wanted in [("scrambling", lines, spectra[order]), ("unscrambling", lines[order], spectra)]:
        native.bind(library, name, fft.plan(length), found := given.copy())()
        assert abs(found[:, :2] - wanted[:, :2]).max() < 1e-14 * length
        assert (found[:, 2] == given[:, 2]).all()
