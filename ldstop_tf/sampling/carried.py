"""The traced functions that move walkers with a `Stepper`, as those in `kernels` do without."""

from collections.abc import Callable

import tensorflow as tf

from ldstop_tf._backend.runtime import Build, Compile
from ldstop_tf.core.dynamics import Stepper, Terms
from ldstop_tf.sampling.kernels import Results, Run, Tensors, stride_lengths, wide


def _legs(
    stepper: Stepper, compiled: Compile, timed: bool
) -> Callable[..., tuple[Terms, tf.Tensor]]:
    advance = compiled(
        lambda carry, sums, noise, shared: stepper.advance(carry, sums, noise, shared, timed)
    )

    def run(
        carry: Terms, sums: tf.Tensor, seed: tf.Tensor, most_steps: tf.Tensor, shared: Terms
    ) -> tuple[Terms, tf.Tensor]:
        def leg(done: tf.Tensor, carry: Terms, sums: tf.Tensor) -> object:
            noise = stepper.noise(seed + tf.stack([0, done]), sums.shape[1])
            return done + stepper.sizes.chunk, *advance(carry, sums, noise, shared)

        return tf.while_loop(
            lambda done, carry, sums: (done < most_steps) & tf.reduce_any(sums[0] > 0),
            leg,
            (0, carry, sums),
            parallel_iterations=1,
        )[1:]

    return run


def snapshots(stepper: Stepper, count: int) -> Build:
    """`count` states of each walker, about `stride` steps apart, and what it takes Λ to be."""

    def build(compiled: Compile) -> Run:
        legs = _legs(stepper, compiled, timed=False)

        def run(x: tf.Tensor, seed: tf.Tensor, stride: tf.Tensor, *shared: tf.Tensor) -> Results:
            lengths = tf.cast(stride_lengths(count, x.shape[0], seed, stride), tf.float64)

            def snapshot(before: Terms, index: tf.Tensor) -> Terms:
                own = seed + tf.stack([index, 0])
                start = stepper.begin(before[0], shared)
                carry = legs(start, lengths[index][None], own, stride, shared)[0]
                return stepper.read(carry, shared)

            first = x, tf.zeros(x.shape[:1], x.dtype)
            states, scgf = tf.scan(snapshot, tf.range(count), first, parallel_iterations=1)
            states = tf.transpose(states, [1, 0, *range(2, states.shape.rank)])
            return {"states": states, "scgf": tf.transpose(scgf)}, {}

        return run

    return build


def timed_run(stepper: Stepper) -> Build:
    """Moves each walker for the time that it has `"left"`, up to `most_steps`."""

    def build(compiled: Compile) -> Run:
        legs, boundary = _legs(stepper, compiled, timed=True), compiled(stepper.boundary)

        def run(rows: Tensors, seed: tf.Tensor, most: tf.Tensor, *shared: tf.Tensor) -> Results:
            start, sums = stepper.begin(rows["states"], shared), rows["left"][None]
            carry, sums = legs(start, tf.pad(sums, [[0, 3], [0, 0]]), seed, most, shared)
            names = ("left", "log_weight", "observable", "realised")
            found = dict(zip(names, tf.unstack(sums), strict=True))
            found["log_weight"] += wide(boundary(carry, shared)) - wide(boundary(start, shared))
            return {"states": stepper.read(carry, shared)[0], **found}, {}

        return run

    return build
