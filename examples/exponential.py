"""The paper's first example: the mean of exponential variables, with pathwise gradients.

A log-normal control cannot be the tilted law, so it gives a strict lower bound on λ.
"""

import argparse
from pathlib import Path

import keras
import numpy as np
import tensorflow_probability as tfp

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer values of k")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

tfd = tfp.distributions
k = [0.0, 0.05] if arguments.quick else ld.k_grid(-2, 0.7, 0.05)


def fit(control):
    trainer = ld.LDSTOPTrainer(ld.IID(tfd.Exponential(1.0)), control=control, seed=0)
    trainer.compile("pathwise", keras.optimizers.Adagrad(0.05, initial_accumulator_value=0.0))
    return trainer.fit(k, epochs=100, horizon=10_000, average_last=25)


result = fit(ld.controls.Family(tfd.Exponential, rate=1.0))
limited = fit(ld.controls.Family(tfd.LogNormal, loc=0.0, scale=1.0))
print(result)
result.plot(
    exact=lambda k: -np.log(1 - k),
    label="exponential control",
    compare={"log-normal control": limited},
    path=arguments.output / "exponential.png",
)
result.plot_convergence(path=arguments.output / "exponential_convergence.png")
