"""Spins that flip one at a time, and counts, whose references reduce to birth–death chains."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

import ldstop_tf as ld
from benchmarks.problems.misleading.case import NUMPY, Written
from benchmarks.problems.posing import Resolution, Units


def birth_death(
    up: np.ndarray, down: np.ndarray, f: np.ndarray, k: float, g: float = 0.0
) -> np.ndarray:
    """λ and a from the symmetrised generator. Every jump adds `g`, and none leaves the ends."""
    up = up[:-1]
    down = down[1:]
    diagonal = k * f - np.r_[up, 0] - np.r_[0, down]
    beside = np.sqrt(up * down) * np.exp(k * g)

    last = len(f) - 1
    values, vectors = linalg.eigh_tridiagonal(
        diagonal, beside, select="i", select_range=(last, last)
    )
    psi = vectors[:, 0]
    return np.array([values[0], f @ psi**2 + 2 * g * beside @ (psi[:-1] * psi[1:])])


@dataclass(frozen=True, kw_only=True)
class Spins(Written):
    """Sites in {0, 1}. Functions take `xp` and the states, `[batch, sites]`."""

    start: np.ndarray
    solve: Callable[[float, Resolution], tuple[float, float]]
    rates: Callable | None = None  # every site flips at rate 1 by default
    f: Callable | None = None
    g: np.ndarray | None = None  # what each site's flip adds

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        def rates(x):
            return self.rates(self.xp, x) / units.time

        def f(x):
            total = self.f(self.xp, x)
            return (total + self.offset if self.offset else total) * (units.observable / units.time)

        process = ld.SpinFlips(rates if self.rates else 1 / units.time, self.start)
        g = None if self.g is None else self.g * units.observable
        return process, ld.Observable(f if self.f else None, g)


def draw_spins(random: np.random.Generator, size: int) -> np.ndarray:
    return random.integers(2, size=size).astype(float)


@dataclass(frozen=True, kw_only=True)
class Counts(Written):
    """Births at the rate `mean`, and deaths at rate 1 each. `f` takes `xp` and the count."""

    mean: float
    f: Callable
    highest: float  # the largest count near which a driven process stays

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        n = np.arange(np.ceil(self.highest + (8, 12, 16)[resolution] * (self.highest**0.5 + 1)))
        return tuple(birth_death(self.mean + 0 * n, n, self.f(NUMPY, n), k))

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        def moves(x):
            n = x[:, 0] - self.origin
            rates = self.xp.stack([self.mean + 0 * n, n], axis=1)
            return self.xp.stack([x + 1, x - 1], axis=1), rates / units.time

        def f(x):
            total = self.f(self.xp, x[:, 0] - self.origin)
            return (total + self.offset if self.offset else total) * (units.observable / units.time)

        return ld.LocalJumpProcess(moves, [self.origin + round(self.mean)]), ld.Observable(f)
