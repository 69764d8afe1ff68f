"""Spins on a square lattice flip at random. To stay aligned for long, they grow domains."""

import argparse
from pathlib import Path

import numpy as np

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()

side, k = (3 if arguments.quick else 8), 0.35
process = ld.LatticeProcess({"0>1": 1.0, "1>0": 1.0}, np.zeros((side, side)))
alignment = process.count({"00": 1, "11": 1, "01": -1, "10": -1})
result = ld.LDSTOPTrainer(process, alignment, seed=0).fit(k, seconds=120)
print(result)
result.driven(k).plot(path=arguments.output / "spins.png")
result.driven(k).animate(arguments.output / "spins.gif", frames=4 if arguments.quick else 60)
