"""The actor-critic gradient."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.runtime import Arrays, Build, Compile
from ldstop_tf.controls import Potential
from ldstop_tf.core.dynamics import Simulator, Terms
from ldstop_tf.core.methods import Method
from ldstop_tf.core.point import Point
from ldstop_tf.gradients.base import Gradient, Job
from ldstop_tf.gradients.legacy import takes_parts_of_a_job
from ldstop_tf.gradients.score import Score, ScoreMethod, ScorePasses, discounted_sums
from ldstop_tf.gradients.stochastic import PathMemory
from ldstop_tf.inputs import functions, options
from ldstop_tf.sampling.kernels import Tensors, wide


@dataclass(frozen=True)
class ActorCritic(Gradient):
    """The score gradient, with a learned value of each state in place of the future loss.

    It is less noisy than `Score`, and works with any horizon: with one step, the weights are
    updated after every transition. The critic has the form of the process's default potential.

    Args:
        critic_rate: The critic's learning rate, for Adagrad.
    """

    critic_rate: float = 0.1

    def __post_init__(self) -> None:
        options.positive("critic_rate", self.critic_rate)

    @takes_parts_of_a_job
    def bind(self, job: Job) -> Method:
        critic = job.new_potential()
        if not isinstance(critic, Potential):  # no state is worth more than another
            return Score().bind(job)
        return _ActorCriticMethod(job, critic, self.critic_rate)


@dataclass
class _Memory(PathMemory):
    critic: np.ndarray = field(default_factory=lambda: np.zeros(0))
    squares: np.ndarray = field(default_factory=lambda: np.zeros(0))


class _ActorCriticMethod(ScoreMethod):
    memory: _Memory

    def __init__(self, job: Job, critic: Potential, rate: float) -> None:
        self.critic, self.rate, space = critic, rate, job.simulator.space
        critic.attach(space, functions.probe_batch(job.simulator.traits.start, space.dtype), 0)
        super().__init__(job, Score())

    def new_memory(self) -> _Memory:
        return _Memory(squares=np.zeros(self.critic.parameters))

    def _stored_numbers(self, steps: int) -> int:
        return super()._stored_numbers(steps) + steps * self.critic.footprint

    def begin(self, k: float, anchor: Point) -> None:
        super().begin(k, anchor)
        if not anchor.critic.size:
            units = self.simulator.dynamics.search.diffusivity(anchor.walkers)
            self.critic.adapt(anchor.walkers, units)
        self.memory.critic = anchor.critic if anchor.critic.size else self.critic.get_flat()

    def _kernel(self, steps: int) -> tuple[Hashable, Build]:
        return (
            "actor_critic",
            lambda compiled: _Passes(self.simulator, steps, compiled, self.critic).run,
        )

    def _arguments(self) -> tuple[np.ndarray | float, ...]:
        # Real losses count for about as long as the process remembers, and the critic after that.
        return self.memory.critic, np.exp(-0.5 / self.mean.stride)

    def _learn(self, sums: Arrays) -> None:
        memory, gradient = self.memory, sums["critic"][: self.critic.parameters]
        if np.isfinite(gradient).all() and abs(memory.losses[-1]) > 1e-13:
            memory.squares = memory.squares + gradient**2
            # The floor keeps weights that only rounding acts on from taking full steps.
            size = np.sqrt(memory.squares) + 1e-6 * np.sqrt(memory.squares.max()) + 1e-300
            step = np.pad(self.rate * gradient / size, (0, len(memory.critic) - len(gradient)))
            memory.critic = memory.critic + step

    def estimate(self, k: float, reported: bool) -> Point:
        return super().estimate(k, reported).replace(critic=self.memory.critic)


class _Passes(ScorePasses):
    """The factor of each score is a discounted sum of temporal differences."""

    def __init__(
        self, simulator: Simulator, steps: int, compiled: Compile, critic: Potential
    ) -> None:
        super().__init__(simulator, steps, compiled, "partial")
        self.critic = critic
        self.critic_gradient = compiled(self._critic_gradient)

    def _values(self, states: tf.Tensor, batch: int, weights: tf.Tensor) -> tf.Tensor:
        with self.critic.holding(weights):
            values = self.critic.value(tf.reshape(states, [-1, *self.simulator.space.shape]))
        return tf.reshape(wide(values), [-1, batch])

    def _weigh(
        self, costs: tf.Tensor, states: tf.Tensor, end: tf.Tensor, *arguments: tf.Tensor
    ) -> Terms:
        (critic, decay), time, cost = arguments, costs[:, 0], costs[:, 1]
        loss = tf.reduce_sum(cost) / tf.reduce_sum(time)
        values = tf.concat([self._values(part, end.shape[0], critic) for part in (states, end)], 0)
        return loss, discounted_sums(cost - loss * time + values[1:] - values[:-1], decay)

    def _critic_gradient(
        self, states: tf.Tensor, factors: tf.Tensor, weights: tf.Tensor
    ) -> tf.Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(weights)
            total = factors * self._values(states, factors.shape[1], weights)
        return tape.gradient(total, weights, unconnected_gradients="zero")

    def _more_gradients(
        self, states: tf.Tensor, factors: tf.Tensor, *arguments: tf.Tensor
    ) -> Tensors:
        return {"critic": self.critic_gradient(states, factors, arguments[0])}
