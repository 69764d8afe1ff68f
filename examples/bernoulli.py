"""The paper's second example: the mean of coin tosses, with the score gradient.

Relaxing the coin to a continuous law allows pathwise gradients, but changes the problem.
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
k = ld.k_grid(-0.2, 0.2, 0.2) if arguments.quick else ld.k_grid(-3, 3, 0.2)


def fit(law, control, gradient):
    trainer = ld.LDSTOPTrainer(ld.IID(law), control=control, seed=0)
    trainer.compile(gradient, keras.optimizers.Adagrad(0.02, initial_accumulator_value=0.0))
    return trainer.fit(k, epochs=25, horizon=10_000, average_last=10)


result = fit(tfd.Bernoulli(probs=0.5), ld.controls.Family(tfd.Bernoulli, probs=0.5), "score")
relaxed = fit(
    tfd.RelaxedBernoulli(temperature=0.1, probs=0.5),
    ld.controls.Family(tfd.RelaxedBernoulli, fixed=["temperature"], temperature=0.1, probs=0.5),
    "pathwise",
)
print(result)
result.plot(
    exact=lambda k: np.log((1 + np.exp(k)) / 2),
    label="score gradient",
    compare={"relaxed Bernoulli": relaxed},
    path=arguments.output / "bernoulli.png",
)
