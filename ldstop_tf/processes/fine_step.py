"""A diffusion's weighted steps at any step size, so that their bias can be measured."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus, devices
from ldstop_tf._backend.rows import where_rows
from ldstop_tf.controls import Control
from ldstop_tf.core.dynamics import Stepper, StepSizes, Terms, has_time_left

if TYPE_CHECKING:
    from ldstop_tf.processes.diffusion import ControlledDiffusion, DiffusionDynamics

_CHUNK, _SLACK = 16, 1e-6
_Step = Callable[[Terms, tf.Tensor, tf.Tensor], tuple[Terms, tf.Tensor, tf.Tensor]]


class FineStep(Stepper):
    """Heun's steps. The carry is the states alone.

    The log weight is ∫Λ dt, which leaves almost no bias under a good control. Where paths are
    killed it is the likelihood ratio, times the chance of no crossing between the two states.
    """

    def __init__(self, dynamics: "DiffusionDynamics", control: Control, footprint: int) -> None:
        self._dynamics, self._control, self._fields = dynamics, control, dynamics.fields
        self._by_ratios = dynamics.traits.killed or dynamics.traits.needs_populations
        self._step = dynamics.traits.step_time
        self.sizes = StepSizes(_CHUNK, 2 * footprint, footprint + _CHUNK * self._fields.columns, 10)

    def resized(self, step: float) -> Self:
        """Kernels that were traced with one size serve every other."""
        other = copy.copy(self)
        other._step = step
        return other

    def shared(self, weights: np.ndarray, k: float) -> list[np.ndarray]:
        return [weights, np.array(k, float), np.array(self._step, float)]

    def noise(self, seed: tf.Tensor, batch: int) -> tf.Tensor:
        return self._dynamics.noise(seed, _CHUNK, batch)

    def begin(self, x: tf.Tensor, shared: Terms) -> Terms:
        return (x,)

    def read(self, carry: Terms, shared: Terms) -> Terms:
        return carry[0], np.nan * carry[0][:, 0]

    def boundary(self, carry: Terms, shared: Terms) -> tf.Tensor:
        with self._control.holding(shared[0]):
            controlled, (x,) = self._dynamics.controlled(self._control, shared[1]), carry
            # The part of V that meets the walls does not fade, so it is no part of the target.
            offset = controlled.walled.offset(x) if controlled.walled else tf.zeros_like(x[:, 0])
            return controlled.potential(x) - offset if self._by_ratios else -offset

    def advance(
        self, carry: Terms, sums: tf.Tensor, noise: tf.Tensor, shared: Terms, timed: bool
    ) -> tuple[Terms, tf.Tensor]:
        (x,), (weights, k, size) = carry, shared
        with self._control.holding(weights):
            controlled = self._dynamics.controlled(self._control, k)
            if not timed:  # the walkers' own steps, which serve any control
                controlled = controlled.with_step(size)
                x = tf.while_loop(
                    lambda t, x: t < _CHUNK,
                    lambda t, x: (
                        t + 1,
                        where_rows(t < tf.cast(sums[0], t.dtype), controlled.step(x, noise[t]), x),
                    ),
                    (0, x),
                )[1]
                return (x,), tf.maximum(sums - _CHUNK, 0)
            weighted = self._by_ratio if self._by_ratios else self._by_local_scgf
            held, step = weighted(controlled, x)

            def turn(t: tf.Tensor, now: tuple[Terms, Terms]) -> object:
                held, sums = now
                dt = tf.where(sums[0] < size * (1 + _SLACK), sums[0], size)
                after, *added = step(held, tf.cast(dt, x.dtype)[:, None], noise[t])
                weight, observed = (tf.cast(part, tf.float64) for part in added)
                return after, [sums[0] - dt, sums[1] + weight, sums[2] + observed]

            held, found = devices.repeat(turn, (held, tf.unstack(sums)[:3]), _CHUNK, has_time_left)
        return held[:1], tf.stack([*found, found[2]])

    def _moved(
        self,
        controlled: "ControlledDiffusion",
        drift: calculus.Field,
        x: tf.Tensor,
        push: tf.Tensor,
        kick: tf.Tensor,
        dt: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The new state, and ∫ g∘dx. `push` is the drift at x."""
        later = drift(controlled.wrapped(x + controlled.taken(x, push * dt + kick, kick)))
        later = tf.where(tf.math.is_finite(later), later, push)
        change = controlled.taken(x, (push + later) * dt / 2 + kick, kick)
        work = self._fields.g(controlled.wrapped(x + change / 2)) * change
        return controlled.wrapped(x + change), tf.reduce_sum(work, axis=1)

    def _by_local_scgf(
        self, controlled: "ControlledDiffusion", x: tf.Tensor
    ) -> tuple[Terms, _Step]:
        def at(x: tf.Tensor) -> Terms:
            local = controlled.local(x, self._dynamics.terms(x))
            return x, controlled.drift(x), local.scgf, self._fields.f(x)

        def step(
            held: Terms, dt: tf.Tensor, normal: tf.Tensor
        ) -> tuple[Terms, tf.Tensor, tf.Tensor]:
            x, push, scgf, f = held
            kick = calculus.to_state(
                self._fields.noise(x), normal[:, : self._fields.columns] * dt**0.5
            )
            y, work = self._moved(controlled, controlled.drift, x, push, kick, dt)
            y, gain, _ = controlled.jumped(y, normal, dt[:, 0])
            after, half = at(y), dt[:, 0] / 2
            return after, (scgf + after[2]) * half, (f + after[3]) * half + work + gain

        return at(x), step

    def _by_ratio(self, controlled: "ControlledDiffusion", x: tf.Tensor) -> tuple[Terms, _Step]:
        fields = self._fields

        def at(x: tf.Tensor) -> Terms:
            return x, fields.f(x), fields.nearness(x)

        def step(
            held: Terms, dt: tf.Tensor, normal: tf.Tensor
        ) -> tuple[Terms, tf.Tensor, tf.Tensor]:
            x, f, nearness = held
            sigma, noise, normal = fields.noise(x), normal, normal[:, : fields.columns]
            shift = controlled.bounded_shift(x, sigma, dt) * dt**0.5
            kick = calculus.to_state(sigma, (normal + shift) * dt**0.5)
            push = fields.drift(x)
            y, work = self._moved(controlled.unkilled, fields.drift, x, push, kick, dt)
            ends = fields.is_killed(y)
            after = at(where_rows(ends, x, y))
            # A Brownian bridge between distances r and r′ from a plane meets it with e^(−2rr′/dt).
            clear = -tf.math.expm1(-2 / (nearness * after[2] * dt[:, 0]))
            observed = (f + after[1]) * dt[:, 0] / 2 + work
            ratio = tf.reduce_sum(shift * (normal + shift / 2), axis=1)
            if fields.jumps:
                y, gain, jump_ratio = controlled.jumped(after[0], noise, dt[:, 0])
                after, observed, ratio = at(y), observed + gain, ratio + jump_ratio
            weight = controlled.k * observed - ratio + tf.math.log(clear)
            return after, tf.where(ends, tf.constant(-np.inf, x.dtype), weight), observed

        return at(x), step
