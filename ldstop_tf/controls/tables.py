"""Controls with one number for each listed state or transition."""

from typing import ClassVar

import numpy as np
import tensorflow as tf

from ldstop_tf.controls import layers
from ldstop_tf.controls.base import InputShape, Potential, Transitions, serializable
from ldstop_tf.errors import InputError


@serializable
class TablePotential(Potential):
    """One value of V a state. It is exact, and Newton's method solves it without sampling."""

    kinds = ("listed",)
    linear = True

    def build(self, input_shape: InputShape) -> None:
        self.table = layers.weight(self, "table", np.zeros(self.space.states))

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.table, x)


@serializable
class TransitionTable(Transitions):
    """The paper's control for a chain, as one logit for each allowed transition.

    Unlike clamped probabilities, logits cannot lose a transition for good. Called on indices of
    transitions, in the row order of the sparse matrix, it gives their logits.
    """

    continuous_time: ClassVar[bool] = False

    def _input_shape(self) -> tuple[int, ...]:
        return ()

    def build(self, input_shape: InputShape) -> None:
        if self.space.continuous_time != self.continuous_time:
            raise InputError(
                f"{type(self).__name__} does not fit this process. Use TransitionTable for a "
                "MarkovChain and RateTable for a JumpProcess."
            )
        self.logits = layers.weight(self, "logits", np.zeros(self.space.transitions))

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.logits, x)

    def log_factors(self, sources: tf.Tensor, targets: tf.Tensor, base: tf.Tensor) -> tf.Tensor:
        return tf.convert_to_tensor(self.logits)


@serializable
class RateTable(TransitionTable):
    """The paper's control for a jump process: the jump chain and the escape rates, apart."""

    continuous_time: ClassVar[bool] = True

    def build(self, input_shape: InputShape) -> None:
        super().build(input_shape)
        self.log_escape = layers.weight(self, "log_escape", np.zeros(self.space.states))

    def log_factors(self, sources: tf.Tensor, targets: tf.Tensor, base: tf.Tensor) -> tf.Tensor:
        before = tf.math.unsorted_segment_sum(base, sources, self.space.states)
        after = tf.math.unsorted_segment_sum(base * tf.exp(self.logits), sources, self.space.states)
        return self.logits + tf.gather(self.log_escape - tf.math.log(after / before), sources)
