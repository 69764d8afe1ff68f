"""Active Brownian particles: how they do unusually little work by running into each other."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

process = ld.models.ActiveBrownian(4 if arguments.quick else 16)
trainer = ld.LDSTOPTrainer(process, process.active_work(), seed=0)
# The horizon spans a few times 1/Dr, in which a particle forgets its heading.
if arguments.quick:
    result = trainer.fit([-0.1, 0.0], trajectories=64, horizon=1.0)
else:
    result = trainer.fit([-0.1, -0.05, 0.0], horizon=2.5)
print(result)  # λ is a lower bound here: `trainer.refine(result)` measures the rest
result.plot(path=arguments.output / "active_particles.png")

figure = Figure(figsize=(9, 6.4), layout="constrained")
box, free_work = process.box, process.particles * process.speed**2 / process.diffusivity
for row, k in zip(figure.subfigures(2), (0.0, -0.1), strict=True):
    driven = result.driven(k)
    name = f"Driven, k = {k:g}" if k else "Typical"
    row.suptitle(f"{name}: {driven.a / free_work:.0%} of the typical work of free particles")
    states = driven.simulate(3, horizon=0.1, seed=1).states[:, -1]
    for panel, state in zip(row.subplots(1, 3), states, strict=True):
        x, y, angle = state.reshape(-1, 3).T
        for dx, dy in box * (np.indices((3, 3)).reshape(2, -1).T - 1):  # the periodic images
            for centre in zip(x + dx, y + dy, strict=True):
                panel.add_patch(Circle(centre, 0.5, facecolor="lightsteelblue", edgecolor="grey"))
            arrows = {"pivot": "middle", "units": "xy", "scale": 1.4, "width": 0.06}
            panel.quiver(x + dx, y + dy, np.cos(angle), np.sin(angle), **arrows)
        panel.set(xlim=(0, box), ylim=(0, box), xticks=[], yticks=[], aspect="equal")
figure.savefig(arguments.output / "active_particles_snapshots.png", dpi=150)
