"""Checks on numbers, names and sizes that users pass as options."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import SupportsInt, TypeVar

import numpy as np

from ldstop_tf.errors import InputError, SizeError

MOST_NUMBERS = 2**28  # in any one array: 2 GiB of float64
_Value = TypeVar("_Value")


def one_of(name: str, value: _Value, allowed: Iterable[object]) -> _Value:
    """Return `value` if it is allowed; otherwise raise, with the nearest spelling."""
    allowed = list(allowed)
    if any(value is option or (np.isscalar(value) and value == option) for option in allowed):
        return value
    close = difflib.get_close_matches(str(value).lower(), [str(o) for o in allowed], n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(repr(option) for option in allowed)
    raise InputError(f"{name}={value!r} is not known.{guess} Choose from {listed}.")


def number(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value!r}.")
    return float(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` as a positive float."""
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        least = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be {least}, not {value!r}.")
    return result


def count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as a whole number of at least `least`."""
    result = number(name, value)
    if result != int(result) or result < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value if isinstance(value, SupportsInt) else result)  # a float has only 53 bits


def finite_array(name: str, value: object) -> np.ndarray:
    """Return a float64 copy of `value`, which must hold finite numbers."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers: {error}") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def state_batch(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return one state or a batch of them as a batch."""
    states = finite_array(name, value)
    if states.shape == shape or (states.ndim <= 1 and np.prod(shape) == 1):
        states = states.reshape(-1, *shape)
    if states.shape[1:] != shape:
        raise InputError(
            f"{name} has shape {states.shape}. Give one state of shape {shape}, or a batch of them."
        )
    return states


def within_limit(what: str, size: float, remedy: str, limit: int = MOST_NUMBERS) -> None:
    """Refuse a request before its memory is allocated."""
    if size > limit:
        raise SizeError(f"{what} is {size:.3g}, past the limit of {limit:,}. {remedy}")
