"""Active Brownian particles: how they do unusually little work by running into each other."""

import argparse
from pathlib import Path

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
driven = result.driven(-0.1)
duration = 0.02 if arguments.quick else 0.5
driven.plot(duration, path=arguments.output / "active_particles_snapshots.png")
driven.animate(
    arguments.output / "active_particles.gif", duration, frames=4 if arguments.quick else 60
)
