"""The fast step of hard particles, whose time step is far shorter than their control needs.

The control's force and the lists of neighbours are found once, and held for several of Heun's
steps. The weights are the likelihood ratio of the shifted noise, so holding adds no bias.
"""

import copy
import math
from collections.abc import Callable
from typing import Self

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import devices
from ldstop_tf._backend.neighbours import Near, Neighbours
from ldstop_tf.controls import Potential
from ldstop_tf.core.arrangement import Arrangement
from ldstop_tf.core.dynamics import Stepper, StepSizes, Terms, has_time_left
from ldstop_tf.processes.fields import Fields

_DRIFT = 0.21  # of the core: how far a pair may move while a force is held
_SKIN = 3.0  # times that, for the lists
_LEAST_HELD, _MOST_HELD, _CHUNK = 4, 32, 64
_SLACK = 1e-3  # rounding in the sum of equal steps

Among = Callable[[tf.Tensor, Near], tf.Tensor]  # the drift, given who is near


def steps_held(given: Arrangement, diffusivity: float, speed: float, dt: float) -> int:
    """0 where holding does not pay."""
    steps = np.arange(1, _MOST_HELD + 1)
    held = int(
        np.sum(
            np.sqrt(4 * diffusivity * dt * steps) + 2 * speed * dt * steps <= _DRIFT * given.core
        )
    )
    return held if held >= _LEAST_HELD and given.cutoff and given.width < 6 else 0


class HeldStep(Stepper):
    """The carry is the states alone.

    Args:
        excess: The part of a step's push that is too long to take.
        footprint: Of a step that finds the control's force.
    """

    def __init__(
        self,
        fields: Fields,
        among: Among,
        excess: Callable[[tf.Tensor], tf.Tensor],
        control: Potential,
        given: Arrangement,
        dt: float,
        held: int,
        footprint: int,
    ) -> None:
        self._fields, self._among, self._excess, self._control = fields, among, excess, control
        self._given, self._dt, self._held, self._cutoff = given, dt, held, given.cutoff or 0.0
        reach = self._cutoff + _SKIN * _DRIFT * given.core
        self._candidates = Neighbours(given.count, given.box, reach, given.density)
        ball = math.pi ** (given.dimensions / 2) / math.gamma(given.dimensions / 2 + 1)
        self._slots = int(1.5 * given.density * ball * reach**given.dimensions) + 3
        self._is_listed = 3 * self._slots < given.count
        own = given.count * (100 + 8 * min(3 * self._slots, given.count))
        memory = footprint + 2 * _CHUNK * fields.x0.size
        self.sizes = StepSizes(held * (_CHUNK // held), own + footprint // held, memory)

    def resized(self, step: float) -> Self:
        """Kernels that were traced with one size serve every other."""
        other = copy.copy(self)
        other._dt = step
        return other

    def shared(self, weights: np.ndarray, k: float) -> list[np.ndarray]:
        return [weights, np.array(k, self._fields.precision), np.array(self._dt, float)]

    def noise(self, seed: tf.Tensor, batch: int) -> tf.Tensor:
        return tf.random.stateless_normal([self.sizes.chunk, batch, self._fields.columns], seed)

    def begin(self, x: tf.Tensor, shared: Terms) -> Terms:
        return (x,)

    def read(self, carry: Terms, shared: Terms) -> Terms:
        return carry[0], np.nan * carry[0][:, 0]

    def boundary(self, carry: Terms, shared: Terms) -> tf.Tensor:
        with self._control.holding(shared[0]):
            return self._control.value(carry[0])

    def _drift_near(self, x: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
        if not self._is_listed:
            return self._fields.drift
        places = [x[:, axis :: self._given.width] for axis in range(self._given.dimensions)]
        nearest = self._candidates.nearest(places, self._slots, self._cutoff)
        return lambda y: self._among(y, nearest)

    def advance(
        self, carry: Terms, sums: tf.Tensor, noise: tf.Tensor, shared: Terms, timed: bool
    ) -> tuple[Terms, tf.Tensor]:
        fields, k = self._fields, shared[1]
        dt = tf.cast(shared[2], fields.precision)
        unit = shared[2] if timed else 1.0
        wrapped = fields.wrapped

        def hold(turn: tf.Tensor, now: tuple[tf.Tensor, Terms]) -> object:
            (x, sums), first = now, turn * self._held
            sigma, drift = fields.noise(x), self._drift_near(x)
            with self._control.holding(shared[0]):
                shift = sigma * (self._control.force(x) + k * fields.g(x)) * dt**0.5

            def push(y: tf.Tensor) -> tf.Tensor:
                plain = drift(y) * dt
                return plain - self._excess(plain)

            def step(t: tf.Tensor, x: tf.Tensor, left: tf.Tensor, *parts: tf.Tensor) -> Terms:
                goes = left >= unit * (1 - _SLACK)
                on, normal = tf.cast(goes, x.dtype)[:, None], tf.cast(noise[first + t], x.dtype)
                kick, before = sigma * (normal + shift) * dt**0.5, push(x)
                change = on * (kick + (before + push(wrapped(x + before + kick))) / 2)
                if timed:
                    work = fields.g(wrapped(x + change / 2)) * change
                    added = on * shift * (normal + shift / 2), work, on[:, 0] * fields.f(x) * dt
                    parts = tuple(map(tf.add, parts, added))
                left = tf.where(left > unit * (1 + _SLACK), left - unit, 0 * left)
                return t + 1, wrapped(x + change), left, *parts

            zeros = [tf.zeros_like(part) for part in (x, x, x[:, 0])] if timed else []
            _, y, left, *parts = tf.while_loop(
                lambda t, *_: t < self._held, step, (0, x, sums[0], *zeros)
            )
            # A walker whose lists overflow stays where it is, so that the fault can be named.
            y = tf.where(tf.math.is_nan(tf.reduce_sum(y, axis=1, keepdims=True)), x, y)
            if not timed:
                return y, [left]
            ratio, work = (tf.cast(tf.reduce_sum(part, axis=1), tf.float64) for part in parts[:2])
            observed = work + tf.cast(parts[2], tf.float64)
            weight = tf.cast(k, tf.float64) * observed - ratio
            return y, [left, sums[1] + weight, sums[2] + observed]

        start = carry[0], tf.unstack(sums)[: 3 if timed else 1]
        x, found = devices.repeat(hold, start, -(-self.sizes.chunk // self._held), has_time_left)
        return (x,), tf.stack([*found, found[2]] if timed else found)
