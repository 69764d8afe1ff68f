"""Seeded random problems with known answers, to measure how often `fit` is right.

Each family draws a model in natural units. The library gets it in random units, through the
public API only. The reference solves it in NumPy and SciPy, with none of the library's numerics.
"""

import numpy as np

from benchmarks.problems import diffusion_1d, diffusion_2d, hidden, iid, lattice, network
from benchmarks.problems.posing import Problem, Reference, pose

__all__ = ["FAMILIES", "Problem", "Reference", "problem"]

_DRAWS = {
    "diffusion_1d": diffusion_1d.draw,
    "diffusion_2d": diffusion_2d.draw,
    "hidden": hidden.draw,
    "network": network.draw,
    "lattice": lattice.draw,
    "iid": iid.draw,
}
FAMILIES = tuple(_DRAWS)


def problem(seed: int, family: str | None = None) -> Problem:
    """The problem of this seed. With no `family`, successive seeds cycle through `FAMILIES`."""
    if family is None:
        family = FAMILIES[seed % len(FAMILIES)]
    if family not in FAMILIES:
        raise ValueError(f"There is no family {family!r}. Choose from {', '.join(FAMILIES)}.")
    return pose(family, _DRAWS[family], np.random.default_rng([seed, FAMILIES.index(family)]))
