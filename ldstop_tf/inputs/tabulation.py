"""Calling a user's function once on all the state indices of a listed process."""

from collections.abc import Callable

import numpy as np

from ldstop_tf.errors import FunctionError
from ldstop_tf.inputs.containers import dense_numbers


def tabulate(function: Callable[..., object], role: str, *indices: np.ndarray) -> np.ndarray:
    """One float64 a row of `indices`, from a function written with TensorFlow or NumPy.

    It gets int32 tensors, then int64 arrays. If both work the arrays win, because
    on int32 tensors `x**2` overflows and `x * np.float64(0.5)` truncates without a word.
    """
    import tensorflow as tf

    name = f"`{role}` ({getattr(function, '__name__', type(function).__name__)})"
    size = len(indices[0])
    tensors = [tf.constant(index.astype(np.int32)) for index in indices]
    arrays = [index.astype(np.int64) for index in indices]
    results, failures = [], []
    for arguments in (tensors, arrays):
        try:
            with np.errstate(all="ignore"):
                returned = function(*arguments)
            if returned is None:
                raise TypeError("it returned None")
            results.append(dense_numbers(returned, "Its result"))
        except Exception as error:
            failures.append(error)
    for result in reversed(results):
        if result.shape in ((size,), (size, 1)):
            return result.reshape(size).copy()
    if results:
        raise FunctionError(
            f"{name} returned shape {results[0].shape} for a batch of shape {(size,)}. It must "
            f"return shape {(size,)}, one value for each entry of the batch."
        )
    on_tensors, on_arrays = (f"{type(error).__name__}: {error}" for error in failures)
    raise FunctionError(
        f"{name} failed on a batch of state indices of shape {(size,)}, both as int32 tensors "
        f"({on_tensors}) and as NumPy arrays ({on_arrays}). It gets positions in "
        "`process.states`, many at once, and never labels. Write it with array operations "
        "(`where` for `if`), or give the values themselves."
    ) from failures[0]
