"""A reaction term as a PyTorch network, trained on paths.

    du = (u_xx / 10 + R(u)) dt + dW / 2

The data are noisy records of paths with R = u - u^3 + sin(4 u) / 2. Their Wiener process is known, as a measured
forcing would be. The network gives R at 61 values of u, and a Table carries those into the equation.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import sin

import stochdg as sd

paths, iterations = (16, 60) if "--small" in sys.argv else (128, 400)
levels, random = np.linspace(-2.4, 2.4, 61), np.random.default_rng(1)
height, reaction = sd.Parameter(np.linspace(0.2, 2, paths)), sd.Table(np.zeros(61), levels)
unknown = sd.Equation(
    initial=lambda s: height(s) * sin(s.x[0]),
    diffusion=0.1,
    source=lambda s: reaction(s.u),
    noise=sd.Noise(0.5, sd.FourierWiener(sd.GaussianSpectrum(length=0.7), 6)),
)
box, truth = sd.PeriodicBox(32), unknown.replace(source=lambda s: s.u - s.u**3 + sin(4 * s.u) / 2)
run = {"T": 1, "steps": 100, "paths": paths, "seed": 1, "save_at": np.arange(1, 11) / 10}
run |= {"samples": {"u": lambda s: s.u}, "sample_at": 16}
data = torch.tensor(random.normal(sd.ensemble(truth, box, **run).samples["u"], 0.05))

torch.manual_seed(1)
layers = torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1)
network, u = torch.nn.Sequential(*layers).double(), torch.tensor(levels)[:, None]
simulate = sd.Model(unknown, box, inputs={"R": reaction}, **run).torch()
optimiser, losses = torch.optim.Adam(network.parameters(), lr=0.02), []
for _ in range(iterations):
    optimiser.zero_grad()
    loss = ((simulate({"R": network(u)[:, 0]})["u"] - data) ** 2).mean()
    loss.backward()
    optimiser.step()
    losses.append(loss.item() ** 0.5)
sd.print_once(f"the misfit falls from {losses[0]:.3f} to {losses[-1]:.3f}; the records' own noise is 0.05")
assert losses[-1] < losses[0] / 3

left, right = (figure := Figure(figsize=(8, 3.4), layout="constrained")).subplots(1, 2)
left.plot(levels, levels - levels**3 + np.sin(4 * levels) / 2, "k", linewidth=1, label="true")
left.plot(levels, network(u).detach(), ".", label="network")
left.set(xlabel="u", ylabel="R(u)", xlim=(-1.8, 1.8), ylim=(-4, 4))
left.legend()
right.semilogy(losses)
right.axhline(0.05, color="k", linewidth=1)
right.set(xlabel="iteration", ylabel="root mean square misfit")
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/learned_reaction.png")
