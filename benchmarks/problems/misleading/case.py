"""What the misleading problems share: two array libraries, the choice of k, and the reference."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from benchmarks.problems.posing import Problem, Reference, Resolution, log_uniform, one_of

# Many of these λ are zero or exponentially small, so rounding has an absolute part too.
_ROUNDING = 1e-11
_SAME_NAMES = ("abs", "exp", "maximum", "ones_like", "roll", "sign", "stack", "tanh", "where")

NUMPY = SimpleNamespace(
    name="NumPy",
    indicator=lambda condition: condition.astype(float),
    equal=lambda one, other: one == other,
    sum=np.sum,
    prod=np.prod,
    all=np.all,
    **{name: getattr(np, name) for name in _SAME_NAMES},
)
TENSORFLOW = SimpleNamespace(
    name="TensorFlow",
    indicator=lambda condition: tf.cast(condition, tf.float64),
    equal=tf.equal,
    sum=tf.reduce_sum,
    prod=tf.reduce_prod,
    all=tf.reduce_all,
    **{name: getattr(tf, name) for name in _SAME_NAMES},
)


@dataclass(frozen=True, kw_only=True)
class Written:
    """The base of the models. Each has `solve` and `build`, like those of the other families."""

    xp: SimpleNamespace  # the array library of the functions that `build` hands over
    offset: float = 0.0  # added to f by `build`, and left out by `solve` to keep its digits
    origin: float = 0.0  # added to the states


class Case(NamedTuple):
    description: str
    model: Any
    k: tuple[float, float]  # in natural units


class MisleadingProblem(Problem):
    """Its two values of k may have one sign, and λ may be zero or infinite at either."""

    def reference(self) -> Reference:
        """Where λ is infinite, a is NaN and the errors are zero."""
        rows = np.array([self._point(k) for k in self.k * self.units.observable])
        scale = np.array([1, 1, self.units.observable, self.units.observable]) / self.units.time
        return Reference(*(rows * scale).T)

    def _point(self, k: float) -> list[float]:
        fine = np.array(self.model.solve(k, Resolution.FINE))
        if np.isinf(fine[0]):
            return [np.inf, 0.0, np.nan, 0.0]

        coarse = np.array(self.model.solve(k, Resolution.COARSE))
        shift = self.model.offset * np.array([k, 1.0])

        # The functions that the library gets are themselves rounded at the size of the offsets.
        spacing = np.finfo(float).eps
        error = np.abs(fine - coarse) + 2 * spacing * np.abs(shift)
        error += (_ROUNDING + spacing * abs(self.model.origin)) * (1 + np.abs(fine))

        scgf, a = fine + shift
        return [scgf, error[0], a, error[1]]


def draw_library(random: np.random.Generator) -> SimpleNamespace:
    return one_of(random, (NUMPY, TENSORFLOW))


def draw_sign(random: np.random.Generator) -> float:
    return one_of(random, (-1.0, 1.0))


def either_sign(random: np.random.Generator, strongest: float) -> tuple[float, float]:
    negative, positive = log_uniform(random, strongest / 8, strongest, 2).tolist()
    return -negative, positive


def with_milder(random: np.random.Generator, k: float) -> tuple[float, float]:
    """This k, and a smaller one of either sign."""
    return k, draw_sign(random) * abs(k) * log_uniform(random, 0.05, 0.5)


def decisive(
    random: np.random.Generator,
    description: str,
    model: Any,
    without: Callable[[float], float],
    tilts: tuple[float, float],
) -> Case | None:
    """The case at a k where λ is at least 20% from `without(k)`, its value with no feature.

    The search goes from the first of `tilts` to the second, and gives None if it finds no such k.
    """

    def matters(k: float) -> bool:
        scgf = model.solve(k, Resolution.DRAFT)[0]
        return abs(scgf - without(k)) > max(0.2 * abs(scgf), 0.05)

    k, strongest = tilts
    beyond = random.uniform(1.05, 1.6)
    while abs(k * beyond) <= abs(strongest):
        if matters(k) and matters(k * beyond):
            return Case(description, model, with_milder(random, k * beyond))
        k *= 1.4
    return None


def draw_step(random: np.random.Generator, edge: float) -> tuple[str, Callable]:
    """The indicator of x > `edge`, in one of the ways that people write it."""
    forms = {
        "a comparison": lambda xp, x: xp.indicator(x > edge),
        "where": lambda xp, x: xp.where(x > edge, xp.ones_like(x), 0 * x),
        "sign": lambda xp, x: (1 + xp.sign(x - edge)) / 2,
    }
    return one_of(random, list(forms.items()))
