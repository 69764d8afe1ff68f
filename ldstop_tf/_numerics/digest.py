"""Recognising numbers again."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike


def digest(*arrays: ArrayLike) -> str:
    """A hash of numbers that rounding in their last bits leaves alone."""
    hashed = hashlib.sha256()
    for array in arrays:
        numbers = np.nan_to_num(np.asarray(array, np.float64), nan=-1.0, posinf=-2.0, neginf=-3.0)
        mantissa, exponent = np.frexp(numbers * 1.1234567)  # moves round numbers off the edges
        hashed.update(np.rint(mantissa * 2**32).astype("<i8").tobytes())
        hashed.update(exponent.astype("<i4").tobytes())
    return hashed.hexdigest()[:16]
