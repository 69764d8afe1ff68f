"""How likely is a firm to avoid default, and to keep a good rating while it does?"""

import argparse
from pathlib import Path

import numpy as np

import ldstop_tf as ld

# Made-up yearly moves between the ratings A, B and C, and default.
MADE_UP = [
    [0.92, 0.07, 0.009, 0.001],
    [0.05, 0.86, 0.08, 0.01],
    [0.01, 0.12, 0.75, 0.12],
    [0, 0, 0, 1],
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "matrix",
    nargs="?",
    type=Path,
    help="a CSV file with one header line; default is the last state",
)
parser.add_argument("--quick", action="store_true", help="fewer thresholds")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
if arguments.matrix and not arguments.matrix.is_file():
    parser.error(f"there is no file {arguments.matrix}")
arguments.output.mkdir(parents=True, exist_ok=True)

moves = np.loadtxt(arguments.matrix, delimiter=",", skiprows=1) if arguments.matrix else MADE_UP
ratings = np.arange(len(moves))  # 0 is the best
firm = ld.MarkovChain(moves, x0=1, absorbing=[ratings[-1]])
trainer = ld.LDSTOPTrainer(firm, ld.Observable(f=ratings, name="mean rating"), seed=0)

result = trainer.fit(ld.k_grid(-0.5, 1.0, 0.05), verbose=0)
print(f"In the long run firms default at the rate {result.escape_rate:.4f} a year.")
print(f"Those that survive have the mean rating {result.typical_value:.3f}.")
print(trainer.log_survival([1, 5, 10, 50], verbose=0))

# Alive after 50 years, with a mean rating that is this poor or poorer.
thresholds = np.linspace(result.typical_value, ratings[-2] - 0.1, 4 if arguments.quick else 12)
poor = trainer.log_probability(50, above=thresholds.round(2), verbose=0)
print(poor)
poor.plot(path=arguments.output / "credit_ratings.png")
