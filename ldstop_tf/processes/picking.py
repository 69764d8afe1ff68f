"""A chain's controlled step, as a choice among some next states by their tilted weights."""

from typing import Any

import tensorflow as tf

from ldstop_tf._backend.rows import Size, batch_size, choose, pick
from ldstop_tf.core.dynamics import Controlled, Local, Move, Terms
from ldstop_tf.processes.choices import chain_move

_ENDED = -200.0  # the log factor on a state where paths end


def seed_of(x: tf.Tensor) -> tf.Tensor:
    """So that Λ is a function of the batch, and two weights can be compared on one sample."""
    return tf.bitcast(tf.reduce_sum(tf.cast(tf.stop_gradient(x), tf.float64)), tf.int32) // 2


def seeds_as_noise(seed: tf.Tensor, steps: int, batch: Size) -> tf.Tensor:
    """For a process that makes its own draws, from one seed for the whole batch."""
    seeds = tf.random.stateless_uniform([steps, 1, 2], seed, 0, 2**30, tf.int32)
    return tf.broadcast_to(seeds, [steps, batch, 2])


class Picked(Controlled):
    """The weights' total is an unbiased e^Λ, so populations are exact with any next states.

    `dynamics.terms(x, seed)` gives those states, their log weights, their gains, and whether
    they are alive.
    """

    def __init__(self, dynamics: Any, potential: Any, k: tf.Tensor) -> None:
        self.dynamics, self.potential = dynamics, potential
        self.k = tf.cast(k, dynamics.space.precision)

    def tilt(self, x: tf.Tensor, terms: Terms) -> tuple[tf.Tensor, tf.Tensor, Local]:
        """Each state's log probability, its log ratio to the original one, and the local SCGF."""
        y, log_weight, gain, alive = terms
        there = self.potential.value(tf.reshape(y, [-1, *x.shape[1:]]))
        factor = (
            self.k * gain
            + tf.reshape(there, [-1, gain.shape[1]])
            - self.potential.value(x)[:, None]
        )
        if self.dynamics.killing:
            factor = tf.where(alive, factor, _ENDED)
        total = tf.reduce_logsumexp(log_weight + factor, axis=1)
        log_prob = log_weight + factor - total[:, None]
        scgf = total - tf.reduce_logsumexp(log_weight, axis=1)
        a = tf.reduce_sum(tf.exp(log_prob) * gain, axis=1)
        return log_prob, factor - scgf[:, None], Local(scgf, a, tf.ones_like(a))

    def local(self, x: tf.Tensor, terms: Terms) -> Local:
        return self.tilt(x, terms)[2]

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        return self.picked(x, self.dynamics.terms(x, noise[0]), noise)

    def picked(self, x: tf.Tensor, terms: Terms, noise: tf.Tensor) -> Move:
        log_prob, log_ratio, local = self.tilt(x, terms)
        uniform = tf.random.stateless_uniform([batch_size(x)], noise[0] + 2, dtype=x.dtype)
        choice = choose(tf.stop_gradient(tf.exp(log_prob)), uniform)
        chosen = (pick(part, choice) for part in (terms[0], log_prob, log_ratio, terms[2]))
        return chain_move(*chosen)._replace(local=local)
