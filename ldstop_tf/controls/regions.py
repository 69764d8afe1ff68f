"""A potential that is tabulated on listed states, and draws the others towards them."""

import numpy as np
import tensorflow as tf
from scipy import spatial

from ldstop_tf.controls.base import serializable
from ldstop_tf.controls.solved import SolvedPotential

_MOST_ANCHOR_NUMBERS = 1536
_PULL = 1.0  # how fast V falls with each step away from the listed states, at the least
_KEY_MASK = 2**52 - 1  # so that a key is exact as a float64
_SPAN = 4.0  # each coordinate's values have an interval this long in one sorted column


def _anchors(size: int) -> int:
    return max(_MOST_ANCHOR_NUMBERS // max(size, 3), 1)


def _head(size: int) -> int:
    """The number of weights before the columns of levels, keys and values."""
    return 5 * size + 1 + _anchors(size) * (size + 1)


class Index:
    """Turns values on distinct flat states into the weights of a `RegionPotential`, and back."""

    def __init__(self, states: np.ndarray) -> None:
        self.states, size = states, states.shape[1]
        self.low, self.width = states.min(axis=0), np.ptp(states, axis=0)
        self.width[self.width == 0] = 1.0
        levels, self.step = [np.zeros(0)], np.ones(size)
        ranks = np.zeros(states.shape, np.int64)
        for j, column in enumerate(((states - self.low) / self.width).T):
            values, which = np.unique(column, return_inverse=True)
            distinct = np.diff(values, prepend=-1.0) > 1e-10  # more than rounding apart
            ranks[:, j] = sum(map(len, levels)) + np.cumsum(distinct)[which] - 1
            levels.append(values[distinct] + _SPAN * j)
            self.step[j] = np.diff(values[distinct]).min(initial=1.0)
        self.levels, random = np.concatenate(levels), np.random.RandomState(0)
        draws = (random.randint(_KEY_MASK, size=size, dtype=np.int64) for _ in range(4))
        for self.mixers in draws:  # until no two states share a key
            keys = (ranks @ self.mixers) & _KEY_MASK
            self.order = np.argsort(keys)
            self.keys = keys[self.order].astype(float)
            if np.diff(self.keys).all():
                break

    def weights(self, potential: np.ndarray, rim: np.ndarray) -> np.ndarray:
        """`rim` marks the states from which a move leads to one that is not listed."""
        edge = np.flatnonzero(rim) if rim.any() else np.arange(len(rim))
        edge = np.resize(np.random.RandomState(0).permutation(edge), _anchors(len(self.low)))
        anchors = (self.states[edge] - self.low) / (self.width * self.step)
        centred = anchors - anchors.mean(axis=0)
        slope = np.linalg.lstsq(centred, potential[edge] - potential[edge].mean(), rcond=1e-8)[0]
        rest = potential[edge] - anchors @ slope
        rises = spatial.distance.pdist(rest[:, None]) / (spatial.distance.pdist(anchors) + 4)
        pull = rises.max(initial=0.0) + _PULL if potential.any() else 0.0
        length = max(len(self.keys), len(self.levels))
        columns = [
            np.pad(column, (0, length - len(column)), "edge")
            for column in (self.levels, self.keys, potential[self.order])
        ]
        head = self.low, self.width, self.step, self.mixers, slope, [pull], anchors.ravel(), rest
        return np.concatenate([*head, *columns])

    def potential(self, weights: np.ndarray) -> np.ndarray:
        """The inverse of `weights`; zeros if they were made for other states."""
        potential, columns = np.zeros(len(self.keys)), weights[_head(len(self.low)) :]
        if len(columns) == 3 * max(len(self.keys), len(self.levels)):
            _, keys, values = columns.reshape(3, -1)[:, : len(potential)]
            if np.array_equal(keys, self.keys):
                potential[self.order] = values
        return potential


@serializable
class RegionPotential(SolvedPotential):
    """V on the states that a solver listed, for a process given by a rule.

    Elsewhere V goes on with its mean slope, less a term that grows with the distance from the
    listed states, so that the driven process comes back to them.
    """

    kinds = ("local",)

    def blank(self) -> np.ndarray:
        return Index(np.zeros((1, self.space.size))).weights(np.zeros(1), np.zeros(1, bool))

    def evaluate(self, flat: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        size = self.space.size
        sizes = [size] * 5 + [1, _anchors(size) * size, _anchors(size)]
        low, width, step, mixers, slope, pull, anchors, rest = tf.split(flat[: _head(size)], sizes)
        levels, keys, values = tf.unstack(tf.reshape(flat[_head(size) :], [3, -1]))
        x = tf.reshape(x, [-1, size])
        scaled = (x - low) / width

        # Each entry goes to its nearest level, so float32's rounding does not matter.
        placed = tf.clip_by_value(scaled, -1.4, 2.4) + _SPAN * np.arange(size)
        above = _search(levels, placed)
        below = tf.maximum(above - 1, 0)
        over, under = (tf.abs(tf.gather(levels, rank) - placed) for rank in (above, below))
        ranks = tf.cast(tf.where(over < under, above, below), tf.int64)
        close = tf.minimum(over, under) <= step / 4 + 2.0**-23 * tf.abs(x) / width
        key = tf.reduce_sum(ranks * tf.cast(mixers, tf.int64), axis=1)
        key = tf.cast(tf.bitwise.bitwise_and(key, _KEY_MASK), tf.float64)
        row = _search(keys, key)
        listed = tf.reduce_all(close, axis=1) & tf.equal(tf.gather(keys, row), key)
        inside = tf.gather(values, row)

        def continued() -> tf.Tensor:
            steps = scaled / step
            distance = tf.norm(steps[:, None] - tf.reshape(anchors, [-1, size]), axis=2)
            outside = tf.linalg.matvec(steps, slope) + tf.reduce_max(rest - pull * distance, axis=1)
            return tf.where(listed, inside, outside)

        return tf.cond(tf.reduce_all(listed), lambda: inside, continued)


def _search(column: tf.Tensor, wanted: tf.Tensor) -> tf.Tensor:
    """The first place in a sorted column that is not below each of `wanted`, or the last."""
    found = tf.searchsorted(column, tf.reshape(wanted, [-1]))
    return tf.reshape(tf.minimum(found, tf.size(column) - 1), tf.shape(wanted))
