"""Nerve pulses in the FitzHugh-Nagumo equations. A stimulus sends one each way, and noise blurs their arrival.

du = (u_xx + u - u^3 / 3 - v) dt + 0.1 dW,    dv = 0.08 (u + 0.7 - 0.8 v) dt
"""

import sys

from ufl import exp

import stochdg as sd

axon = sd.System(
    {
        "u": sd.Equation(
            initial=lambda s: -1.2 + 3 * exp(-(s.x[0] ** 2) / 16),
            diffusion=1.0,
            source=lambda s: s.u - s.u**3 / 3 - s.v,
            noise=sd.Noise(0.1, sd.FourierWiener(sd.GaussianSpectrum(length=3.0), 32)),
        ),
        "v": sd.Equation(initial=-0.625, source=lambda s: 0.08 * (s.u + 0.7 - 0.8 * s.v)),
    }
)

if __name__ == "__main__":
    cells, steps, paths = (32, 20, 3) if "--small" in sys.argv else (256, 2500, 200)
    line, end = sd.PeriodicBox(cells, bounds=(-64, 64)), steps / 50
    stats = sd.ensemble(axon, line, 2, T=end, steps=steps, paths=paths, seed=1, save_at=[0.4 * end])
    stats.snapshots.plot("results/fitzhugh_nagumo.png")
    sd.print_once(f"mean recovery at the stimulus: {stats['v'].at(0.1):.4f}")
