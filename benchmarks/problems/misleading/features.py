"""Narrow or distant features, in f or in the drift of an Ornstein–Uhlenbeck process."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.problems.misleading.case import (
    NUMPY,
    Case,
    decisive,
    draw_library,
    draw_sign,
    draw_step,
)
from benchmarks.problems.misleading.diffusions import Gradient, embed, relaxing
from benchmarks.problems.misleading.jumps import Counts
from benchmarks.problems.posing import Resolution, log_uniform, one_of


class Shape(NamedTuple):
    """A function of `xp` and x, between 0 and 1."""

    name: str
    function: Callable
    breaks: np.ndarray  # where it is rough or changes fast


def _draw_window(random: np.random.Generator, centre: float, half: float) -> Shape:
    low = centre - half
    high = centre + half
    forms = {
        "two comparisons": lambda xp, x: xp.indicator((x > low) & (x < high)),
        "abs": lambda xp, x: xp.indicator(xp.abs(x - centre) < half),
        "signs": lambda xp, x: (xp.sign(x - low) - xp.sign(x - high)) / 2,
    }
    form = one_of(random, list(forms))
    return Shape(f"window by {form}", forms[form], np.array([low, high]))


def _draw_bump(random: np.random.Generator, centre: float, half: float) -> Shape:
    forms = {
        "Gaussian bump": (lambda xp, u: xp.exp(-(u**2)), [1, 2.5, 5]),
        "sech² bump": (lambda xp, u: 1 - xp.tanh(u) ** 2, [1, 2.5, 5, 10]),
        "Lorentzian bump": (lambda xp, u: 1 / (1 + u**2), [1, 2.5, 5, 10]),
        "tent": (lambda xp, u: xp.maximum(1 - xp.abs(u), 0.0), [1]),
        "parabolic cap": (lambda xp, u: xp.maximum(1 - u**2, 0.0), [1]),
    }
    name = one_of(random, list(forms))
    profile, marks = forms[name]
    breaks = centre + half * np.r_[0, marks, np.negative(marks)]
    return Shape(name, lambda xp, x: profile(xp, (x - centre) / half), breaks)


def _draw_threshold(random: np.random.Generator, centre: float, half: float) -> Shape:
    side = float(np.sign(centre))
    form, step = draw_step(random, abs(centre))
    breaks = centre + np.array([-0.5, 0, 0.5])
    return Shape(f"threshold by {form}", lambda xp, x: step(xp, side * x), breaks)


def _draw_shape(random: np.random.Generator, centre: float, half: float) -> Shape:
    draws = (_draw_window, _draw_window, _draw_bump, _draw_bump, _draw_threshold)
    return one_of(random, draws)(random, centre, half)


def draw_along_a_line(random: np.random.Generator, sizes: tuple[int, int]) -> Case | None:
    """A feature along one direction, on top of a gentle slope."""
    distant = random.uniform() < 0.65
    centre = draw_sign(random) * (random.uniform(3.5, 9) if distant else random.uniform(1, 3.5))
    half = log_uniform(random, 0.1, 0.5) if distant else log_uniform(random, 0.005, 0.1)
    shape = _draw_shape(random, centre, half)
    slope = random.normal(0, 0.01) * random.integers(2)

    strongest = 400.0
    reach = max(abs(slope) * strongest, 1.0)
    line = Gradient(
        xp=draw_library(random),
        force=relaxing,
        f=lambda xp, x: shape.function(xp, x) + slope * x if slope else shape.function(xp, x),
        breaks=[[-reach, reach, *shape.breaks]],
        start=random.normal(0, 0.5, 1),
    )
    space, model = embed(random, line, random.integers(sizes[0], sizes[1] + 1), 0.01)

    variance = slope**2 + model.variance
    words = f"{shape.name} at {centre:.2f}, half-width {half:.2g}, slope {slope:z.2g}; {space}"
    return decisive(random, words, model, lambda k: k**2 * variance / 2, (1.0, strongest))


def draw_spot(random: np.random.Generator) -> Case | None:
    """A feature that is confined in both directions of a plane."""
    distance = random.uniform(2.5, 5.5)
    angle = random.uniform(0, 2 * np.pi)
    centre_x = distance * np.cos(angle)
    centre_y = distance * np.sin(angle)
    half = log_uniform(random, 0.15, 0.5)
    slope = random.uniform(0.002, 0.01)

    def square(xp, x, y):
        return xp.indicator(xp.maximum(xp.abs(x - centre_x), xp.abs(y - centre_y)) < half)

    def gaussian(xp, x, y):
        return xp.exp(-((x - centre_x) ** 2 + (y - centre_y) ** 2) / half**2)

    name, spot = one_of(random, [("square window", square), ("Gaussian spot", gaussian)])
    marks = half * np.array([-3.5, -1, 1, 3.5])
    plane = Gradient(
        xp=draw_library(random),
        force=relaxing,
        f=lambda xp, x, y: spot(xp, x, y) + slope * y,
        breaks=[[0, *(centre_x + marks)], [0, *(centre_y + marks)]],
        start=random.normal(0, 0.5, 2),
    )
    space, model = embed(random, plane, one_of(random, (2, 2, 4, 6)), 0.01)

    variance = slope**2 + model.variance
    words = f"{name} at ({centre_x:.2f}, {centre_y:.2f}), half-width {half:.2g}; {space}"
    return decisive(random, words, model, lambda k: k**2 * variance / 2, (8.0, 150.0))


def draw_in_counts(random: np.random.Generator) -> Case | None:
    mean = log_uniform(random, 3, 100)
    place = round(mean + random.uniform(5, 14) * mean**0.5)
    half = int(random.integers(1, 4))
    shape = _draw_shape(random, place + 0.5, half)  # so that no count lies on an edge
    slope = log_uniform(random, 1e-4, 1e-3) * random.integers(2)

    model = Counts(
        xp=draw_library(random),
        mean=mean,
        f=lambda xp, n: shape.function(xp, n) + slope * n,
        highest=max(place, 2 * mean),
    )
    words = (
        f"{shape.name} at {place + 0.5}, half-width {half}, slope {slope:z.2g}; "
        f"counts of mean {mean:.1f}"
    )
    return decisive(random, words, model, lambda k: mean * k * slope / (1 - k * slope), (1, 400))


def draw_in_drift(
    random: np.random.Generator, barrier: bool, sizes: tuple[int, int]
) -> Case | None:
    """A well, or a barrier against which paths rest. Either traps them away from the origin."""
    side = draw_sign(random)
    distance = random.uniform(2.5, 7) if barrier else log_uniform(random, 3.5, 22)
    centre = side * distance
    width = log_uniform(random, 0.05, 0.4)

    # The first term makes up for the slope of the parabola.
    height = 3 * distance * width + log_uniform(random, 4, 20)
    if not barrier and random.uniform() < 0.4:
        height = max(height, distance**2 / 2 + random.uniform(-3, 3))  # as deep as the origin
    amplitude = height if barrier else -height

    # These are minus the derivatives of exp(−u²/2), sech² u and max(1 − u²/4, 0)³.
    profiles = {
        "Gaussian": lambda xp, u: u * xp.exp(-(u**2) / 2),
        "sech²": lambda xp, u: 2 * xp.tanh(u) * (1 - xp.tanh(u) ** 2),
        "compact": lambda xp, u: 1.5 * u * xp.maximum(1 - u**2 / 4, 0.0) ** 2,
    }
    name = one_of(random, list(profiles))
    bounded = random.uniform() < 0.3

    def force(xp, x):
        return [amplitude / width * profiles[name](xp, (x - centre) / width) - x]

    def f(xp, x):
        return distance * xp.tanh(x / distance) if bounded else x

    marks = np.r_[np.arange(-16, 17) / 4, -8, -6, -5, 5, 6, 8]
    breaks = [-distance, distance, *(centre + width * marks)]
    line = Gradient(
        xp=draw_library(random),
        force=force,
        f=f,
        breaks=[np.round(breaks, 12)],
        start=random.normal(0, 0.5, 1),
        stiffness=2 * height / width**2,
    )
    space, model = embed(random, line, random.integers(sizes[0], sizes[1] + 1), 0.3)

    # With no trap, λ is at most k²/2 along this line. The trap gives about k f.
    gain = abs(f(NUMPY, centre))
    k = side * log_uniform(random, 0.2, min(2.0, gain / 2))
    if line.solve(k, Resolution.DRAFT)[0] < k**2:
        return None

    words = (
        f"{name} {'barrier' if barrier else 'well'} at {centre:.2f}, width {width:.2g}, "
        f"height {height:.3g}; f = {'a tanh' if bounded else 'x'}; {space}"
    )
    return Case(words, model, (k, draw_sign(random) * abs(k) * random.uniform(0.2, 0.8)))


IN_F = (
    partial(draw_along_a_line, sizes=(4, 8)),
    partial(draw_along_a_line, sizes=(1, 1)),
    draw_spot,
    draw_in_counts,
    partial(draw_along_a_line, sizes=(4, 8)),
    partial(draw_along_a_line, sizes=(2, 2)),
)
IN_DRIFT = tuple(
    partial(draw_in_drift, barrier=barrier, sizes=sizes)
    for sizes in ((1, 1), (2, 2), (4, 8))
    for barrier in (False, True)
)
