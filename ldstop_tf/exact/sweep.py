"""What the solvers share: taking one k or many, and reporting doubt."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf.errors import ConvergenceWarning, InputError, warn_at_caller
from ldstop_tf.inputs.containers import dense_numbers

# λ at one k, and why it may be wrong ("" if there is no reason to think so).
Answer = tuple[float, str]


def sweep(solve: Callable[[float], Answer], k: ArrayLike) -> float | np.ndarray:
    """A float for a number and an array for a list, with one warning for each kind of doubt."""
    tilts = dense_numbers(k, "`k`")
    if not np.isfinite(tilts).all():
        raise InputError(f"`k` must be a finite number or a list of them, but is {k!r}.")
    values = np.zeros(tilts.shape)
    doubted: dict[str, list[str]] = {}
    for position, tilt in np.ndenumerate(tilts):
        if tilt != 0:
            values[position], doubt = solve(float(tilt))
            if doubt:
                doubted.setdefault(doubt, []).append(f"{tilt:g}")
    for doubt, places in doubted.items():
        warn_at_caller(f"At k = {', '.join(places)}: {doubt}", ConvergenceWarning)
    return float(values) if values.ndim == 0 else values
