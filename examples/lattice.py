"""The East model of a glass: how trajectories of unusually low and high activity look."""

import argparse
from pathlib import Path

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

process = ld.models.East(7 if arguments.quick else 24, c=0.3, boundary="excited")
trainer = ld.LDSTOPTrainer(process, process.activity(), seed=0)
k = [-0.3, -0.2, -0.1, -0.05, -0.02, -0.01, -0.005, 0.0, 0.02, 0.05, 0.1, 0.2, 0.3]
result = trainer.fit([-0.3, 0.0, 0.3] if arguments.quick else k)
print(result)
result.plot(path=arguments.output / "lattice.png")
result.driven(-0.3).plot(path=arguments.output / "lattice_inactive.png")
result.driven(0.3).plot(path=arguments.output / "lattice_active.png")
