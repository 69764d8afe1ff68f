"""Finite-size scaling of the East model: its activity jumps ever closer to k = 0."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="small sizes")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

sizes = np.array([6, 9] if arguments.quick else [20, 30, 45, 70])
figure, transitions = Figure(figsize=(9, 3.6), layout="constrained"), []
activity, scaling = figure.subplots(1, 2)
for sites in sizes:
    process = ld.models.East(sites, c=0.2, boundary="excited")
    # Physicists write s = −k. The adaptive schedule adds points where a(k) jumps.
    schedule = ld.schedules.Adaptive(-np.geomspace(0.002, 0.5, 8) / sites, extra=6)
    result = ld.LDSTOPTrainer(process, process.activity()).fit(schedule, rtol=1e-6, verbose=0)
    print(f"{sites} sites\n{result}")
    s, a = -result.k, result.a / sites
    steepest = np.argmax(np.diff(a) / np.diff(result.k))
    transitions.append(np.sqrt(s[steepest] * s[steepest + 1]))
    activity.semilogx(s, a, ".-", label=f"{sites} sites")

exponent, offset = np.polyfit(np.log(sizes), np.log(transitions), 1)
scaling.loglog(sizes, transitions, "o", color="black")
scaling.loglog(sizes, np.exp(offset) * sizes**exponent, color="grey", label=f"slope {exponent:.2f}")
activity.set(xlabel="s = −k", ylabel="flips a site in unit time")
scaling.set(xlabel="sites", ylabel="s at the largest susceptibility")
for panel in (activity, scaling):
    panel.legend()
figure.savefig(arguments.output / "east_scaling.png", dpi=150)
result.driven(result.k[steepest]).plot(path=arguments.output / "east_transition.png")
