"""Diffusions in a plane or on a torus. None is separable, and most have rotational forces."""

import numpy as np

from benchmarks.problems.diffusion_1d import draw_line, draw_winding
from benchmarks.problems.landscape import (
    Diffusing,
    Landscape,
    Measured,
    draw_barrier,
    draw_density,
    draw_motion,
)
from benchmarks.problems.posing import log_uniform, one_of


def draw(random: np.random.Generator) -> Diffusing:
    return draw_on(
        random, one_of(random, (draw_valley, draw_valley, _draw_moat, _draw_torus))(random)
    )


def draw_on(random: np.random.Generator, landscape: Landscape) -> Diffusing:
    draw_current = draw_winding if landscape.periodic else _draw_circulation
    measured = (draw_current if random.uniform() < 0.35 else draw_density)(random, landscape)
    return draw_motion(random, landscape, measured)


def draw_valley(random: np.random.Generator) -> Landscape:
    """A line's wells along the floor of a winding valley, which keeps their barriers."""
    line, steepness = draw_line(random), log_uniform(random, 0.7, 2)
    bend, phase = random.uniform(0.15, 0.5), random.uniform(0, 2 * np.pi)
    swirl = random.uniform(-1, 1) * (random.uniform() < 2 / 3)

    def potential(x, y):
        return line.potential(x) + steepness * (y - bend * np.sin(x + phase)) ** 2 / 2

    def force(xp, x, y):
        across = -steepness * (y - bend * xp.sin(x + phase))
        along = line.force(xp, x)[0] - across * bend * xp.cos(x + phase)
        return [along - swirl * across, across + swirl * along]

    description = f"{line.description.replace('line', 'valley')}, swirl {swirl:.2f}"
    return Landscape(description, potential, force, line.temperature, line.highest_pass, 2)


def _draw_moat(random: np.random.Generator) -> Landscape:
    """A circular trough round a hump, with one or two low points and a force along it."""
    barrier, swirl = draw_barrier(random), random.uniform(-0.5, 0.5)
    lean, squeeze = random.uniform(-0.03, 0.03), random.uniform(0, 0.06)

    def potential(x, y):
        return (x * x + y * y - 1) ** 2 / 8 + lean * y + squeeze * x * y

    def force(xp, x, y):
        inward = (x * x + y * y - 1) / 2
        return [-inward * x - (squeeze + swirl) * y, -inward * y - lean - (squeeze - swirl) * x]

    description = f"ring in a plane, hump {barrier:.1f}, swirl {swirl:.2f}"
    return Landscape(description, potential, force, 1 / 8 / barrier, 1 / 8, 2)


def _draw_torus(random: np.random.Generator) -> Landscape:
    """Two coupled rotors, each pushed. The first has one well or two."""
    wells, barrier = int(random.integers(1, 3)), draw_barrier(random)
    second, coupling = random.uniform(0.3, 0.8), random.uniform(0.1, 0.3)
    phase, (push_x, push_y) = random.uniform(0, 2 * np.pi), random.uniform(-0.6, 0.6, 2).tolist()

    def potential(x, y):
        return np.cos(wells * x) + second * np.cos(y) + coupling * np.cos(x - y + phase)

    def force(xp, x, y):
        pull = coupling * xp.sin(x - y + phase)
        return [push_x + wells * xp.sin(wells * x) + pull, push_y + second * xp.sin(y) - pull]

    def slowed(xp, x, y):  # to a curvature near 1, as the tilts assume
        return [part / wells**2 for part in force(xp, x, y)]

    description = f"{wells}-well torus, barrier {barrier:.1f}"
    return Landscape(
        description,
        lambda x, y: potential(x, y) / wells**2,
        slowed,
        temperature=2 / barrier / wells**2,
        highest_pass=(1 + second + coupling) / wells**2,
        dimension=2,
        periodic=True,
    )


def _draw_circulation(random: np.random.Generator, landscape: Landscape) -> Measured:
    """Turning about a point. A bounded g keeps λ finite at every k."""
    centre_x, centre_y = random.normal(0, 0.3, 2).tolist()

    def g(xp, x, y):
        return [-xp.sin(y - centre_y), xp.sin(x - centre_x)]

    strongest = min(0.25 / landscape.temperature, 1 / np.sqrt(landscape.temperature))
    return Measured("circulation", (strongest / 10, strongest), g=g)
