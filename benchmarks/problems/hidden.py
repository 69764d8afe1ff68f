"""The wells of a line or a valley, hidden among 5 to 20 rotated coordinates.

The other coordinates relax independently, so they add a Gaussian term to λ, or nothing.
"""

import dataclasses

import numpy as np

from benchmarks.problems import diffusion_1d, diffusion_2d
from benchmarks.problems.landscape import Diffusing, draw_density, draw_motion, draw_rotation
from benchmarks.problems.posing import log_uniform


def draw(random: np.random.Generator) -> Diffusing:
    if random.uniform() < 0.75:
        line = diffusion_1d.draw_line(random)
        core = draw_motion(random, line, draw_density(random, line))
    else:
        core = diffusion_2d.draw_on(random, diffusion_2d.draw_valley(random))
    size = random.integers(5, 21)
    rates = log_uniform(random, 0.5, 3, size - len(core.start))
    weights = random.normal(0, 0.5 / np.sqrt(size), rates.size) * (random.uniform() < 1 / 3)
    spectators = random.normal(0, np.sqrt(core.landscape.temperature / rates))
    return dataclasses.replace(
        core,
        start=np.r_[core.start, spectators],
        frame=draw_rotation(random, size),
        origin=random.normal(0, 2, size),
        spectator_rates=rates,
        spectator_weights=weights,
    )
