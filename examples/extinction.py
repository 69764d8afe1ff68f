"""How long does a population last, and how does it look while it survives?"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer sizes")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)


def population(capacity):
    """X → 2X at rate 2, X → 0 at rate 1, and crowding, 2X → X. It ends at 0."""
    network = ld.models.ReactionNetwork(
        reactants=[[1], [1], [2]],
        products=[[2], [0], [1]],
        rate_constants=[2.0, 1.0, 1 / capacity],
        x0=[capacity],
    )
    return ld.LDSTOPTrainer(network.killed(lambda x: x[:, 0] == 0), seed=0)


capacities = [10, 40] if arguments.quick else [10, 20, 40, 80, 160]
lifetimes = [1 / population(size).fit(0.0, verbose=0).escape_rate for size in capacities]

trainer = population(capacities[0])
survival = trainer.log_survival(lifetimes[0] * np.array([0.1, 0.5, 1, 2, 4]), verbose=0)
print(survival)
survival.plot(path=arguments.output / "extinction_survival.png")

figure = Figure(figsize=(9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogy(capacities, lifetimes, "o-")
left.set(xlabel="capacity", ylabel="lifetime")
paths = trainer.fit(0.0, verbose=0).driven(0.0).simulate(3, horizon=600, seed=0)
for times, counts in zip(paths.times, paths.states[:, :, 0], strict=True):
    right.step(times, counts, where="post", linewidth=1)
right.set(xlabel="time", ylabel="population, given that it survives", ylim=(0, None))
figure.savefig(arguments.output / "extinction.png", dpi=150)
