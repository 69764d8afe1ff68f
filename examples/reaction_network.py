"""Gene expression: how a cell keeps an unusually low or high amount of a protein."""

import argparse
from pathlib import Path

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

# 0 → mRNA,  mRNA → 0,  mRNA → mRNA + protein,  protein → 0
transcription, translation = 4.0, 3.0
network = ld.models.ReactionNetwork(
    reactants=[[0, 0], [1, 0], [1, 0], [0, 1]],
    products=[[1, 0], [0, 0], [1, 1], [0, 0]],
    rate_constants=[transcription, 1.0, translation, 1.0],
    x0=[4, 12],
    species=["mRNA", "protein"],
)


def exact(k):
    """Known here because the propensities are linear. It is infinite from k = 1/4."""
    return transcription * translation * k / (1 - (1 + translation) * k)


trainer = ld.LDSTOPTrainer(network, network.count("protein"), seed=0)
result = trainer.fit([-0.2, 0.0, 0.1] if arguments.quick else ld.k_grid(-0.3, 0.125, 0.025))
print(result)
result.plot(exact, path=arguments.output / "reaction_network.png")
result.driven(0.1).plot(path=arguments.output / "reaction_network_trajectories.png")
