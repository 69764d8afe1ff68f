"""Dividing a step of a driven diffusion, whose drift may be far stiffer than the process's own."""

from typing import TYPE_CHECKING

import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf._backend.rows import where_rows

if TYPE_CHECKING:
    from ldstop_tf.processes.diffusion import ControlledDiffusion

_ACCURATE = 0.005  # the error of the default dt at a relaxation rate of 1


def relative_step_error(
    controlled: "ControlledDiffusion", x: tf.Tensor, parts: tf.Tensor, is_dt_given: bool
) -> tf.Tensor:
    """The error of driven steps of dt / `parts` at the typical states `x`, over that allowed.

    Euler's error is about half the step times the drift's slope along it plus the rate of jumps.
    An undivided step of a dt that the user gave may have the error that it has with no control.
    """
    fields = controlled.fields
    normal = tf.cast(tf.random.stateless_normal([tf.shape(x)[0], fields.columns], [0, 0]), x.dtype)
    unit = tf.math.reciprocal_no_nan(tf.math.reduce_std(x, axis=0))
    own_drift = fields.drift(x)
    noise = calculus.to_state(fields.noise(x), normal)

    def error(drift: calculus.Field, rates: tf.Tensor | None, dt: tf.Tensor) -> tf.Tensor:
        step = own_drift * dt + noise * dt**0.5
        here, there = tf.split(drift(tf.concat([x, fields.placed(x + step)], axis=0)), 2)
        change = there - here
        is_finite = tf.math.is_finite(tf.reduce_sum(change, axis=1))
        change, step = (
            tf.reduce_sum(tf.norm(where_rows(is_finite, part, tf.zeros_like(x)) * unit, axis=1))
            for part in (change, step)
        )
        rate = tf.math.divide_no_nan(change, step)
        if rates is not None:
            rate += tf.reduce_mean(tf.reduce_sum(rates, axis=1))
        return dt * rate / 2

    dt = tf.constant(controlled.dt, x.dtype)
    allowed = tf.constant(_ACCURATE, x.dtype)
    if is_dt_given:
        own_rates = fields.jumps.terms(x).rates if fields.jumps else None
        own_error = error(fields.drift, own_rates, dt)
        allowed = tf.where(parts == 1, tf.maximum(allowed, own_error), allowed)

    rates = controlled.jump_rates(x)[1] if fields.jumps else None
    return error(controlled.drift, rates, dt / tf.cast(parts, x.dtype)) / allowed
