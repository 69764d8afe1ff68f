"""Seeded random problems with known answers, to measure how often `fit` is right.

Each family draws a model in natural units. The library gets it in random units, through the
public API only. The reference solves it in NumPy and SciPy, with none of the library's numerics.
"""

import numpy as np

from benchmarks.problems import (
    diffusion_1d,
    diffusion_2d,
    extended,
    hidden,
    iid,
    lattice,
    misleading,
    network,
)
from benchmarks.problems.posing import Problem, Reference, pose

__all__ = ["ALL_FAMILIES", "FAMILIES", "Problem", "Reference", "problem"]

_DRAWS = {
    "diffusion_1d": diffusion_1d.draw,
    "diffusion_2d": diffusion_2d.draw,
    "hidden": hidden.draw,
    "network": network.draw,
    "lattice": lattice.draw,
    "iid": iid.draw,
}
FAMILIES = tuple(_DRAWS)
_DRAWS |= {
    "walls": extended.draw_walls,
    "resets": extended.draw_resets,
    "switches": extended.draw_switches,
    "cycles": extended.draw_cycles,
    "black_box": extended.draw_box,
}
ALL_FAMILIES = (*_DRAWS, "misleading")  # the later ones are drawn only by name


def problem(seed: int, family: str | None = None) -> Problem:
    """The problem of this seed. With no `family`, successive seeds cycle through `FAMILIES`."""
    if family is None:
        family = FAMILIES[seed % len(FAMILIES)]
    if family not in ALL_FAMILIES:
        raise ValueError(f"There is no family {family!r}. Choose from {', '.join(ALL_FAMILIES)}.")

    random = np.random.default_rng([seed, ALL_FAMILIES.index(family)])
    if family == "misleading":  # each of its problems chooses its own two values of k
        return misleading.pose(seed, random)
    return pose(family, _DRAWS[family], random)
