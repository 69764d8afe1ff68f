"""Problems that would separate, or be linear, but for a small term or one in a rare region."""

from dataclasses import dataclass

import numpy as np

import ldstop_tf as ld
from benchmarks.problems.misleading.case import (
    Case,
    Written,
    decisive,
    draw_library,
    draw_sign,
    draw_step,
    with_milder,
)
from benchmarks.problems.misleading.diffusions import Gradient, embed
from benchmarks.problems.misleading.lattices import collective, draw_level, draw_signs
from benchmarks.problems.posing import Resolution, Units, log_uniform, one_of


def draw_rare_coupling(random: np.random.Generator) -> Case:
    """U = x²/2 + (y − h(x))²/2, where h is exactly zero up to a distant edge."""
    edge = random.uniform(3, 5.5)
    shift = draw_sign(random) * random.uniform(1, 2.5)
    weight = np.sign(shift) * random.uniform(0.3, 0.5)

    def force(xp, x, y):
        past = xp.maximum(x - edge, 0.0)
        decay = xp.exp(-(past**2) / 2)
        stretch = y - shift * (1 - decay)
        return [stretch * shift * past * decay - x, -stretch]

    k = edge + random.uniform(1, 2.5)
    farthest = shift + k * weight
    plane = Gradient(
        xp=draw_library(random),
        force=force,
        f=lambda xp, x, y: x + weight * y,
        breaks=[[-1.5, edge, edge + 1, edge + 2, k + 1], [-np.sign(shift), farthest]],
        start=random.normal(0, 0.5, 2),
        stiffness=1 + shift**2,
    )
    space, model = embed(random, plane, one_of(random, (2, 4, 6, 8)), 0.2)
    words = f"y's well moves by {shift:.2f} beyond x = {edge:.2f}; f = x + {weight:.2f} y; {space}"
    return Case(words, model, (k, draw_sign(random) * random.uniform(0.3, 1.5)))


def draw_weak_cubic(random: np.random.Generator) -> Case:
    """F = −x − εx³. For f = x², it keeps λ finite beyond the linear process's edge, k = ½."""
    epsilon = log_uniform(random, 1e-4, 3e-3)
    squared = random.uniform() < 0.6

    # Driven paths stay where k f − F²/2 is largest. There, εx² is `share`.
    share = random.uniform(0.08, 0.3)
    place = np.sqrt(share / epsilon)
    k = (1 + share) * (1 + 3 * share) * (0.5 if squared else place)

    line = Gradient(
        xp=draw_library(random),
        force=lambda xp, x: [-x - epsilon * x**3],
        f=lambda xp, x: x**2 if squared else x,
        breaks=[[-place - 4, place + 4]],
        start=random.normal(0, 0.5, 1),
    )
    space, model = embed(random, line, one_of(random, (1, 2, 4, 6)), 0.2)
    words = f"F = −x − {epsilon:.2g} x³, f = {'x²' if squared else 'x'}; {space}"
    return Case(words, model, with_milder(random, k))


def draw_distant_kink(random: np.random.Generator) -> Case:
    """A drift that is exactly linear up to a distant edge, and has another slope beyond it."""
    edge = random.uniform(4, 10)
    slope = one_of(random, (random.uniform(0.65, 0.9), random.uniform(1.3, 3)))
    k = edge * random.uniform(1.2, 1.6) * max(slope, 1)

    line = Gradient(
        xp=draw_library(random),
        force=lambda xp, x: [-x - (slope - 1) * xp.maximum(x - edge, 0.0)],
        f=lambda xp, x: x,
        breaks=[[-k / 2, edge, edge + k / slope**2 + 2]],
        start=random.normal(0, 0.5, 1),
    )
    space, model = embed(random, line, one_of(random, (1, 2, 4, 6)), 0.2)
    words = f"the drift's slope is {slope:.2f} beyond x = {edge:.2f}; f = x; {space}"
    return Case(words, model, with_milder(random, k))


@dataclass(frozen=True, kw_only=True)
class SlowDrive(Written):
    """Linear coordinates and f = x₀. The slow last one pushes x₀ weakly."""

    rates: np.ndarray
    coupling: float

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        variance = (1 + (self.coupling / self.rates[-1]) ** 2) / self.rates[0] ** 2
        return k**2 * variance / 2, k * variance

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        length, time, size = units
        matrix = -np.diag(self.rates)
        matrix[-1, 0] = self.coupling

        process = ld.Diffusion(
            lambda x: self.xp.sum(x[:, :, None] * matrix, axis=1) / time,
            length / time**0.5,
            np.zeros(len(self.rates)),
            dt=0.01 * time,
        )
        return process, ld.Observable(lambda x: x[:, 0] * (size / time / length))


def draw_slow_drive(random: np.random.Generator) -> Case:
    coupling = log_uniform(random, 1e-5, 1e-2)
    rates = log_uniform(random, 0.5, 3, random.integers(2, 9))
    rates[-1] = coupling * log_uniform(random, 0.3, 2)

    model = SlowDrive(xp=draw_library(random), rates=rates, coupling=coupling)
    words = f"a push of {coupling:.2g} from a coordinate of rate {rates[-1]:.2g}; {len(rates)}-D"
    return Case(words, model, with_milder(random, log_uniform(random, 0.3, 3)))


def draw_mean_field(random: np.random.Generator, size: int | None = None) -> Case | None:
    """Free spins in a field, with a small term in f for every pair."""
    size = size or int(random.integers(16, 41))
    pair = draw_sign(random) * log_uniform(random, 0.15, 0.6) / size
    pattern = one_of(random, ("uniform", "random"))

    signs = draw_signs(random, size, pattern)
    model = collective(random, signs, lambda xp, total: total + pair * total**2)
    words = f"f = M + {pair:.2g} M², for a {pattern} sum of {size} spins"
    return decisive(random, words, model, lambda k: size * (np.hypot(1, k) - 1), (0.3, 10))


def draw_rare_slowing(random: np.random.Generator, size: int | None = None) -> Case | None:
    """Spins that are free unless their sum is extreme, when all slow down. Flips are counted."""
    size = size or int(random.integers(14, 37))
    level = draw_level(random, size)
    form, step = draw_step(random, float(level))
    factor = log_uniform(random, 0.02, 0.4)
    pattern = one_of(random, ("uniform", "staggered", "random"))

    def speed(xp, total):
        return 1 - (1 - factor) * step(xp, total)

    model = collective(random, draw_signs(random, size, pattern), None, speed)
    words = f"rates × {factor:.2g} where M > {level} by {form}, for a {pattern} sum of {size} spins"
    return decisive(random, words, model, lambda k: size * np.expm1(k), (-0.1, -4))


VARIANTS = (
    draw_rare_coupling,
    draw_weak_cubic,
    draw_rare_slowing,
    draw_slow_drive,
    draw_mean_field,
    draw_distant_kink,
)
