"""The stochastic heat equation, driven by each kind of ready-made noise.

du = laplace u dt / 20 + dW
"""

import sys

from matplotlib.figure import Figure

import stochdg as sd

cells, frequencies = (6, 3) if "--small" in sys.argv else (48, 40)
noises = {
    "Gaussian": sd.FourierWiener(sd.GaussianSpectrum(length=0.4), frequencies),
    "Matern": sd.FourierWiener(sd.MaternSpectrum(length=0.4, smoothness=0.5), frequencies),
    "power law": sd.FourierWiener(sd.PowerLawSpectrum(exponent=2), frequencies),
    "white": sd.WhiteNoise(),
}
figure = Figure(figsize=(14, 3.2), layout="constrained")
for (name, wiener), axes in zip(noises.items(), figure.subplots(1, 4), strict=True):
    heat = sd.Equation(initial=0.0, diffusion=0.05, noise=sd.Noise(1.0, wiener))
    path = sd.solve(heat, sd.PeriodicBox(cells, dim=2), T=0.2, steps=40, seed=1)
    axes.text(0.03, 0.04, name, transform=axes.transAxes, backgroundcolor="white")
    path.plot("results/random_fields.png", ax=axes, cmap="RdBu_r")
    sd.print_once(f"{name}: the standard deviation over space is {path.on_grid(100)[-1].std():.3f}")
