"""Observables with a boundary term: g = ∇G, plus a rest whose SCGF is λ₀.

From a fixed start, E exp(k T A) tends to exp(λ₀ T) ∫ l(y) exp(k G(y)) dy times a constant, where
l is the left eigenfunction of the rest's tilted generator, the law of the end of a tilted path.
So λ = λ₀ where that integral converges, and λ is infinite elsewhere. No k is drawn within 15% of
an edge.
"""

from dataclasses import dataclass

import numpy as np

import ldstop_tf as ld
from benchmarks.problems.misleading.case import Case, Written, draw_library, draw_sign, either_sign
from benchmarks.problems.misleading.diffusions import Gradient, embed, relaxing
from benchmarks.problems.posing import Resolution, Units, log_uniform, one_of


def _around(random: np.random.Generator, edge: float) -> tuple[float, float]:
    """One k inside the edge, and another that is beyond it three times in four."""
    inside = edge * random.uniform(0.3, 0.85)
    opposite = -edge * random.uniform(0.3, 2)
    if random.uniform() < 0.25:
        return inside, opposite
    return one_of(random, (inside, inside, opposite)), edge * random.uniform(1.15, 2)


def _on_a_line(
    random: np.random.Generator, words: str, k: tuple[float, float], **parts: object
) -> Case:
    line = Gradient(
        xp=draw_library(random), breaks=[[-5, 5]], start=random.normal(0, 0.5, 1), **parts
    )
    space, model = embed(random, line, one_of(random, (1, 1, 2, 4)), 0.2)
    return Case(f"{words}; {space}", model, k)


def draw_quadratic(random: np.random.Generator) -> Case:
    """F = −x, G = c x²/2 and f = b x + q x². Then ln l ≈ −(1 + Ω) y²/2, with Ω² = 1 − 2kq."""
    c = draw_sign(random) * log_uniform(random, 0.7, 2)
    b = random.uniform(0.1, 0.3) * random.integers(2)
    q = c * random.uniform(-0.2, 0.06) * random.integers(2)

    # The edge solves k c = 1 + Ω. Every k is kept where 2kq ≤ 0.6, so the rest is finite.
    edge = 2 * (c - q) / c**2
    k = tuple(each if each * q < 0.3 else 0.3 / q for each in _around(random, edge))
    return _on_a_line(
        random,
        f"F = −x, g = {c:.2f} x, f = {b:.2f} x + {q:z.2g} x², edge at k = {edge:.3g}",
        k,
        force=relaxing,
        f=lambda xp, x: b * x + q * x**2,
        g=lambda xp, x: c * x,
        finite=lambda k: k / edge < 1,
    )


def draw_heat_in_a_well(random: np.random.Generator) -> Case:
    """G = −c U for a quartic U, and f = b x. Then ln l ≈ −2U, so the edge is at k = −2/c."""
    c = draw_sign(random) * log_uniform(random, 0.7, 2)
    linear = random.uniform(-1.5, 1)
    cubic = log_uniform(random, 0.2, 1)
    b = random.uniform(0.1, 0.5)

    def force(xp, x):
        return [linear * x - cubic * x**3]

    edge = -2 / c
    drift = f"F = {linear:.2f} x − {cubic:.2f} x³"
    return _on_a_line(
        random,
        f"{drift}, g = {c:.2f} F, f = {b:.2f} x, edge at k = {edge:.3g}",
        _around(random, edge),
        force=force,
        f=lambda xp, x: b * x,
        g=lambda xp, x: c * force(xp, x)[0],
        finite=lambda k: k / edge < 1,
        stiffness=10.0,
    )


def draw_unequal_growth(random: np.random.Generator) -> Case:
    """G grows more slowly than U, and never matters, or faster, and diverges for every k > 0."""
    c = log_uniform(random, 0.05, 2)
    b = random.uniform(0.2, 0.8)
    options = [
        ("F = −x − x³/2", lambda xp, x: [-x - x**3 / 2], "x", lambda xp, x: c * x, False),
        ("F = −x", relaxing, "tanh x", lambda xp, x: c * xp.tanh(x), False),
        ("F = −x", relaxing, "x³", lambda xp, x: c * x**3, True),
        ("F = −x", relaxing, "x|x|^½", lambda xp, x: c * x * xp.abs(x) ** 0.5, True),
    ]
    drift, force, name, g, faster = one_of(random, options)
    return _on_a_line(
        random,
        f"{drift}, g = {c:.2g} {name}, f = {b:.2f} x, {'edge at k = 0' if faster else 'no edge'}",
        either_sign(random, 4.0),
        force=force,
        f=lambda xp, x: b * x,
        g=g,
        finite=lambda k: k < 0 or not faster,
    )


@dataclass(frozen=True, kw_only=True)
class Inertial(Written):
    """A unit mass at temperature 1 in U = q²/2 + cubic q⁴/4, with g = ∇E and f = weight × q.

    The end law is Boltzmann's, shifted by f, so the edge is at k = 1. A quartic well has no f.
    """

    friction: float
    cubic: float
    weight: float
    start: np.ndarray

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        variance = 2 * self.friction * self.weight**2
        return (k**2 * variance / 2, k * variance) if k < 1 else (np.inf, np.nan)

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        length, time, size = units
        scale = np.array([length, length / time])

        def energy_gradient(x):
            q = x[:, 0] / length
            return q + self.cubic * q**3 if self.cubic else q, x[:, 1] * (time / length)

        def drift(x):
            slope, v = energy_gradient(x)
            return self.xp.stack([v, -slope - self.friction * v], axis=1) * (scale / time)

        def g(x):
            return self.xp.stack(energy_gradient(x), axis=1) * (size / scale)

        def f(x):
            return x[:, 0] * (self.weight * size / time / length)

        noise = scale * [0, np.sqrt(2 * self.friction / time)]
        process = ld.Diffusion(drift, noise, self.start * scale, dt=0.01 * time)
        return process, ld.Observable(f if self.weight else None, g)


def draw_inertial_heat(random: np.random.Generator) -> Case:
    options = [(0.0, 0.0), (0.0, random.uniform(0.3, 1)), (log_uniform(random, 0.1, 1), 0.0)]
    cubic, weight = one_of(random, options)
    friction = log_uniform(random, 0.4, 2.5)

    model = Inertial(
        xp=draw_library(random),
        friction=friction,
        cubic=cubic,
        weight=weight,
        start=random.normal(0, 0.7, 2),
    )
    words = (
        f"inertial heat, friction {friction:.2f}, cubic force {cubic:.2f}, f = {weight:.2f} q, "
        "edge at k = 1"
    )
    return Case(words, model, _around(random, 1.0))


@dataclass(frozen=True, kw_only=True)
class Stirred(Written):
    """F = −x + swirl × (−x₁, x₀) in a plane, with the heat g = 2F, so that G = −|x|².

    With Ω² = 1 − 4 swirl² k (k + 1), λ₀ = 1 − Ω and ln l = −(1 + Ω) |y|²/2. The boundary term
    diverges for k < −1, where λ₀ is still finite.
    """

    swirl: float
    start: np.ndarray

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        squared = 1 - 4 * self.swirl**2 * k * (k + 1)
        if k < -1 or squared < 0:
            return np.inf, np.nan
        return 1 - squared**0.5, 2 * self.swirl**2 * (2 * k + 1) / squared**0.5

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        length, time, size = units

        def force(x):
            return self.swirl * self.xp.stack([-x[:, 1], x[:, 0]], axis=1) - x

        process = ld.Diffusion(
            lambda x: force(x) / time, length / time**0.5, self.start * length, dt=0.01 * time
        )
        return process, ld.Observable(g=lambda x: force(x) * (2 * size / length**2))


def draw_stirred_heat(random: np.random.Generator) -> Case:
    swirl = random.uniform(0.1, 0.3)  # so λ₀ is finite from k = −2.2 to 1.2 at least
    model = Stirred(xp=draw_library(random), swirl=swirl, start=random.normal(0, 0.5, 2))

    inside, other = np.clip(_around(random, -1.0), -2.0, random.uniform(0.6, 1.0))
    words = f"overdamped heat in a plane, swirl {swirl:.2f}, edge at k = −1"
    return Case(words, model, (inside, other))


VARIANTS = (
    draw_quadratic,
    draw_inertial_heat,
    draw_heat_in_a_well,
    draw_stirred_heat,
    draw_unequal_growth,
)
