"""Sums of multiples of what users give for one part of an observable, in whatever forms."""

import functools
import operator
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import tensorflow as tf


class Combination:
    """Each kind of process reads the terms as it would read each alone, and adds them up."""

    def __init__(self, terms: list[tuple[float, Any]]) -> None:
        self.terms = terms

    @classmethod
    def of(cls, terms: Iterable[tuple[float, Any]]) -> "Combination | float | None":
        flat = [
            (factor * inner, part)
            for factor, given in terms
            for inner, part in (given.terms if isinstance(given, cls) else [(1.0, given)])
            if factor and part is not None
        ]
        if all(isinstance(part, Real) for _, part in flat):
            return sum(factor * float(part) for factor, part in flat) if flat else None
        return cls(flat)

    def total(self, read: Callable[[Any], Any]) -> Any:
        """Of the arrays or tensors that `read` makes of the terms."""
        return functools.reduce(operator.add, (read(part) * factor for factor, part in self.terms))

    def function(self, read: Callable[[Any], Callable[..., Any]]) -> Callable[..., Any]:
        """The same, where it makes functions."""
        own = Combination([(factor, read(part)) for factor, part in self.terms])
        return lambda *arguments: own.total(lambda function: function(*arguments))

    def __call__(self, x: tf.Tensor, *rest: tf.Tensor) -> tf.Tensor:
        """For functions of a batch, and constants, that give one number a state."""
        dtype = x.dtype if x.dtype.is_floating else tf.float64

        def read(part: Any) -> tf.Tensor:
            value = tf.convert_to_tensor(
                part(x, *rest) if callable(part) else part, dtype_hint=dtype
            )
            return tf.reshape(tf.cast(value, dtype), [-1])

        return self.total(read) + tf.zeros(tf.shape(x)[:1], dtype)
