"""Gene expression: how a cell keeps an unusually low or high amount of a protein."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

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

figure = Figure(figsize=(8, 5), layout="constrained")
panels = figure.subplots(2, sharex=True)
for k in (0.1, 0.0, -0.2):
    path = result.driven(k).simulate(1, horizon=3000, seed=1)
    shown = path.times[0] < 20
    for panel, counts in zip(panels, path.states[0].T, strict=True):
        label = f"driven, k = {k:g}" if k else "typical"
        panel.step(path.times[0, shown], counts[shown], where="post", linewidth=1, label=label)
for panel, name in zip(panels, network.species, strict=True):
    panel.set_ylabel(f"{name} molecules")
panels[-1].set_xlabel("time")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
figure.savefig(arguments.output / "reaction_network_trajectories.png", dpi=150)
