"""The paper's scaled loss, which makes convergence visible across many values of k."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf.errors import InputError


def scaled_loss(loss: ArrayLike, average_last: int | None = None) -> np.ndarray:
    """`loss` minus the mean of its last `average_last` values, by default the last quarter."""
    values = np.asarray(loss, dtype=float)
    if average_last is None:
        average_last = max(len(values) // 4, 1)
    elif not isinstance(average_last, Integral) or average_last < 1:
        raise InputError(f"average_last is {average_last!r}. Give a number of epochs, at least 1.")
    tail = values[-average_last:]
    tail = tail[np.isfinite(tail)]
    return values - (tail.mean() if len(tail) else np.nan)
