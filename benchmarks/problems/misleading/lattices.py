"""Thresholds, long motifs and single defects in chains of spins.

Each draw takes a `size`, so that a test can make a chain short enough to list.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from benchmarks.problems import perron
from benchmarks.problems.misleading.case import (
    NUMPY,
    Case,
    decisive,
    draw_library,
    draw_sign,
    draw_step,
    either_sign,
    with_milder,
)
from benchmarks.problems.misleading.jumps import Spins, birth_death, draw_spins
from benchmarks.problems.posing import log_uniform, one_of

_TOLERANCES = (1e-5, 1e-11, 1e-14)  # by resolution
_PATTERNS = ("uniform", "staggered", "random")


def draw_signs(random: np.random.Generator, size: int, pattern: str) -> np.ndarray:
    if pattern == "random":
        return random.choice([-1.0, 1.0], size)
    return np.ones(size) if pattern == "uniform" else (-1.0) ** np.arange(size)


def collective(
    random: np.random.Generator,
    signs: np.ndarray,
    f: Callable | None,
    speed: Callable | None = None,
) -> Spins:
    """Spins whose f and common rate depend on M = Σ signs × (±1). With no f, flips are counted."""
    size = len(signs)
    aligned = np.arange(size + 1.0)
    levels = 2 * aligned - size
    speeds = speed(NUMPY, levels) if speed else 1.0
    values = f(NUMPY, levels) if f else 0 * levels

    def total(xp, x):
        return xp.sum((2 * x - 1) * signs, axis=1)

    def rates(xp, x):
        return speed(xp, total(xp, x))[:, None] * xp.ones_like(x)

    def solve(k, resolution):
        return birth_death((size - aligned) * speeds, aligned * speeds, values, k, float(not f))

    return Spins(
        xp=draw_library(random),
        start=draw_spins(random, size),
        solve=solve,
        rates=rates if speed else None,
        f=(lambda xp, x: f(xp, total(xp, x))) if f else None,
        g=None if f else np.ones(size),
    )


def draw_level(random: np.random.Generator, size: int) -> int:
    """A high level between two values of M, so that no state ties with it."""
    return size - 1 - 2 * int(random.integers(size // 6 + 1))


def draw_threshold(
    random: np.random.Generator, pattern: str, size: int | None = None
) -> Case | None:
    size = size or int(random.integers(12, 41))
    level = draw_level(random, size)
    form, step = draw_step(random, float(level))
    two_sided = random.uniform() < 0.5
    slope = random.normal(0, 0.005) * random.integers(2)

    def f(xp, total):
        beyond = step(xp, xp.abs(total) if two_sided else total)
        return beyond + slope * total if slope else beyond

    model = collective(random, draw_signs(random, size, pattern), f)
    words = (
        f"{'|M|' if two_sided else 'M'} > {level} by {form}, plus {slope:z.2g} M, "
        f"for a {pattern} sum of {size} spins"
    )
    return decisive(random, words, model, lambda k: size * (np.hypot(1, k * slope) - 1), (1, 200))


def _draw_matcher(random: np.random.Generator) -> tuple[str, Callable]:
    """Whether a run of sites, along the last axis, equals a motif."""
    forms = {
        "all": lambda xp, run, motif: xp.indicator(xp.all(xp.equal(run, motif), axis=-1)),
        "a product": lambda xp, run, motif: xp.prod(1 - xp.abs(run - motif), axis=-1),
        "a distance": lambda xp, run, motif: xp.maximum(
            1 - xp.sum((run - motif) ** 2, axis=-1), 0.0
        ),
    }
    return one_of(random, list(forms.items()))


def _draw_motif(random: np.random.Generator, length: int) -> np.ndarray:
    return (1 + draw_signs(random, length, one_of(random, (*_PATTERNS, "random")))) / 2


def _spelled(motif: np.ndarray) -> str:
    return "".join(str(int(site)) for site in motif)


def draw_motif_on_a_ring(random: np.random.Generator, size: int | None = None) -> Case:
    """A motif counted at every place of a ring, whose states are all listed for the reference."""
    size = size or int(random.integers(12, 17))
    motif = _draw_motif(random, random.integers(size // 2 + 1, size - 1))
    form, matches = _draw_matcher(random)
    slope = random.normal(0, 0.01) * random.integers(2)

    def f(xp, x):
        runs = xp.stack([xp.roll(x, -step, axis=1) for step in range(len(motif))], axis=2)
        return xp.sum(matches(xp, runs, motif) + slope * x, axis=1)

    codes = np.arange(2**size)
    flipped = codes[:, None] ^ (1 << np.arange(size))
    wanted = int(_spelled(motif)[::-1], 2)
    twice = codes | codes << size
    counts = sum((twice >> place) % 2 ** len(motif) == wanted for place in range(size))
    values = counts + slope * np.bitwise_count(codes).astype(float)

    def solve(k, resolution):
        tilted, change = perron.jump_generators(flipped, np.ones(flipped.shape), values, 0.0, k)
        mode = perron.by_arnoldi(tilted, _TOLERANCES[resolution])
        return mode.value, mode.mean(change)

    # Holding n sites still costs n in unit time, so either way of doing so then gains.
    k = min(size / counts.max(), len(motif)) * random.uniform(1.1, 1.8)
    model = Spins(xp=draw_library(random), start=draw_spins(random, size), solve=solve, f=f)
    words = f"{_spelled(motif)} by {form}, anywhere on a ring of {size}, plus {slope:z.2g} a site"
    return Case(words, model, with_milder(random, k))


def draw_motif_in_blocks(random: np.random.Generator, many: bool, size: int | None = None) -> Case:
    """A motif in one block or in several disjoint ones, with a weak field on the other sites."""
    size = size or int(random.integers(24, 61))
    length = int(random.integers(min(8, size // 3), min(18, size // 2) + 1))
    blocks = size // length if many else 1
    first = int(random.integers(size - blocks * length + 1))
    places = range(first, first + blocks * length, length)
    motif = _draw_motif(random, length)
    form, matches = _draw_matcher(random)

    field = np.full(size, random.normal(0, 0.02) * random.integers(2))
    field[first : places.stop] = 0

    def f(xp, x):
        found = sum(matches(xp, x[:, place : place + length], motif) for place in places)
        return found + xp.sum(field * x, axis=1) if field.any() else found

    def solve(k, resolution):
        agreeing = np.arange(length + 1.0)
        block = birth_death(length - agreeing, agreeing, 1.0 * (agreeing == length), k)
        return blocks * block + _independent(np.ones(size), np.ones(size), field, k)

    model = Spins(xp=draw_library(random), start=draw_spins(random, size), solve=solve, f=f)
    words = (
        f"{_spelled(motif)} by {form}, at sites {list(places)} of {size}, "
        f"plus {field.sum():z.2g} over the others"
    )
    return Case(words, model, with_milder(random, length * random.uniform(1.1, 2)))


def _independent(up: np.ndarray, down: np.ndarray, weights: np.ndarray, k: float) -> np.ndarray:
    """λ and a of independent sites, for f = Σ weights × x."""
    gap = k * weights + up - down
    root = np.sqrt(gap**2 + 4 * up * down)
    return np.array([np.sum(k * weights - up - down + root), weights @ (1 + gap / root)]) / 2


def _draw_defect(random: np.random.Generator, size: int | None) -> tuple[int, int, float]:
    """The length of a chain, the place of its defect, and the factor there."""
    size = size or int(log_uniform(random, 24, 120))
    factors = (
        log_uniform(random, 3, 30),
        log_uniform(random, 0.02, 0.3),
        random.uniform(1.02, 1.3),
    )
    return size, int(random.integers(size - 1)), one_of(random, factors)


def draw_independent_defect(random: np.random.Generator, size: int | None = None) -> Case:
    size, place, factor = _draw_defect(random, size)
    up = np.full(size, log_uniform(random, 0.2, 2))
    down = np.ones(size)
    weights = np.ones(size)

    name, changed = one_of(random, [("up rate", up), ("down rate", down), ("weight", weights)])
    words = f"{name} × {factor:.3g} at site {place} of {size} independent ones, up rate {up[0]:.2f}"
    changed[place] *= factor

    model = Spins(
        xp=draw_library(random),
        start=draw_spins(random, size),
        solve=lambda k, resolution: _independent(up, down, weights, k),
        rates=lambda xp, x: (1 - x) * up + x * down,
        f=lambda xp, x: xp.sum(x * weights, axis=1),
    )
    return Case(words, model, either_sign(random, 2.0))


def draw_ising_defect(random: np.random.Generator, defect: str, size: int | None = None) -> Case:
    """Free spins with f = Σ bonds × sᵢ sᵢ₊₁ on an open chain.

    The tilted generator is a transverse-field Ising chain. As free fermions, its top eigenvalue
    is the sum of the singular values of the bidiagonal matrix of its fields and couplings.
    """
    size, place, factor = _draw_defect(random, size)
    speeds = np.ones(size)
    bonds = np.ones(size - 1)
    counted = np.zeros(size)
    if defect == "bond":
        factor *= draw_sign(random)
        bonds[place] = factor
    elif defect == "rate":
        speeds[place] = factor
    else:
        factor = draw_sign(random) * random.uniform(0.3, 1.5)
        counted[place] = factor

    def f(xp, x):
        spins = 2 * x - 1
        return xp.sum(spins[:, :-1] * spins[:, 1:] * bonds, axis=1)

    def solve(k, resolution):
        fields = speeds * np.exp(k * counted)
        left, energies, right = linalg.svd(np.diag(fields) + np.diag(k * bonds, 1))
        change = np.diag(fields * counted) + np.diag(bonds, 1)
        return energies.sum() - speeds.sum(), np.sum(left @ right * change)

    model = Spins(
        xp=draw_library(random),
        start=draw_spins(random, size),
        solve=solve,
        rates=(lambda xp, x: xp.ones_like(x) * speeds) if defect == "rate" else None,
        f=f,
        g=counted if counted.any() else None,
    )
    words = f"{defect} of {factor:.3g} at {place}, in the bond energy of {size} free spins"
    return Case(words, model, either_sign(random, 2.0))


THRESHOLDS = tuple(partial(draw_threshold, pattern=pattern) for pattern in _PATTERNS)
MOTIFS = (
    draw_motif_on_a_ring,
    partial(draw_motif_in_blocks, many=True),
    partial(draw_motif_in_blocks, many=False),
)
DEFECTS = (
    partial(draw_ising_defect, defect="bond"),
    draw_independent_defect,
    partial(draw_ising_defect, defect="rate"),
    partial(draw_ising_defect, defect="flip weight"),
)
