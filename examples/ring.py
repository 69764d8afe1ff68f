"""A particle is pushed round a ring. To carry no current, it lingers where the push is weak."""

import argparse
from pathlib import Path

import numpy as np

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer values of k")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()

ring = ld.Diffusion(drift=lambda x: 1.5 + np.sin(x), noise=1.0, x0=0.0, period=2 * np.pi)
current = ld.Observable(g=1.0, name="current")
result = ld.LDSTOPTrainer(ring, current, seed=0).fit(
    [-1.5, 0.0] if arguments.quick else ld.k_grid(-4, 1, 0.25)
)
print(result)
result.plot(path=arguments.output / "ring.png")
result.driven(-1.5).plot(path=arguments.output / "ring_driven.png")
