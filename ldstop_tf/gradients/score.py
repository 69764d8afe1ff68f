"""The score (REINFORCE) gradient."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.rows import Size
from ldstop_tf._backend.runtime import Build, Compile
from ldstop_tf.core.dynamics import Simulator, Terms
from ldstop_tf.core.methods import Method
from ldstop_tf.gradients.base import Gradient, Job
from ldstop_tf.gradients.legacy import takes_parts_of_a_job
from ldstop_tf.gradients.stochastic import StochasticMethod, chunks_of, local_at_end, tally
from ldstop_tf.inputs import options
from ldstop_tf.sampling.kernels import Results, Tensors, wide


@dataclass(frozen=True)
class Score(Gradient):
    """Weights the score of each random choice by a loss. It works for every process.

    For a jump process the waiting times are differentiated pathwise, as in the paper.

    Args:
        sums: The loss that weights the step at time t. `"total"`: that of the whole path.
            `"partial"`: its part from t on, which halves the variance. `"truncated"`, the
            paper's choice: the mean loss from t on, for the first half of the path only.
            `"untruncated"`: the same for all t. The paper shows it for comparison: its short
            last averages bias it.
        baseline: Subtract the mean loss of the earlier epochs at this k.
    """

    sums: str = "truncated"
    baseline: bool = True

    def __post_init__(self) -> None:
        options.one_of("sums", self.sums, ["total", "partial", "truncated", "untruncated"])
        options.one_of("baseline", self.baseline, [True, False])

    @takes_parts_of_a_job
    def bind(self, job: Job) -> Method:
        return ScoreMethod(job, self)


class ScoreMethod(StochasticMethod):
    @takes_parts_of_a_job
    def __init__(self, job: Job, choice: Score) -> None:
        self.choice = choice
        super().__init__(job)

    def _kernel(self, steps: int) -> tuple[Hashable, Build]:
        simulator, sums = self.simulator, self.choice.sums
        return ("score", sums), lambda compiled: ScorePasses(simulator, steps, compiled, sums).run

    def _stored_numbers(self, steps: int) -> int:
        simulator = self.simulator
        return (
            steps * (simulator.space.size + 8)
            + min(steps, simulator.traits.chunk) * simulator.footprint
        )

    def _arguments(self) -> tuple[np.ndarray | float, ...]:
        losses = self.memory.losses
        if not self.choice.baseline:
            return (0.0,)
        return (float(np.mean(losses)) if losses else np.nan,)  # NaN: use this epoch's own mean


class ScorePasses:
    """Simulates and stores the paths; then differentiates all their steps, a chunk at a time."""

    def __init__(self, simulator: Simulator, steps: int, compiled: Compile, sums: str) -> None:
        self.simulator, self.steps, self.sums = simulator, steps, sums
        self.chunks, self.chunk = chunks_of(steps, simulator.traits.chunk)
        self.forward, self.backward = compiled(self._forward), compiled(self._backward)
        self.weigh = compiled(self._weigh)
        self.local = compiled(lambda *arguments: local_at_end(simulator, *arguments))

    def _forward(
        self, x: tf.Tensor, noise: tf.Tensor, steps: tf.Tensor, weights: tf.Tensor, k: tf.Tensor
    ) -> Terms:
        def step(
            t: tf.Tensor,
            x: tf.Tensor,
            sums: tf.Tensor,
            states: tf.TensorArray,
            costs: tf.TensorArray,
        ) -> Terms:
            move = controlled.move(x, noise[t])
            added = tally(move) * wide(t < steps)
            cost = tf.stack([added[0], added[2] - k * added[1]])
            later = tf.ensure_shape(tf.where(t < steps, move.state, x), x.shape)
            return t + 1, later, sums + added, states.write(t, x), costs.write(t, cost)

        batch = x.shape[0]
        states = tf.TensorArray(x.dtype, self.chunk, element_shape=x.shape)
        costs = tf.TensorArray(tf.float64, self.chunk, element_shape=[2, batch])
        with self.simulator.control.holding(weights):
            controlled = self.simulator.at(k)
            first = (0, x, tf.zeros([4, batch], tf.float64), states, costs)
            _, x, sums, states, costs = tf.while_loop(lambda t, *_: t < self.chunk, step, first)
        return x, sums, states.stack(), costs.stack()

    def _weigh(
        self, costs: tf.Tensor, states: tf.Tensor, end: tf.Tensor, baseline: tf.Tensor
    ) -> Terms:
        """The mean loss, and `[steps, batch]` factors for the scores."""
        time, cost = costs[:, 0], costs[:, 1]
        loss = tf.reduce_sum(cost) / tf.reduce_sum(time)
        mean_time = tf.reduce_sum(time) / (self.steps * time.shape[1])
        offset = tf.where(tf.math.is_nan(baseline), wide(0.0), loss - baseline) * mean_time
        excess = cost - loss * time
        t = np.arange(time.shape[0])
        used = t < (max(1, self.steps // 2) if self.sums == "truncated" else self.steps)
        whole = self.sums == "total"
        future = tf.reduce_sum(excess, 0, keepdims=True) if whole else discounted_sums(excess, 1.0)
        averaged = self.sums in ("truncated", "untruncated")
        lengths = np.maximum(self.steps - t * averaged, 1)
        if self.sums == "partial":
            offset *= (1 - t / self.steps)[:, None]
        # The paper's sum, divided by a constant so that its mean is the gradient itself.
        shares = used * self.steps / np.sum(used / lengths)
        return loss, (future / lengths[:, None].astype(float) + offset) * shares[:, None]

    def _backward(
        self,
        states: tf.Tensor,
        noise: tf.Tensor,
        factors: tf.Tensor,
        steps: tf.Tensor,
        weights: tf.Tensor,
        k: tf.Tensor,
        loss: tf.Tensor,
    ) -> Tensors:
        x, noise = (tf.reshape(part, [-1, *part.shape[2:]]) for part in (states, noise))
        taken = wide(tf.range(self.chunk) < steps)[:, None]
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(weights)
            with self.simulator.control.holding(weights):
                move = self.simulator.at(k).move(x, noise)
            direct = wide(move.kl) - k * wide(move.observable) - loss * wide(move.time)
            shape = factors.shape
            total = taken * tf.reshape(direct, shape) + factors * tf.reshape(
                wide(move.log_prob), shape
            )
        return {"gradient": tape.gradient(total, weights, unconnected_gradients="zero")}

    def _more_gradients(
        self, states: tf.Tensor, factors: tf.Tensor, *arguments: tf.Tensor
    ) -> Tensors:
        return {}

    def run(
        self, x: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor, k: tf.Tensor, *arguments: tf.Tensor
    ) -> Results:
        batch, chunk = x.shape[0], self.chunk

        def inputs(index: Size) -> tuple[tf.Tensor, tf.Tensor]:
            noise = self.simulator.dynamics.noise(seed + tf.stack([0, index]), chunk, batch)
            return noise, tf.minimum(chunk, self.steps - index * chunk)

        def forward(carried: Terms, index: tf.Tensor) -> Terms:
            return self.forward(carried[0], *inputs(index), weights, k)

        if self.chunks == 1:  # the noise is then drawn once, as the two draws are the same op
            ends, sums, states, costs = (part[None] for part in forward((x,), 0))
        else:
            shapes = ([4, batch], [chunk, *x.shape], [chunk, 2, batch])
            types = (tf.float64, x.dtype, tf.float64)
            first = (x, *(tf.zeros(*pair) for pair in zip(shapes, types, strict=True)))
            ends, sums, states, costs = tf.scan(
                forward, tf.range(self.chunks), first, parallel_iterations=1
            )
        x, sums = ends[-1], tf.reduce_sum(sums, axis=0)
        loss, factors = self.weigh(tf.reshape(costs, [-1, 2, batch]), states, x, *arguments)
        factors = tf.reshape(factors, [self.chunks, chunk, batch])

        def gradients(index: Size) -> Tensors:
            noise, steps = inputs(index)
            own = self.backward(states[index], noise, factors[index], steps, weights, k, loss)
            return {**own, **self._more_gradients(states[index], factors[index], *arguments)}

        totals = gradients(0)
        if self.chunks > 1:
            totals = tf.while_loop(
                lambda index, totals: index < self.chunks,
                lambda index, totals: (
                    index + 1,
                    tf.nest.map_structure(tf.add, totals, gradients(index)),
                ),
                (1, totals),
                parallel_iterations=1,
            )[1]
        by_row = {"states": x, "tally": tf.transpose(sums), "local": self.local(x, weights, k)}
        return by_row, {**totals, "time": tf.reduce_sum(sums[0])}


def discounted_sums(values: tf.Tensor, decay: tf.Tensor | float) -> tf.Tensor:
    """At each time, the sum of the values from then on, each step scaled by `decay`."""
    count = values.shape[0]

    def step(done: tf.Tensor, later: tf.Tensor, sums: tf.TensorArray) -> Terms:
        now = values[count - 1 - done] + decay * later
        return done + 1, now, sums.write(count - 1 - done, now)

    # Not `tf.scan`, whose condition is more than the plain count that XLA looks for.
    sums = tf.TensorArray(values.dtype, count, element_shape=values.shape[1:])
    first = 0, tf.zeros_like(values[0]), sums
    return tf.while_loop(lambda done, *_: done < count, step, first)[2].stack()
