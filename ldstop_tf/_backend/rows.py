"""Row by row operations on a batch, and random choices by inverse CDF."""

import math
from typing import TypeAlias

import numpy as np
import tensorflow as tf

_ONE_LEVEL = 12  # a cumulative sum is slow, so longer rows are searched by blocks

Size: TypeAlias = int | tf.Tensor  # a tensor where it is not known while tracing


def batch_size(x: tf.Tensor) -> Size:
    """The length of the first axis: an int where it is known while tracing."""
    return tf.shape(x)[0] if x.shape[0] is None else x.shape[0]


def uniforms(seed: tf.Tensor, steps: int, batch: Size, timed: bool, dtype: str) -> tf.Tensor:
    """For each step and walker, a uniform for the choice, and if `timed` one for the wait."""
    return tf.random.stateless_uniform([steps, batch, 1 + timed], seed, dtype=dtype)


def choose(weights: tf.Tensor, uniform: tf.Tensor) -> tf.Tensor:
    """An index in each row, in proportion to `weights`; never one of weight zero."""
    moves = weights.shape[1]
    if moves <= _ONE_LEVEL:
        return _search(weights, uniform)[0]
    width = _block(moves)
    padded = tf.pad(weights, [[0, 0], [0, -moves % width]])
    blocks = tf.reshape(padded, [-1, padded.shape[1] // width, width])
    block, rest = _search(tf.reduce_sum(blocks, axis=2), uniform)
    inside = _search(tf.gather(blocks, block, batch_dims=1), rest)[0]
    return tf.minimum(block * width + inside, moves - 1)


def _block(moves: int) -> int:
    return 2 ** math.ceil(math.log2(moves) / 2)


def filled(moves: int) -> int:
    """The length to which `choose` would fill up such rows."""
    return moves if moves <= _ONE_LEVEL else moves + -moves % _block(moves)


def _search(weights: tf.Tensor, uniform: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The index, and where in its share the uniform fell."""
    size = weights.shape[1]
    cumulative = tf.matmul(weights, tf.constant(np.triu(np.ones((size, size))), weights.dtype))
    below_one = 1 - 32 * float(np.finfo(weights.dtype.as_numpy_dtype).eps)
    target = tf.clip_by_value(uniform, 0, below_one) * cumulative[:, -1]
    reached = (cumulative > target[:, None]) & (weights > 0)
    index = tf.reduce_min(tf.where(reached, tf.range(size), size - 1), axis=1)
    return index, 1 - (pick(cumulative, index) - target) / pick(weights, index)


def pick(values: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
    """One entry of each row."""
    return tf.gather(values, index, batch_dims=1)


def where_rows(condition: tf.Tensor, chosen: tf.Tensor, other: tf.Tensor) -> tf.Tensor:
    """`chosen` in the rows where `condition` holds."""
    mask = tf.reshape(condition, [-1] + [1] * (other.shape.rank - 1))
    return tf.ensure_shape(tf.where(mask, chosen, other), other.shape)
