"""The `Move` of a chain or of a jump process, once its next state is chosen."""

import tensorflow as tf

from ldstop_tf.core.dynamics import Move
from ldstop_tf.core.space import Space
from ldstop_tf.errors import InputError


def chain_move(
    state: tf.Tensor, log_prob: tf.Tensor, log_ratio: tf.Tensor, observable: tf.Tensor
) -> Move:
    """A step in discrete time. The direct gradient of its KL has zero mean, and is left out."""
    zero = tf.zeros_like(observable)
    return Move(
        state, zero + 1, zero, tf.stop_gradient(log_ratio), zero, observable, zero, log_prob
    )


def jump_move(
    space: Space,
    state: tf.Tensor,
    log_prob: tf.Tensor,
    log_ratio: tf.Tensor,
    escape: tuple[tf.Tensor, tf.Tensor],
    observable: tuple[tf.Tensor, tf.Tensor],
    uniform: tf.Tensor,
) -> Move:
    """A wait, differentiable in the escape rate, and then a jump.

    `log_prob` is that of the chosen jump, and `log_ratio` that of its controlled rate to its
    original one. `escape` is the original rate and the controlled one; `observable` is f and g;
    `uniform` is a column of noise of its own, for the wait.
    """
    if not space.continuous_time:  # waits would be cut to whole steps, and bias λ
        raise InputError("A process with waits must declare `Space(..., continuous_time=True)`.")
    original, controlled = escape
    wait = -tf.math.log1p(-uniform) / controlled
    kl_jump = log_ratio - (log_prob - tf.stop_gradient(log_prob))
    f, g = observable
    return Move(state, wait, original - controlled, kl_jump, f, g, tf.zeros_like(wait), log_prob)
