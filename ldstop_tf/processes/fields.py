"""A diffusion's drift, noise and observable, checked and in one form."""

import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf._backend import calculus
from ldstop_tf._backend.graphs import Reading
from ldstop_tf._backend.rows import batch_size
from ldstop_tf._backend.tracing import traced
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs import functions, options
from ldstop_tf.inputs.combinations import Combination
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.processes import cycles
from ldstop_tf.processes.jumps import Jumps
from ldstop_tf.processes.killing import Killing
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.reflection import Reflection

Given = Callable[[tf.Tensor], tf.Tensor] | ArrayLike  # a function of the states, or a constant
_PROBES = 48


class Equation(Protocol):
    """What a `Diffusion` declares."""

    x0: np.ndarray
    periods: np.ndarray
    noise: Given

    @property
    def drift(self) -> Given: ...


class Fields:
    """`drift`, `noise`, `f` and `g` as functions of a batch of states."""

    def __init__(
        self, process: Equation, observable: Observable, precision: str, check: bool = True
    ) -> None:
        self.step_time, self.cycle = (
            getattr(process, "dt", 1.0),
            getattr(process, "time_period", None) or 0.0,
        )
        if self.cycle:
            process = phased = cycles.Phased(process, observable, precision)
            observable = phased.observable
        elif check:
            cycles.require_timeless(process, observable)
        self.x0, self.periods, self.precision = process.x0, process.periods, precision
        self.bounds = getattr(
            process, "reflecting_walls", np.outer([-np.inf, np.inf], np.ones(len(self.x0)))
        )
        self.reflection = Reflection(self, self.bounds) if np.isfinite(self.bounds).any() else None
        self.jumps = None
        if getattr(process, "jump_rule", None):
            self.jumps = Jumps(process, observable.jump, precision, check, self.placed)
        size = len(self.x0)
        self._batch = functions.probe_batch(self.x0, precision) if check else None
        self.drift = self._field("drift", process.drift, (size,))
        self.f = self._field("f", observable.f, ())
        self.g = self._field("g", observable.g, (size,))
        terms = observable.g.terms if isinstance(observable.g, Combination) else [(1, observable.g)]
        self.has_g, self.g_varies = observable.g is not None, any(callable(g) for _, g in terms)
        noise, self.noise_varies = lifted(process.noise), callable(process.noise)
        self.noise = self._varying_noise(noise) if callable(noise) else self._constant_noise(noise)
        self.killing = Killing.of(process, precision, check)
        self._readings: dict[str, Reading] = {}
        if self._batch is not None:
            self.columns = self.noise(self._batch).shape[-1]
            self._check_values()

    def _field(self, name: str, given: Given, shape: tuple[int, ...]) -> calculus.Field:
        if isinstance(given, Combination):
            return given.function(lambda part: self._field(name, part, shape))
        if callable(given):
            given = lifted(given)
            if self._batch is not None:
                functions.check(f"`{name}`", given, shape, self._batch)
            return lambda x: functions.tidy(given(x), x, shape)
        value = options.finite_array(
            f"`{name}`, if not a function,", 0.0 if given is None else given
        )
        if value.size != 1 and value.shape != shape:
            raise InputError(
                f"`{name}` has shape {value.shape}. For a diffusion it is a function of the "
                f"states, or a constant of shape {shape}."
            )
        constant = np.broadcast_to(value.squeeze(), shape)
        return lambda x: tf.broadcast_to(tf.constant(constant, x.dtype), [batch_size(x), *shape])

    def _constant_noise(self, given: Given) -> calculus.Field:
        value, size = options.finite_array("`noise`", given), len(self.x0)
        if value.size == 1:
            value = np.full(size, value.item())
        if value.ndim > 2 or len(value) != size:
            raise InputError(
                f"`noise` has shape {value.shape}, and x0 has {size} coordinates. Give a number, "
                f"shape ({size},) for a diagonal, or a matrix of shape ({size}, m)."
            )
        if value.shape == (size, size) and np.array_equal(value, np.diag(np.diag(value))):
            value = np.diag(value)
        return lambda x: tf.constant(value, x.dtype)

    def _varying_noise(self, given: calculus.Field) -> calculus.Field:
        size, batch = len(self.x0), functions.probe_batch(self.x0, self.precision)
        found, rows = functions.trace("`noise`", given, batch), batch.shape[0]
        if isinstance(found, tuple) and found[:1] != (rows,) and found[:1] in ((), (size,)):
            if not np.array_equal(given(batch), given(batch + 1)):
                functions.require_shape("`noise`", found, (size, size), batch)
            self.noise_varies = False
            return self._constant_noise(given(batch))
        if found[:2] == (rows, size) and len(found) == 3:
            return lambda x: functions.tidy(given(x), x, found[1:])
        if found not in ((rows,), (rows, 1), (rows, size)):
            raise FunctionError(
                f"`noise` returned shape {found} for states of shape {tuple(batch.shape)}, and "
                f"must return shape ({rows}, {size}, m), or {(rows, size)} for a diagonal."
            )
        width = int(np.prod(found[1:]))
        return lambda x: functions.tidy(given(x), x, [width, 1]) * tf.eye(size, dtype=x.dtype)

    def _check_values(self) -> None:
        for name in ("drift", "noise", "f", "g"):
            if not np.isfinite(getattr(self, name)(self._batch)).all():
                raise FunctionError(
                    f"`{name}` is NaN or infinite at x0 = {self.x0}. Start inside its domain."
                )
            if name != "noise" or self.noise_varies:
                functions.require_by_row(f"`{name}`", getattr(self, name), self.probes()[:22])
        # An observable need not repeat: it is evaluated on wrapped states.
        self.require_periodic("`drift`", self.drift)
        self.require_periodic("`noise`", self.noise)
        if self.reflection:
            self.reflection.require_uncorrelated()
        if self.jumps:
            self.jumps.rule.require_by_row(self.probes()[:22].numpy())
            self.require_rates(self.x0[None])
        if self.killing:
            self._require_comparisons()
        if self.g_varies:
            self.require_differentiable("g", "Its Stratonovich correction needs the derivative.")

    def require_rates(self, states: np.ndarray) -> None:
        """Raise if a jump has a faulty rate at any of these states."""
        rates = (
            self.jumps.rule.weights(tf.constant(states, self.precision)) if self.jumps else [[0]]
        )
        if not (sound := np.all(np.greater_equal(rates, 0), axis=1)).all():
            raise FunctionError(
                f"`jumps` gives a negative or NaN rate at the state {states[sound.argmin()]}. Give "
                "jumps that cannot happen the rate 0."
            )

    @property
    def is_plain(self) -> bool:
        """Whether it is a drift and a noise, and no more."""
        return not (self.killing or self.reflection or self.jumps or self.cycle)

    @functools.cached_property
    def has_barrier(self) -> bool:
        """Whether paths end where noise carries them. With none, V need not fall on the way."""
        if not self.killing:
            return False
        with tf.init_scope():
            x = self.probes()
            crossed = np.any(calculus.gradient(self.log_room, x), axis=0)
            crossed[-1] &= not self.cycle
            return bool(np.any(self.spread(x)[0], axis=(0, 2))[crossed].all())

    def _require_comparisons(self) -> None:
        """On the way to where paths end, `log_room` must fall, or crossings would be missed."""
        probes = self.probes().numpy()
        near, far = np.tile(self.x0, (len(probes), 1)), probes.astype(float)
        ends = self.is_killed(tf.constant(probes)).numpy()
        near, far, rooms = near[ends], far[ends], []
        for halving in range(1, 19 if ends.any() else 0):
            middle = (near + far) / 2
            ends = self.is_killed(tf.constant(middle, self.precision)).numpy()[:, None]
            near, far = np.where(ends, near, middle), np.where(ends, middle, far)
            if halving in (2, 18):
                rooms.append(self.log_room(tf.constant(near, self.precision)).numpy())
        is_noisy = np.any(self.spread(self.probes()[:1])[0], axis=2).all()
        if rooms and is_noisy and np.all(rooms[0] == rooms[1]):
            raise FunctionError(
                "For a diffusion, `where` must show how near a state is to ending, so that "
                "crossings between steps count. Write it with comparisons of continuous functions, "
                "joined by & and |."
            )

    def is_killed(self, x: tf.Tensor) -> tf.Tensor:
        return self.killing(self.wrapped(x)) if self.killing else tf.zeros_like(x[:, 0], tf.bool)

    def log_room(self, x: tf.Tensor) -> tf.Tensor:
        """The part of V that falls to −∞ where paths end."""
        return self.killing.log_room(x) if self.killing else tf.zeros_like(x[:, 0])

    def nearness(self, x: tf.Tensor) -> tf.Tensor:
        """One over the distance to where paths end, in units of the noise.

        It is read from the bend of `log_room`, which a smooth factor changes less than its slope.
        """
        sigma = self.noise(x)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            slope = calculus.gradient(self.log_room, x)
            way = calculus.to_noise(sigma, tf.stop_gradient(slope))
            way *= tf.math.reciprocal_no_nan(tf.sqrt(tf.reduce_sum(way**2, axis=1, keepdims=True)))
            way = calculus.to_state(sigma, way)
            along = slope * way
        bend = tf.reduce_sum(tape.gradient(along, x, unconnected_gradients="zero") * way, axis=1)
        return tf.sqrt(tf.maximum(-bend, 0))

    def spread(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The noise as `[batch, d, m]`, and the periods."""
        return calculus.as_matrices(self.noise(x), x), tf.constant(self.periods)

    def wrapped(self, x: tf.Tensor) -> tf.Tensor:
        """With each periodic coordinate in [0, period)."""
        periods = self.periods
        if not periods.any():
            return x
        turns = tf.stop_gradient(tf.floor(x / np.where(periods > 0, periods, 1.0)))
        return x - turns * periods

    def placed(self, x: tf.Tensor) -> tf.Tensor:
        """Wrapped, and mirrored in the walls."""
        return self.wrapped(self.reflection.mirrored(x) if self.reflection else x)

    def probes(self) -> tf.Tensor:
        """The same states every time, around x0 at distances from 0.01 to 100."""
        random = np.random.RandomState(0)  # a stream that NumPy never changes
        scales = np.logspace(-2, 2, _PROBES)[:, None] * (1 + np.abs(self.x0))
        states = self.x0 + scales * random.standard_normal((_PROBES, len(self.x0)))
        lengths = np.where(self.periods > 0, self.periods, 1.0)
        wrapped = np.where(self.periods > 0, states % lengths, states)
        x = tf.constant(wrapped, self.precision)
        return self.reflection.mirrored(x) if self.reflection else x

    def require_periodic(self, name: str, field: calculus.Field) -> None:
        """Raise unless `field` repeats with the periods."""
        if not self.periods.any():
            return
        x = self.probes()[:8]
        here = np.asarray(field(x))
        there = np.asarray(field(x + self.periods * (1 + np.arange(len(self.x0)) % 3)))
        usable = np.isfinite(here) & np.isfinite(there)
        size = np.abs(here[usable]).max(initial=0.0)
        if np.abs(here - there)[usable].max(initial=0.0) > 1e-2 * size + 1e-9:
            raise FunctionError(
                f"{name} does not repeat with the period {self.periods[self.periods > 0][0]:g}. "
                f"Check `period`{' and `cycle`' * bool(self.cycle)}, and let "
                "periodic coordinates enter through sines and cosines."
            )

    def require_differentiable(self, name: str, reason: str) -> None:
        """Raise if a field varies and TensorFlow sees no slope in it."""
        field, x = getattr(self, name), self.probes()
        values = np.asarray(field(x))
        values = values[np.isfinite(values).reshape(len(values), -1).all(axis=1)]
        if len(values) and np.ptp(values, axis=0).any():
            mixture = np.random.RandomState(0).uniform(1, 2, values.shape[1:])

            def slope(x: tf.Tensor) -> tf.Tensor:
                return calculus.gradient(lambda y: field(y) * mixture, x)

            if not np.any(np.nan_to_num(traced(slope)(x))):
                raise FunctionError(
                    f"`{name}` varies but has no derivative that TensorFlow can take. {reason} "
                    "Write it with smooth TensorFlow operations."
                )

    def reading(self, name: str) -> Reading:
        """The traced form of `drift`, `noise`, `f` or `g`."""
        if name not in self._readings:
            batch = functions.probe_batch(self.x0, self.precision)
            self._readings[name] = Reading(getattr(self, name), batch)
        return self._readings[name]

    @property
    def weak_order(self) -> int:
        """Of Heun's steps."""
        is_smooth = all(self.reading(name).is_smooth for name in ("drift", "f"))
        is_rough = (
            self.noise_varies or self.g_varies or self.killing or self.reflection or self.jumps
        )
        return 2 if is_smooth and not is_rough else 1

    def is_linear_quadratic(self) -> bool:
        """Whether drift and g are affine, f is quadratic and the noise is constant.

        It is read from their operations: probes would miss a small, narrow or far feature.
        """
        if self.noise_varies or self.periods.any() or not self.is_plain:
            return False
        degrees = {"drift": 1, "f": 2} | ({"g": 1} if self.g_varies else {})
        return all(self.reading(name).form.degree <= most for name, most in degrees.items())
