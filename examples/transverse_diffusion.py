"""The paper's fifth example: the work done on a rotating diffusion, with a neural drift.

The paper's recipe takes minutes, and half an hour at its own size. Newton's method takes a second.
"""

import argparse
from pathlib import Path

import keras
import numpy as np

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--paper", action="store_true", help="the paper's number and length of paths")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

# As printed in the paper, M has the wrong sign above the diagonal: it is singular.
M = np.array([[1.0, 1.0], [-1.0, 1.0]])
process = ld.Diffusion(drift=lambda x: -x @ M.T, noise=1.0, x0=[0.0, 0.0], dt=0.01)
work = ld.Observable(g=lambda x: 2 * np.stack([-x[:, 1], x[:, 0]], axis=1), name="work")
k = [-0.05, 0.0] if arguments.quick else ld.k_grid(-1.15, 0.15, 0.05)
trajectories, horizon = (200, 2) if arguments.quick else (2000, 15) if arguments.paper else (250, 8)

trainer = ld.LDSTOPTrainer(process, work, ld.controls.NeuralDrift(hidden=(16, 16)), seed=0)
trainer.compile("pathwise", keras.optimizers.Adagrad(0.015, initial_accumulator_value=0.0))
result = trainer.fit(k, epochs=50, trajectories=trajectories, horizon=horizon, average_last=35)
print(result)
result.plot(
    exact=lambda k: 1 - np.sqrt(1 - 4 * k * (1 + k)),
    label="neural drift",
    compare={"Newton": ld.LDSTOPTrainer(process, work, seed=0).fit(k)},
    path=arguments.output / "transverse_diffusion.png",
)
result.plot_convergence(path=arguments.output / "transverse_diffusion_convergence.png")
