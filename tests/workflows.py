"""One small problem for each kind of process, users' subclasses, and tools to interrupt a sweep."""

import dataclasses

import cases
import keras
import numpy as np
import tensorflow as tf

import ldstop_tf as ld


class Spring(ld.Diffusion):
    """With f = x², λ(k) = (γ − √(γ² − 2k)) / 2."""

    def __init__(self, stiffness=1.0):
        self.stiffness = stiffness
        super().__init__(noise=1.0, x0=0.0, dt=0.01)

    def drift(self, x):
        return -tf.cast(self.stiffness, x.dtype) * x


@keras.saving.register_keras_serializable("tests")
class Power(ld.controls.Potential):
    linear = True

    def __init__(self, power=2, **kwargs):
        super().__init__(**kwargs)
        self.power = power

    def build(self, input_shape):
        self.size = self.add_weight(shape=(), initializer="zeros")

    def call(self, x):
        return self.size * tf.cast(tf.reshape(x, [-1]), self.size.dtype) ** self.power


SQUARE = ld.Observable(f=lambda x: x[:, 0] ** 2)


def compiled(case, gradient="newton", optimizer=None, control=None, seed=0):
    """A trainer without XLA, whose compile time these short runs would not repay."""
    trainer = case.trainer(control, seed)
    trainer.compile(gradient, optimizer, jit_compile=False)
    return trainer


def lazy_walk():
    def moves(x):
        up, down = 0.2 + 0 * x, tf.where(x > 0, 0.5 + 0 * x, 0 * x)
        return tf.stack([x + 1, x - 1, x], axis=1), tf.concat([up, down, 1 - up - down], axis=1)

    return cases.Case(ld.LocalChain(moves, [0.0]), ld.Observable(f=lambda x: x[:, 0]), None)


class CtrlC(ld.callbacks.Callback):
    """Interrupts after so many epochs, or else after so many finished values of k."""

    sees_unreported_steps = True

    def __init__(self, epochs=np.inf, points=np.inf):
        super().__init__()
        self.most_epochs, self.most_points, self.epochs, self.points = epochs, points, 0, 0

    def on_epoch_end(self, epoch, logs=None):
        self.epochs += 1
        if self.epochs >= self.most_epochs:
            raise KeyboardInterrupt

    def on_k_end(self, k, logs=None):
        self.points += 1
        if self.points >= self.most_points:
            raise KeyboardInterrupt


def assert_identical(one, other):
    """Every field of every point: estimates, weights, walkers and history."""
    np.testing.assert_array_equal(one.k, other.k)
    for left, right in zip([one.origin, *one.points], [other.origin, *other.points], strict=True):
        np.testing.assert_equal(dataclasses.asdict(left), dataclasses.asdict(right))


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}
