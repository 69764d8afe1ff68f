"""Recognising numbers again."""

import hashlib
import itertools
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike


def digest(*arrays: ArrayLike | Callable[[], Iterable[np.ndarray]]) -> str:
    """A hash of numbers that rounding in their last bits leaves alone.

    An array too large to hold may be given as a function that yields its pieces.
    """
    hashed = hashlib.sha256()
    for array, of_exponents in itertools.product(arrays, (False, True)):
        for piece in array() if callable(array) else _pieces(array):
            numbers = np.asarray(piece, float)
            if not np.isfinite(numbers).all():
                numbers = np.nan_to_num(numbers, nan=-1.0, posinf=-2.0, neginf=-3.0)
            mantissa, exponent = np.frexp(numbers * 1.1234567)  # moves round numbers off the edges
            kept = (
                exponent.astype("<i4") if of_exponents else np.rint(mantissa * 2**32).astype("<i8")
            )
            hashed.update(kept.tobytes())
    return hashed.hexdigest()[:16]


def _pieces(array: ArrayLike) -> list[np.ndarray]:
    """Short enough for the cache."""
    flat = np.ravel(array)
    return [flat[start : start + 2**15] for start in range(0, len(flat), 2**15)]


def outline(groups: np.ndarray, bits: int) -> str:
    """A hash of `[groups, values]` that keeps `bits` of a few weighted sums over each group.

    Any number that is rounded may lie at an edge, so few are. No sum cancels, so the noise in a
    value that should be zero is lost in it.
    """
    values = groups.astype(np.float64)
    weights = 1 + np.arange(1, values.shape[1] + 1) * 0.6180339887498949 % 1
    finite = np.isfinite(values)
    values = np.where(finite, values, 0.0) / max(1, 2 * values.shape[1])
    sizes = np.abs(values) @ weights
    sums = np.array([sizes, sizes / 2 + np.maximum(values, 0) @ weights / 2, ~finite @ weights])
    sums[sums < 1e3 * np.finfo(np.result_type(groups, np.float32)).tiny] = (
        0.0  # devices flush these
    )
    mantissa, exponent = np.frexp(sums / 1.1234567)
    return digest(np.ldexp(np.rint(mantissa * 2**bits), exponent - bits))


def of_words(words: Iterable[str]) -> str:
    """One hash from several, in order."""
    return hashlib.sha256(" ".join(words).encode()).hexdigest()[:16]
