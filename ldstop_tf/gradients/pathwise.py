"""Gradients through the paths themselves: with stored states, or as a checkpointed adjoint."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import tensorflow as tf

from ldstop_tf._backend.rows import Size
from ldstop_tf._backend.runtime import Build, Compile
from ldstop_tf.core.dynamics import Simulator, Terms
from ldstop_tf.core.methods import Method
from ldstop_tf.errors import InputError
from ldstop_tf.gradients.base import Gradient, Job
from ldstop_tf.gradients.legacy import takes_parts_of_a_job
from ldstop_tf.gradients.stochastic import StochasticMethod, chunks_of, local_at_end, tally
from ldstop_tf.sampling.kernels import Results, wide

_MOST_CHECKPOINTS = 512  # at one level
_LONGER_CHUNKS = 4  # than the simulator's, since a whole path has a use for all their noise


@dataclass(frozen=True)
class Pathwise(Gradient):
    """Differentiates the loss through the simulation, with the noise held fixed.

    The paper's choice for diffusions and continuous IID laws. It stores a path's states and noise.
    """

    def check(self, simulator: Simulator) -> None:
        if reason := simulator.dynamics.checks.why_not_pathwise(simulator):
            raise InputError(reason)

    @takes_parts_of_a_job
    def bind(self, job: Job) -> Method:
        return _PathwiseMethod(job)


@dataclass(frozen=True)
class Adjoint(Pathwise):
    """The same gradient as `Pathwise`, with memory that grows as the logarithm of the horizon.

    It keeps a few states and simulates the rest again, which takes somewhat longer.
    """

    @takes_parts_of_a_job
    def bind(self, job: Job) -> Method:
        return _AdjointMethod(job)


class _PathwiseMethod(StochasticMethod):
    def _kernel(self, steps: int) -> tuple[Hashable, Build]:
        return "pathwise", lambda compiled: _Sweeps(self.simulator, steps, compiled).stored

    def _stored_numbers(self, steps: int) -> int:
        width = self.simulator.space.size + self.simulator.noise_size
        return (steps + 2 * _LONGER_CHUNKS * self.simulator.traits.chunk) * width


class _AdjointMethod(StochasticMethod):
    def _kernel(self, steps: int) -> tuple[Hashable, Build]:
        return "adjoint", lambda compiled: _Sweeps(self.simulator, steps, compiled).checkpointed

    def _stored_numbers(self, steps: int) -> int:
        steps = 4 * (_MOST_CHECKPOINTS + _LONGER_CHUNKS * self.simulator.traits.chunk)
        return steps * self.simulator.space.size


class _Sweeps:
    """Forward and backward passes over chunks of steps."""

    def __init__(self, simulator: Simulator, steps: int, compiled: Compile) -> None:
        self.simulator, self.steps = simulator, steps
        self.chunks, self.chunk = chunks_of(steps, _LONGER_CHUNKS * simulator.traits.chunk)
        self.forward, self.backward = compiled(self._forward), compiled(self._backward)
        self.local = compiled(lambda *arguments: local_at_end(simulator, *arguments))

    def _forward(
        self, x: tf.Tensor, noise: tf.Tensor, steps: tf.Tensor, weights: tf.Tensor, k: tf.Tensor
    ) -> Terms:
        def step(t: tf.Tensor, x: tf.Tensor, sums: tf.Tensor, states: tf.TensorArray) -> Terms:
            move = controlled.move(x, noise[t], pathwise=True)
            later = self._unless_past(t, steps, (move.state, sums + tally(move)), (x, sums))
            return t + 1, *later, states.write(t, x)

        states = tf.TensorArray(x.dtype, self.chunk, element_shape=x.shape)
        with self.simulator.control.holding(weights):
            controlled = self.simulator.at(k)
            first = (0, x, tf.zeros([4, x.shape[0]], tf.float64), states)
            _, x, sums, states = tf.while_loop(lambda t, *_: t < self.chunk, step, first)
        return x, sums, states.stack()

    def _backward(
        self,
        carried: tuple[tf.Tensor, tf.Tensor],
        states: tf.Tensor,
        noise: tf.Tensor,
        steps: tf.Tensor,
        weights: tf.Tensor,
        k: tf.Tensor,
    ) -> Terms:
        def step(done: tf.Tensor, adjoint: tf.Tensor, gradient: tf.Tensor) -> Terms:
            t = self.chunk - 1 - done
            x = states[t]
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch([x, weights])
                with self.simulator.control.holding(weights):
                    move = self.simulator.at(k).move(x, noise[t], pathwise=True)
                cost = move.kl - tf.cast(k, x.dtype) * move.observable
                total = tf.reduce_sum(cost) + tf.reduce_sum(move.state * adjoint)
            earlier, change = tape.gradient(total, [x, weights], unconnected_gradients="zero")
            new = tf.ensure_shape(earlier, x.shape), gradient + change
            return done + 1, *self._unless_past(t, steps, new, (adjoint, gradient))

        return tuple(tf.while_loop(lambda done, *_: done < self.chunk, step, (0, *carried))[1:])

    def _unless_past(self, t: tf.Tensor, steps: tf.Tensor, new: Terms, old: Terms) -> Terms:
        """Every chunk takes as many turns, which XLA then knows; the last may need fewer."""
        if self.chunks * self.chunk == self.steps:
            return new
        return tuple(tf.where(t < steps, *pair) for pair in zip(new, old, strict=True))

    def _noise(self, index: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.simulator.dynamics.noise(
            self.seed + tf.stack([0, index]), self.chunk, x.shape[0]
        )

    def _shared(self, index: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return tf.minimum(self.chunk, self.steps - index * self.chunk), self.weights, self.k

    def _advance(self, x: tf.Tensor, first: Size, count: int, span: int) -> Terms:
        """Over `count` chunks from `first`: the end, the sums, and a state every `span` chunks."""
        kept = tf.TensorArray(
            x.dtype, -(-count // span), element_shape=x.shape, clear_after_read=False
        )
        end = tf.minimum(first + count, self.chunks)

        def chunk(index: tf.Tensor, x: tf.Tensor, sums: tf.Tensor) -> Terms:
            x, more, _ = self.forward(x, self._noise(index, x), *self._shared(index))
            return index + 1, x, sums + more

        def group(place: tf.Tensor, x: tf.Tensor, sums: tf.Tensor, kept: tf.TensorArray) -> Terms:
            start = first + place * span
            stop = tf.minimum(start + span, end)
            _, later, sums = tf.while_loop(
                lambda i, *_: i < stop, chunk, (start, x, sums), parallel_iterations=1
            )
            return place + 1, later, sums, kept.write(place, x)

        carried = (0, x, tf.zeros([4, x.shape[0]], tf.float64), kept)
        return tf.while_loop(
            lambda place, *_: first + place * span < end, group, carried, parallel_iterations=1
        )

    def _reverse(self, groups: tf.Tensor, carried: Terms, through: Callable[..., Terms]) -> Terms:
        return tuple(
            tf.while_loop(
                lambda place, *_: place >= 0,
                lambda place, *carried: (place - 1, *through(place, carried)),
                (groups - 1, *carried),
                parallel_iterations=1,
            )[1:]
        )

    def _results(self, x: tf.Tensor, sums: tf.Tensor, gradient: tf.Tensor) -> Results:
        by_row = {
            "states": x,
            "tally": tf.transpose(sums),
            "local": self.local(x, self.weights, self.k),
        }
        return by_row, {"gradient": wide(gradient), "time": tf.reduce_sum(sums[0])}

    def stored(self, x: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor, k: tf.Tensor) -> Results:
        self.seed, self.weights, self.k = seed, weights, k
        example = self.simulator.dynamics.noise(seed, 1, x.shape[0])
        states, noises = (
            tf.TensorArray(part.dtype, self.chunks, element_shape=[self.chunk, *part.shape])
            for part in (x, example[0])
        )

        def chunk(
            index: tf.Tensor,
            x: tf.Tensor,
            sums: tf.Tensor,
            states: tf.TensorArray,
            noises: tf.TensorArray,
        ) -> Terms:
            noise = self._noise(index, x)
            x, more, path = self.forward(x, noise, *self._shared(index))
            return index + 1, x, sums + more, states.write(index, path), noises.write(index, noise)

        first = (0, x, tf.zeros([4, x.shape[0]], tf.float64), states, noises)
        chunks, end, sums, states, noises = tf.while_loop(
            lambda index, *_: index < self.chunks, chunk, first, parallel_iterations=1
        )

        def through(index: tf.Tensor, carried: Terms) -> Terms:
            path = states.read(index), noises.read(index)
            return self.backward(carried, *path, *self._shared(index))

        carried = self._reverse(chunks, (tf.zeros_like(x), tf.zeros_like(weights)), through)
        return self._results(end, sums, carried[1])

    def checkpointed(
        self, x: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor, k: tf.Tensor
    ) -> Results:
        self.seed, self.weights, self.k = seed, weights, k
        levels = max(1, math.ceil(math.log(self.chunks, _MOST_CHECKPOINTS)))
        radix = math.ceil(self.chunks ** (1 / levels) + 1e-9)

        def solve(x: tf.Tensor, first: Size, level: int, carried: Terms) -> Terms:
            """Backward through radix^level chunks from the state at their start."""
            if level == 0:
                inputs = self._noise(first, x), *self._shared(first)
                return None, None, self.backward(carried, self.forward(x, *inputs)[2], *inputs)
            span = radix ** (level - 1)
            groups, end, sums, kept = self._advance(x, first, radix * span, span)

            def through(place: tf.Tensor, carried: Terms) -> Terms:
                return solve(kept.read(place), first + place * span, level - 1, carried)[2]

            return end, sums, self._reverse(groups, carried, through)

        end, sums, carried = solve(x, 0, levels, (tf.zeros_like(x), tf.zeros_like(weights)))
        return self._results(end, sums, carried[1])
