"""Noise matrices, and the derivatives that a diffusion's generator needs."""

from collections.abc import Callable

import tensorflow as tf

from ldstop_tf._backend.rows import batch_size

Field = Callable[[tf.Tensor], tf.Tensor]


def gradient(function: Field, x: tf.Tensor) -> tf.Tensor:
    """Row by row, the gradient of a function with one value a row."""
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        value = function(x)
    # Dense, also where the field gathers rows.
    return tf.convert_to_tensor(tape.gradient(value, x, unconnected_gradients="zero"))


# A noise is [d] (diagonal), [d, m] (constant) or [batch, d, m].


def to_state(noise: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
    """σu, from `[batch, m]` to `[batch, d]`."""
    if noise.shape.rank == 1:
        return noise * u
    if noise.shape.rank == 2:
        return tf.matmul(u, noise, transpose_b=True)
    return tf.reduce_sum(noise * u[:, None, :], axis=2)


def to_noise(noise: tf.Tensor, w: tf.Tensor) -> tf.Tensor:
    """σᵀw, from `[batch, d]` to `[batch, m]`."""
    if noise.shape.rank == 1:
        return noise * w
    if noise.shape.rank == 2:
        return tf.matmul(w, noise)
    return tf.reduce_sum(noise * w[:, :, None], axis=1)


def as_matrices(noise: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Any noise as `[batch, d, m]`."""
    matrix = tf.linalg.diag(noise) if noise.shape.rank == 1 else noise
    return tf.broadcast_to(matrix, [batch_size(x), *matrix.shape[-2:]])


def covariance(noise: tf.Tensor) -> tf.Tensor:
    """D = σσᵀ, with a batch axis only where the noise has one."""
    if noise.shape.rank == 1:
        return tf.linalg.diag(noise**2)
    return tf.matmul(noise, noise, transpose_b=True)


def divergence(field: Field, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Σ D_ij ∂_i field_j, from one derivative along each column of σ."""
    size, columns = x.shape[-1], noise.shape[-1]
    directions = tf.reshape(tf.transpose(as_matrices(noise, x), [0, 2, 1]), [-1, size])
    copies = tf.reshape(tf.tile(x[:, None, :], [1, columns, 1]), [-1, size])
    slopes = gradient(lambda y: tf.reduce_sum(field(y) * directions, axis=1), copies)
    return tf.reduce_sum(tf.reshape(slopes * directions, [-1, columns * size]), axis=1)
