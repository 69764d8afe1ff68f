"""The East model of a glass: how trajectories of unusually low and high activity look."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

sites, duration = (7 if arguments.quick else 24), 200.0
process = ld.models.East(sites, c=0.3, boundary="excited")
trainer = ld.LDSTOPTrainer(process, process.activity(), seed=0)
result = trainer.fit([-0.3, 0.0, 0.3] if arguments.quick else [-0.3, -0.2, 0.0, 0.1, 0.2, 0.3])
print(result)
result.plot(path=arguments.output / "lattice.png")

figure = Figure(figsize=(8, 6), layout="constrained")
panels = figure.subplots(3, sharex=True)
names = {-0.3: "Driven, inactive", 0.0: "Typical", 0.3: "Driven, active"}
clock = np.linspace(0, duration, 1000)
for panel, (k, name) in zip(panels, names.items(), strict=True):
    driven = result.driven(k)
    # A jump process runs for a number of jumps, so ask for more than fit in the picture.
    path = driven.simulate(1, horizon=200 + 2 * driven.a * duration, seed=1)
    states = path.states[0, np.searchsorted(path.times[0], clock, side="right") - 1]
    extent = (0, duration, 0, sites)
    panel.imshow(
        states.T, cmap="Greys", aspect="auto", origin="lower", extent=extent, interpolation="none"
    )
    panel.set(ylabel="site", title=f"{name}: k = {k:g}, {driven.a:.2f} flips in unit time")
panels[-1].set_xlabel("time (excited sites are black)")
figure.savefig(arguments.output / "lattice_trajectories.png", dpi=150)
