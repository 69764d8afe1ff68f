"""Applying a gradient to the control's weights."""

import contextlib
import functools

import keras
import numpy as np
import tensorflow as tf

from ldstop_tf._backend.tracing import traced
from ldstop_tf.controls import Control
from ldstop_tf.inputs import options

_USUAL_RATE = 0.05
_NAMES = ("adadelta", "adagrad", "adam", "adamax", "adamw", "lion", "nadam", "rmsprop", "sgd")


def read_optimizer(optimizer: object) -> keras.Optimizer:
    """By default Adagrad with an empty accumulator, which the paper's rates assume."""
    if isinstance(optimizer, keras.Optimizer):
        # A built one belongs to other variables, and any may have been made outside the scope.
        anew = optimizer.built or tf.distribute.has_strategy()
        return type(optimizer).from_config(optimizer.get_config()) if anew else optimizer
    if not (optimizer is None or isinstance(optimizer, str)):
        raise TypeError(
            f"optimizer must be a Keras 3 optimiser or its name, not {optimizer!r}. For example "
            "keras.optimizers.Adagrad(0.05, initial_accumulator_value=0.0)."
        )
    name = options.one_of("optimizer", (optimizer or "adagrad").lower(), _NAMES)
    if name == "adagrad":
        return keras.optimizers.Adagrad(_USUAL_RATE, initial_accumulator_value=0.0, epsilon=1e-20)
    return keras.optimizers.get(name)


class Updates:
    """An optimiser that starts afresh at each k. Without one, whole Newton steps are taken."""

    def __init__(
        self,
        control: Control,
        optimizer: keras.Optimizer | None,
        strategy: tf.distribute.Strategy | None,
    ) -> None:
        self.control, self.strategy, self._plain = control, strategy, optimizer is None
        with strategy.scope() if strategy else contextlib.nullcontext():
            self.optimizer = keras.optimizers.SGD(1.0) if optimizer is None else optimizer
            if not self._plain and control.trainable_weights:
                self.optimizer.build(control.trainable_weights)
        self._fresh = self.state()

    @functools.cached_property
    def _step(self) -> tf.types.experimental.ConcreteFunction:
        # A concrete function of one tensor, since a call's overhead shows in short epochs.
        shape = tf.TensorSpec([self.control.parameters], tf.float64)
        return traced(self._optimise).get_concrete_function(shape)

    @property
    def learning_rate(self) -> float:
        # Not float(variable), which fails where it is mirrored.
        return float(keras.ops.convert_to_numpy(self.optimizer.learning_rate))

    def apply(self, gradients: list[np.ndarray]) -> bool:
        """Whether the update was finite, and so was applied."""
        if not all(np.isfinite(gradient).all() for gradient in gradients):
            return False
        if not gradients:
            return True
        flat = np.concatenate([np.ravel(gradient) for gradient in gradients], dtype=float)
        if self._plain:
            before = self.control.get_flat()
            after = before - self.learning_rate * np.pad(flat, (0, len(before) - len(flat)))
            self.control.set_flat(after)
            after = self.control.get_flat()  # as the weights' own precision holds it
        else:
            before, after = self._step(tf.constant(flat)).numpy()
        if np.isfinite(after).all():
            return True
        self.control.set_flat(np.append(before, self.control.get_flat()[len(before) :]))
        return False

    def _optimise(self, flat: tf.Tensor) -> tf.Tensor:
        """Gives the trainable weights before and after, which saves reading them one by one."""
        weights = self.control.trainable_weights

        def read() -> tf.Tensor:
            return tf.concat([tf.cast(tf.reshape(each, [-1]), tf.float64) for each in weights], 0)

        before = read()
        # Keras sums over the replicas, and each of them has the whole gradient.
        replicas = self.strategy.num_replicas_in_sync if self.strategy else 1

        @tf.autograph.experimental.do_not_convert
        def step() -> None:
            # Made here, so that they lie on the replica's device.
            parts = tf.split(flat / replicas, [int(np.prod(weight.shape)) for weight in weights])
            pairs = zip(parts, weights, strict=True)
            shares = [
                tf.cast(tf.reshape(part, weight.shape), weight.dtype) for part, weight in pairs
            ]
            # A LossScaleOptimizer divides by its scale, and gradients are linear in the loss.
            self.optimizer.apply([self.optimizer.scale_loss(each) for each in shares], weights)

        if self.strategy:
            self.strategy.run(step)
        else:
            step()
        return tf.stack([before, read()])

    def state(self) -> list[np.ndarray]:
        return [np.array(variable.numpy()) for variable in self.optimizer.variables]

    def restore(self, state: list[np.ndarray]) -> None:
        for variable, value in zip(self.optimizer.variables, state, strict=True):
            variable.assign(value)

    def reset(self) -> None:
        self.restore(self._fresh)

    def remember_fresh(self) -> None:
        """Take the present learning rate as the one each k starts with."""
        self._fresh = self.state()
