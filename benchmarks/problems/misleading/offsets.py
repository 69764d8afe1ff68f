"""Easy problems, but for a large constant in f, in the states, or in both."""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np

import ldstop_tf as ld
from benchmarks.problems import perron
from benchmarks.problems.misleading.case import (
    NUMPY,
    Case,
    Written,
    draw_library,
    draw_sign,
    either_sign,
)
from benchmarks.problems.misleading.diffusions import Gradient, embed
from benchmarks.problems.misleading.jumps import Counts
from benchmarks.problems.misleading.lattices import collective
from benchmarks.problems.posing import Resolution, Units, log_uniform, one_of


def _large(random: np.random.Generator) -> float:
    return log_uniform(random, 1e4, 1e8)


def draw_diffusion(random: np.random.Generator, in_f: bool, in_states: bool) -> Case:
    linear, cubic = one_of(random, [(-1.0, 0.0), (-1.0, 0.5), (1.0, 1.0)])
    shapes = {
        "x": lambda xp, x: x,
        "tanh x": lambda xp, x: xp.tanh(x),
        "[x > ½]": lambda xp, x: xp.indicator(x > 0.5),
    }
    name = one_of(random, list(shapes))

    line = Gradient(
        xp=draw_library(random),
        force=lambda xp, x: [linear * x - cubic * x**3 if cubic else linear * x],
        f=shapes[name],
        breaks=[[-2, 0.5, 2]],
        start=random.normal(0, 0.5, 1),
        offset=draw_sign(random) * _large(random) if in_f else 0.0,
        origin=draw_sign(random) * _large(random) if in_states else 0.0,
    )
    space, model = embed(random, line, one_of(random, (1, 1, 2, 4, 6)), 0.3)
    words = (
        f"F = {linear:g} x − {cubic:g} x³, f = {name} + {line.offset:.2g}, "
        f"states shifted by {line.origin:.2g}; {space}"
    )
    return Case(words, model, either_sign(random, 2.0))


def draw_counts(random: np.random.Generator) -> Case:
    """A population that never falls below a huge number. f is its size, or the excess."""
    mean = log_uniform(random, 3, 50)
    origin = float(round(_large(random) * mean**0.5))
    offset = origin * random.integers(2)

    model = Counts(
        xp=draw_library(random),
        mean=mean,
        f=lambda xp, n: n,
        highest=4 * mean,
        offset=offset,
        origin=origin,
    )
    words = f"counts of mean {mean:.1f} above {origin:.2g}, f = the excess + {offset:.2g}"
    return Case(words, model, either_sign(random, 0.4))


def draw_spins(random: np.random.Generator, size: int | None = None) -> Case:
    size = size or int(random.integers(12, 41))
    offset = draw_sign(random) * _large(random) * size**0.5

    free = collective(random, np.ones(size), lambda xp, total: total)
    model = dataclasses.replace(free, offset=offset)
    return Case(f"f = M + {offset:.2g}, for {size} free spins", model, either_sign(random, 1.5))


@dataclass(frozen=True, kw_only=True)
class Listed(Written):
    """A jump process given by its matrix of rates, with one value of f a state."""

    rates: np.ndarray
    f: np.ndarray

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        targets = np.indices(self.rates.shape)[1]
        tilted, change = perron.jump_generators(targets, self.rates, self.f, 0.0, k)
        mode = perron.by_noda(tilted)
        return mode.value, mode.mean(change)

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        f = (self.f + self.offset) * (units.observable / units.time)
        return ld.JumpProcess(self.rates / units.time), ld.Observable(f)


def draw_listed(random: np.random.Generator) -> Case:
    size = int(random.integers(3, 30))
    rates = log_uniform(random, 0.1, 10, (size, size)) * (1 - np.eye(size)) / size
    offset = draw_sign(random) * _large(random)

    model = Listed(xp=NUMPY, rates=rates, f=random.normal(size=size), offset=offset)
    return Case(f"{size} listed states, f shifted by {offset:.2g}", model, either_sign(random, 3.0))


VARIANTS = (
    partial(draw_diffusion, in_f=True, in_states=False),
    partial(draw_diffusion, in_f=False, in_states=True),
    draw_spins,
    draw_counts,
    partial(draw_diffusion, in_f=True, in_states=True),
    draw_listed,
)
