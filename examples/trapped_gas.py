"""Charges in a trap, which repel with the energy −a ln r: how they keep unusually far apart."""

import argparse
from pathlib import Path

import numpy as np

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()

count, a, k = (3 if arguments.quick else 12), 3.0, -12.0
process = ld.models.Particles(
    pair=lambda r: -a * np.log(r),
    x0=np.linspace(-1, 1, count)[:, None],
    diffusivity=0.5,
    external=lambda x: -x,
)
result = ld.LDSTOPTrainer(process, process.pair_sum(lambda r: 1 / r**2), seed=0).fit(k)
print(result)
print("Calogero's exact λ:", (a - 0.5 - np.sqrt((a - 0.5) ** 2 - k)) * count * (count - 1) / 2)
result.driven(k).plot(path=arguments.output / "trapped_gas.png")
