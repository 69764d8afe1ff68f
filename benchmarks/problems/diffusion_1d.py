"""Diffusions on a line or a ring, with one to three wells."""

import numpy as np
from numpy.polynomial import Polynomial

from benchmarks.problems.landscape import (
    Diffusing,
    Landscape,
    Measured,
    draw_barrier,
    draw_density,
    draw_motion,
)


def draw(random: np.random.Generator) -> Diffusing:
    landscape = draw_ring(random) if random.uniform() < 1 / 3 else draw_line(random)
    current = landscape.periodic and random.uniform() < 0.6
    return draw_motion(
        random, landscape, (draw_winding if current else draw_density)(random, landscape)
    )


def draw_line(random: np.random.Generator) -> Landscape:
    """A polynomial potential of degree four or six, whose wells have a mean curvature of 1."""
    wells, barrier = random.integers(1, 4), draw_barrier(random)
    if wells == 1:
        slope = Polynomial([0, 1, random.uniform(-0.6, 0.6), random.uniform(0.3, 1)])
        height = top = slope.integ()(1.0)  # with no pass, the rise over a unit length stands in
    else:
        flat = np.cumsum(random.uniform(0.85, 1.15, 2 * wells - 1))
        flat -= flat.mean()
        slope = Polynomial.fromroots(flat)
        slope /= slope.deriv()(flat[::2]).mean()
        levels = slope.integ()(flat)
        height, top = np.abs(np.diff(levels)).max(), levels.max()

    def force(xp, x):
        total = 0.0
        for coefficient in slope.coef[::-1].tolist():
            total = total * x - coefficient
        return [total]

    description = f"{wells}-well line, barrier {barrier:.1f}"
    return Landscape(description, slope.integ(), force, height / barrier, top)


def draw_ring(random: np.random.Generator) -> Landscape:
    """Unequal wells on a ring, and a constant push that may be enough to wash them out."""
    wells, barrier = int(random.integers(1, 4)), draw_barrier(random)
    uneven, phase = random.uniform(0, 0.3), random.uniform(0, 2 * np.pi)
    push = random.uniform(-1.3, 1.3) / wells

    def potential(x):
        return (np.cos(wells * x) + uneven * np.cos(x + phase)) / wells**2

    def force(xp, x):
        return [push + (wells * xp.sin(wells * x) + uneven * xp.sin(x + phase)) / wells**2]

    levels = potential(np.linspace(0, 2 * np.pi, 200))
    description = f"{wells}-well ring, barrier {barrier:.1f}, push {push * wells:.2f}"
    temperature = np.ptp(levels) / barrier
    return Landscape(description, potential, force, temperature, levels.max(), periodic=True)


def draw_winding(random: np.random.Generator, landscape: Landscape) -> Measured:
    """A current round a ring or torus, with tilts up to those that make paths run freely."""
    weights = [1.0, *random.uniform(-1, 1, landscape.dimension - 1).tolist()]
    ripple = random.uniform(0, 0.4) * random.integers(2)

    def g(xp, *x):
        return [weight * (1 + ripple * xp.cos(x[-1])) for weight in weights]

    force = np.abs(landscape.force(np, *landscape.below(0))).max()
    strongest = 0.7 * force / landscape.temperature
    return Measured("current", (strongest / 15, strongest), g=g)
