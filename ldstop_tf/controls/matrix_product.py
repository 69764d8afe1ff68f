"""The potential of a chain of sites, whose exponential is a product of matrices."""

from collections.abc import Callable
from typing import NamedTuple, Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf.controls.base import InputShape, ModelOptions, serializable
from ldstop_tf.controls.solved import SolvedPotential
from ldstop_tf.core.space import Changes
from ldstop_tf.inputs import options

RUN = 3  # sites in each table of the short-ranged part
_LEAK = 1e-14  # added to every entry, so that no state has the amplitude 0
_STEEPEST = 60.0  # of a change in the logarithm of the amplitude
_TINY = 1e-150


def pack(order: np.ndarray, gauge: np.ndarray, tensors: list[np.ndarray]) -> np.ndarray:
    """The weights of a `MatrixProductPotential`.

    Args:
        order: The site at each position of the product.
        gauge: `[sites, values, values, values]`, added to V for the run that starts at each site.
        tensors: `[bond, value, bond]` at each position.
    """
    bonds = [*map(len, tensors), 1]
    return np.concatenate([[gauge.shape[1]], order, bonds, gauge.ravel(), *map(np.ravel, tensors)])


def blank(size: int) -> np.ndarray:
    """Weights at which V = 0, however many values a site takes."""
    return pack(np.arange(size), np.zeros((size, 1, 1, 1)), [np.ones((1, 1, 1))] * size)


def unpack(weights: np.ndarray, size: int) -> list[np.ndarray]:
    """The tensors."""
    values, bonds = int(weights[0]), weights[1 + size : 2 + 2 * size].astype(int)
    sizes = bonds[:-1] * values * bonds[1:]
    parts = np.split(weights[-sizes.sum() :], np.cumsum(sizes)[:-1])
    return [part.reshape(bond, values, -1) for part, bond in zip(parts, bonds, strict=False)]


class _Parts(NamedTuple):
    values: tf.Tensor
    order: tf.Tensor
    gauge: tf.Tensor  # flat
    tensors: tf.Tensor  # `[positions, bond, value, bond]`, padded to one size


@serializable
class MatrixProductPotential(SolvedPotential):
    """exp V as a matrix-product state, for a lattice in one dimension with short-ranged rates.

    It is the default where such a lattice is too large to list. Give it to force that route. It is
    solved for by sweeps over the sites, not trained, so `fit` gives the true λ and its whole error.

    Args:
        bond_dimension: The largest size of the matrices. Left out, they grow until λ settles.
    """

    kinds = ("local",)

    def __init__(self, bond_dimension: int | None = None, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.bond_dimension = (
            None if bond_dimension is None else options.count("bond_dimension", bond_dimension)
        )

    def build(self, input_shape: InputShape) -> None:
        super().build(input_shape)
        self.footprint_of_differences = 256 * self.space.size

    def blank(self) -> np.ndarray:
        return blank(self.space.size)

    def _parts(self, flat: tf.Tensor) -> _Parts:
        size = self.space.size
        head = tf.cast(flat[: 2 + 2 * size], tf.int32)
        values, order, bonds = head[0], head[1 : 1 + size], head[1 + size :]
        first = 2 + 2 * size + size * values**RUN
        before, after = bonds[:-1, None, None, None], bonds[1:, None, None, None]
        starts = first + tf.cumsum(before * values * after, exclusive=True)
        columns = tf.range(tf.reduce_max(bonds))
        rows = columns[:, None, None]
        inside = (rows < before) & (columns < after)
        index = starts + (rows * values + tf.range(values)[:, None]) * after + columns
        entries = tf.gather(flat, tf.where(inside, index, 0)) + _LEAK
        return _Parts(
            values, order, flat[2 + 2 * size : first], tf.where(inside, entries, 0 * entries)
        )

    def _digits(self, parts: _Parts, x: tf.Tensor) -> tf.Tensor:
        digits = tf.cast(tf.reshape(x, [-1, self.space.size]), tf.int32)
        return tf.clip_by_value(digits, 0, parts.values - 1)

    def evaluate(self, flat: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        parts, size = self._parts(flat), self.space.size
        digits = self._digits(parts, x)
        chain = tf.transpose(tf.gather(digits, parts.order, axis=1))
        logs = _scan(parts.tensors[:, None], chain[:, None])[1][-1, 0]
        runs = tf.gather(digits, (np.arange(size)[:, None] + np.arange(RUN)) % size, axis=1)
        return logs + tf.reduce_sum(_short_part(parts, np.arange(size), runs), axis=1)

    def differences(self, changes: Changes) -> Callable[[tf.Tensor], tf.Tensor]:
        """From the products to the left and right of each move: linear in the number of sites."""
        parts, size = self._parts(tf.convert_to_tensor(self._held.flat)), self.space.size
        moves, everywhere = np.arange(len(changes.sites))[:, None], changes.everywhere(size)
        sites = np.where(changes.sites < 0, changes.sites[:, :1], changes.sites)
        firsts = np.sort((sites[:, :, None] - np.arange(RUN)).reshape(len(sites), -1) % size)
        distinct = np.diff(firsts, prepend=-1) > 0
        run_sites = (firsts[:, :, None] + np.arange(RUN)) % size
        run_shifts = everywhere[moves[:, :, None], run_sites].astype(np.int32)
        positions = tf.gather(tf.math.invert_permutation(parts.order), sites)
        low, high = tf.reduce_min(positions, axis=1), tf.reduce_max(positions, axis=1) + 1
        turned = tf.transpose(parts.tensors[::-1], [0, 3, 2, 1])
        both_ways = tf.stack([parts.tensors, turned], axis=1)

        def of_product(digits: tf.Tensor) -> tf.Tensor:
            chain = tf.transpose(tf.gather(digits, parts.order, axis=1))
            vectors, logs = _scan(both_ways, tf.stack([chain, chain[::-1]], axis=1))

            def onward(step: tf.Tensor, vector: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                at = tf.minimum(low + step, size - 1)
                shift = tf.where(positions == at[:, None], changes.shifts.astype(np.int32), 0)
                new = (tf.gather(chain, at) + tf.reduce_max(shift, 1)[:, None]) % parts.values
                moved = _times(vector, tf.gather(parts.tensors, at), new)
                return step + 1, tf.where((low + step < high)[:, None, None], moved, vector)

            changed = tf.while_loop(
                lambda step, _: step < tf.reduce_max(high - low),
                onward,
                (0, tf.gather(vectors[:, 0], low)),
                shape_invariants=(tf.TensorShape([]), tf.TensorShape([None] * 3)),
            )[1]
            amplitude = tf.reduce_sum(changed * tf.gather(vectors[:, 1], size - high), axis=2)
            outer = tf.gather(logs[:, 0], low) + tf.gather(logs[:, 1], size - high)
            found = tf.math.log(tf.abs(amplitude) + _TINY) + outer - logs[-1, 0]
            return tf.transpose(tf.clip_by_value(found, -_STEEPEST, _STEEPEST))

        def differences(x: tf.Tensor) -> tf.Tensor:
            digits = self._digits(parts, x)
            runs = tf.gather(digits, run_sites, axis=1)
            old, new = (
                _short_part(parts, firsts, r) for r in (runs, (runs + run_shifts) % parts.values)
            )
            found = of_product(digits) + tf.reduce_sum((new - old) * distinct.astype(float), axis=2)
            return tf.cast(tf.reshape(found, [-1, len(sites)]), x.dtype)

        return differences


def _short_part(parts: _Parts, firsts: np.ndarray, runs: tf.Tensor) -> tf.Tensor:
    index = tf.constant(firsts, tf.int32)
    for place in range(RUN):
        index = index * parts.values + runs[..., place]
    return tf.gather(parts.gauge, index)


def _times(vectors: tf.Tensor, tensors: tf.Tensor, digits: tf.Tensor) -> tf.Tensor:
    """`[n, batch, bond]` times the matrix for each digit of `[n, bond, value, bond]`."""
    count, bond, values = (tf.shape(tensors)[axis] for axis in range(3))
    every = tf.reshape(vectors @ tf.reshape(tensors, [count, bond, -1]), [-1, bond])
    rows = tf.range(tf.size(digits)) * values + tf.reshape(digits, [-1])
    return tf.reshape(tf.gather(every, rows), [count, -1, bond])


def _scan(tensors: tf.Tensor, digits: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The products up to each bond, as unit vectors and the logarithms of their lengths."""
    shape = tf.shape(digits[0])
    first = tf.one_hot(tf.zeros(shape, tf.int32), tf.shape(tensors)[-1], dtype=tf.float64)

    def step(last: tuple[tf.Tensor, ...], here: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, ...]:
        vector = _times(last[0], *here)
        length = tf.sqrt(tf.reduce_sum(vector**2, axis=2)) + _TINY
        unit = tf.ensure_shape(vector / length[:, :, None], first.shape)
        return unit, tf.ensure_shape(length, last[1].shape)

    ones = tf.ones(shape, tf.float64)
    vectors, lengths = tf.scan(step, (tensors, digits), (first, ones), parallel_iterations=1)
    logs = tf.cumsum(tf.math.log(tf.concat([ones[None], lengths], 0)))
    return tf.concat([first[None], vectors], 0), logs
