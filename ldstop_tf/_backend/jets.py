"""Values that carry their slopes and their Laplacian forward through a calculation.

Reverse differentiation needs a pass for each coordinate to find a Laplacian. This needs one in all.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import tensorflow as tf


class Jet:
    """With no slopes it is a plain value, and costs no more.

    Attributes:
        slopes: By direction. Those that are left out are 0.
        bend: The sum of the second derivatives along all directions, or None for 0.
    """

    def __init__(
        self,
        value: tf.Tensor,
        slopes: Mapping[str, tf.Tensor] | None = None,
        bend: tf.Tensor | None = None,
    ) -> None:
        self.value, self.slopes, self.bend = value, dict(slopes or {}), bend

    def __add__(self, other: "Jet | float | np.ndarray") -> "Jet":
        other = other if isinstance(other, Jet) else Jet(other)
        slopes = {
            way: _sum(self.slopes.get(way), other.slopes.get(way))
            for way in self.slopes | other.slopes
        }
        return Jet(self.value + other.value, slopes, _sum(self.bend, other.bend))

    def __mul__(self, other: "Jet | float | np.ndarray") -> "Jet":
        if not isinstance(other, Jet):
            return self.linear(lambda part: part * other)
        both = self.linear(lambda part: part * other.value) + other.linear(
            lambda part: part * self.value
        )
        crossed = (
            2 * slope * other.slopes[w] for w, slope in self.slopes.items() if w in other.slopes
        )
        return Jet(self.value * other.value, both.slopes, _sum(both.bend, *crossed))

    def linear(self, function: Callable[[tf.Tensor], tf.Tensor]) -> "Jet":
        """After a linear map."""
        slopes = {way: function(slope) for way, slope in self.slopes.items()}
        return Jet(function(self.value), slopes, None if self.bend is None else function(self.bend))

    def through(self, value: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> "Jet":
        """After a function of one number, given its value and two derivatives here."""
        if not self.slopes:
            return Jet(value)
        chained = self.linear(lambda part: part * first)
        steepness = _sum(*(slope * slope for slope in self.slopes.values()))
        return Jet(value, chained.slopes, _sum(chained.bend, second * steepness))

    def inverse_root(self) -> "Jet":
        root = tf.math.rsqrt(self.value)
        cube = root * root * root
        return self.through(root, -0.5 * cube, 0.75 * cube * root * root)

    def step(self) -> "Jet":
        """A smooth step from −1 to 1, which needs no slow exponential."""
        root = tf.math.rsqrt(1 + self.value * self.value)
        value, cube = self.value * root, root * root * root
        return self.through(value, cube, -3 * value * cube * root)


def total(jets: Iterable[Jet]) -> Jet:
    return functools.reduce(operator.add, jets)


def dot(first: Iterable[Jet], second: Iterable[Jet]) -> Jet:
    return total(a * b for a, b in zip(first, second, strict=False))


def joined(jets: list[Jet]) -> Jet:
    """Along their first axis."""

    def join(parts: Iterable[tf.Tensor | None]) -> tf.Tensor:
        pairs = zip((tf.zeros_like(jet.value) for jet in jets), parts, strict=True)
        return tf.concat([_sum(zero, part) for zero, part in pairs], 0)

    ways = dict.fromkeys(way for jet in jets for way in jet.slopes)
    slopes = {way: join(jet.slopes.get(way) for jet in jets) for way in ways}
    return Jet(join(j.value for j in jets), slopes, join(j.bend for j in jets) if ways else None)


def _sum(*parts: tf.Tensor | None) -> tf.Tensor | None:
    present = [part for part in parts if part is not None]
    return functools.reduce(operator.add, present) if present else None
