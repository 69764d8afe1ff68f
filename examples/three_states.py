"""The paper's fourth example: the mean state of a jump process with three states.

It compares the score gradient's truncated sum with the full one.
"""

import argparse
from pathlib import Path

import keras
import numpy as np

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

process = ld.JumpProcess((1 - np.eye(3)) / 2)
observable = ld.Observable(f=[0, 1, 2], name="mean state")
k = [0.0, 0.1] if arguments.quick else ld.k_grid(-2, 2, 0.1)
epochs = 20 if arguments.quick else 100


def fit(sums):
    trainer = ld.LDSTOPTrainer(process, observable, ld.controls.RateTable(), seed=0)
    optimizer = keras.optimizers.Adagrad(0.05, initial_accumulator_value=0.0)
    trainer.compile(ld.gradients.Score(sums), optimizer)
    result = trainer.fit(k, epochs, trajectories=1000, horizon=50, average_last=epochs // 2)
    result.plot_convergence(path=arguments.output / f"three_states_{sums}.png")
    return result


truncated, full = fit("truncated"), fit("untruncated")
print(truncated)
truncated.plot(
    exact=lambda k: ld.exact.scgf(process, observable, k),
    label="truncated sum",
    compare={"full sum": full},
    path=arguments.output / "three_states.png",
)
