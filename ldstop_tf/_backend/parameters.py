"""The parameters of a tfp distribution, nested ones too."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.distributions import tfb, tfd


def contents(
    value: object, read: Callable[[Any], Any] = lambda part: part
) -> Iterator[str | tf.Tensor]:
    """The names of the families in a law, and its numerical parameters, each after `read`."""
    value = read(value)
    if isinstance(value, tfd.Distribution | tfb.Bijector):
        yield type(value).__name__.lstrip("_")
        for _, part in sorted(value.parameters.items()):
            if part is not value:
                yield from contents(part, read)
    elif isinstance(value, tf.linalg.LinearOperator):
        yield value.to_dense()
    elif isinstance(value, list | tuple) and any(hasattr(part, "parameters") for part in value):
        for part in value:
            yield from contents(part, read)
    elif tf.is_tensor(value):
        yield tf.convert_to_tensor(value)
    elif isinstance(value, bool):  # an option, of which tfp adds more from version to version
        return
    elif isinstance(value, int | float | list | tuple | np.ndarray | np.number):
        yield from _numbers(value)


def _numbers(value: object) -> Iterator[tf.Tensor]:
    try:
        yield tf.convert_to_tensor(value, dtype_hint=tf.float64)
    except (TypeError, ValueError):  # a list of something else
        return
