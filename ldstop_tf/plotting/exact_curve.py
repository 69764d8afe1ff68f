"""A user's exact SCGF, turned into the curves and reference values of a plot."""

import math
import os
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from ldstop_tf._numerics.hermite import convex_hermite
from ldstop_tf.errors import InputError

Exact = Callable[..., ArrayLike] | ArrayLike

_EVALUATIONS = 80  # few, because each may be an eigenvalue problem
_SAMPLES_BETWEEN_NODES = 12


class ExactCurve:
    """λ(k) at nodes that include each estimated k, with smooth curves through them."""

    def __init__(self, exact: Exact, asked: Sequence[float], estimated: Sequence[float]) -> None:
        """An array is over `asked`; a function is called over the range of `estimated`."""
        if isinstance(exact, str | os.PathLike):
            raise InputError(f"exact is '{exact}', not an SCGF. To save a plot, use path=.")
        if callable(exact):
            k = _filled_grid(estimated)
            scgf = _evaluate(exact, k)
        else:
            k = np.asarray(asked, dtype=float)
            scgf = _as_values(exact, len(k))
        finite = np.isfinite(scgf)
        self.k, self.scgf = k[finite], scgf[finite]

    def at(self, k: np.ndarray) -> np.ndarray:
        """λ where `k` is a node, and NaN elsewhere."""
        if not len(self.k):
            return np.full(k.shape, np.nan)
        nearest = np.abs(k[:, None] - self.k).argmin(axis=1)
        is_node = np.abs(self.k[nearest] - k) <= 1e-12 * np.abs(self.k).max()
        return np.where(is_node, self.scgf[nearest], np.nan)

    def curves(self) -> tuple[np.ndarray, np.ndarray]:
        """Lines to draw, (k, λ) and (a, I), each with shape [2, samples]."""
        if len(self.k) < 3:
            return np.array([self.k, self.scgf]), np.zeros((2, 0))
        # Convexity holds a slope between the chords on its two sides; a spline rings at a kink.
        chords = np.diff(self.scgf) / np.diff(self.k)
        a = CubicSpline(self.k, self.scgf)(self.k, 1)
        a = np.clip(a, np.r_[-np.inf, chords], np.r_[chords, np.inf])
        return _smooth(self.k, self.scgf, a), _smooth(a, self.k * a - self.scgf, self.k)


def _filled_grid(k: Sequence[float]) -> np.ndarray:
    nodes = np.unique(k if len(k) > 1 else [*k, 0.0])
    span = nodes[-1] - nodes[0]
    pieces = [
        np.linspace(left, right, math.ceil(_EVALUATIONS * (right - left) / span), endpoint=False)
        for left, right in pairwise(nodes)
        if right - left > 1e-12 * span
    ]
    grid = np.concatenate([*pieces, nodes[-1:]])
    if len(grid) == 1:
        return grid
    # A node close to each end fixes the slope there, and so how far the curve of I(a) reaches.
    ends = grid[[0, -1]]
    return np.union1d(grid, ends + 0.01 * (grid[[1, -2]] - ends))


def _evaluate(exact: Callable[..., ArrayLike], k: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        try:
            values: object = [exact(value) for value in k]
        except (TypeError, IndexError):  # written for arrays only
            values = exact(k)
    return _as_values(values, len(k))


def _as_values(values: object, count: int) -> np.ndarray:
    remedy = "Give a function that returns λ(k), or an array with one value for each of result.k."
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"exact does not give numbers ({error}). {remedy}") from error
    if array.size != count:
        raise InputError(f"exact gives {array.size} values for {count} values of k. {remedy}")
    return array.reshape(count)


def _smooth(x: np.ndarray, y: np.ndarray, slope: np.ndarray) -> np.ndarray:
    pieces = []
    for left, right in pairwise(zip(x, y, slope, strict=True)):
        between = np.linspace(left[0], right[0], _SAMPLES_BETWEEN_NODES)
        pieces.append([between, convex_hermite(between, left, right)])
    return np.concatenate(pieces, axis=1)
