"""Draw the README's figure."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import diffusionbc as dbc
import stochastic

dbc.enable_x64()
mutation = dbc.TwoStep(0.27, 0.89)
front = dbc.front(dbc.Protocol(mutation, 1.2))
runs = {
    f"$N = 2^{{{power}}}$": stochastic.simulate(
        dbc.Protocol(mutation, 1.2, population=2.0**power),
        20_000,
        key=jax.random.key(power),
        replicates=8,
    )
    for power in (20, 50, 100)
}
pde = dbc.solve_boundary(front, np.geomspace(1, 20_000, 200))
figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.2), layout="constrained")
dbc.plot.threshold(runs | {"diffusion equation": pde}, front, ax=left)
dbc.plot.pulse(runs, front, ax=right)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, metadata={"Software": None})
