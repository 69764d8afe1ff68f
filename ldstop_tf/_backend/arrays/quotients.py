"""Division that rounds as NumPy's does, also when it is compiled.

Compilers multiply by the reciprocal of a constant divisor, and 3 × (1/10) is above 0.3. Between
continuous states that is only rounding. But a count often lies exactly on a threshold.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import tensorflow as tf

_is_exact: ContextVar[bool] = ContextVar("is_exact", default=False)


@contextlib.contextmanager
def exact_quotients(wanted: bool) -> Iterator[None]:
    """Within it, and within any call that it holds, quotients are exact if that is `wanted`."""
    token = _is_exact.set(wanted or _is_exact.get())
    try:
        yield
    finally:
        _is_exact.reset(token)


def are_exact() -> bool:
    return _is_exact.get()


def divide(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """A divisor that seems to depend on the numerator is no constant to the compiler."""
    if are_exact() and a.dtype.is_floating:
        b = tf.where(tf.math.is_nan(a), a, b)
    return tf.truediv(a, b)


def mean(a: tf.Tensor, *arguments: Any, **options: Any) -> tf.Tensor:
    if not (are_exact() and a.dtype.is_floating):
        return tf.experimental.numpy.mean(a, *arguments, **options)
    total = tf.experimental.numpy.sum(a, *arguments, **options)
    return divide(total, tf.cast(tf.size(a) // tf.maximum(tf.size(total), 1), total.dtype))
