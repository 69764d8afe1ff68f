"""Which values of k are fitted, and in what order. `fit` takes one in place of a list."""

import math
from collections.abc import Iterable, Iterator, Mapping, Set
from decimal import Decimal
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf.core.point import DIVERGED, Point
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

__all__ = ["Adaptive", "Concurrent", "Grid", "k_grid"]

MOST_POINTS = 100_000


def k_grid(start: float, stop: float, step: float) -> np.ndarray:
    """From `start` to `stop` inclusive, free of rounding drift: 0.1 × 3 is 0.3, and 0 is 0."""
    first, last = (
        Decimal(repr(options.number(*pair))) for pair in (("start", start), ("stop", stop))
    )
    stride = Decimal(repr(options.positive("step", step)))
    if last < first:
        raise InputError(f"stop={stop} is below start={start}. Swap them.")
    count = math.floor((last - first) / stride + Decimal("1e-9")) + 1
    options.within_limit("The number of values of k", count, "Use a larger step.", MOST_POINTS)
    grid = np.array([float(first + index * stride) for index in range(count)])
    return np.where(np.abs(grid) < 1e-9 * float(stride), 0.0, grid)


class Grid:
    """The given values, outward from 0: the positive ones, then the negative. A list means this."""

    def __init__(self, k: ArrayLike | Iterable[float]) -> None:
        values = options.finite_array("k", list(k) if isinstance(k, Iterator | Set) else k)
        if not values.size or values.squeeze().ndim > 1:
            raise InputError(f"k has shape {values.shape}. Give a number, or a list of numbers.")
        options.within_limit("The number of values of k", values.size, "Use fewer.", MOST_POINTS)
        self.k: list[float] = (np.unique(values) + 0.0).tolist()
        self._outward = sorted(self.k, key=lambda k: (k < 0, abs(k)))

    @property
    def options(self) -> dict[str, float]:
        """What `result.settings` records besides the values of k."""
        return {}

    def next_k(self, finished: Mapping[float, Point]) -> float | None:
        """The value to fit next, or None when all are done."""
        return next((k for k in self._outward if k not in finished), None)

    def reported(self, finished: Mapping[float, Point]) -> list[Point]:
        """Those of the finished points that belong in the result."""
        return [finished[k] for k in self.k if k in finished]


class Adaptive(Grid):
    """A grid, and then more points wherever a(k) jumps, as at a dynamical phase transition.

    Args:
        k: The first grid.
        extra: The most points to add. Each halves the interval where a changes most.
        resolution: Stop once a changes across no interval by more than this share of its range.
    """

    def __init__(
        self, k: ArrayLike | Iterable[float], extra: int = 20, resolution: float = 0.05
    ) -> None:
        super().__init__(k)
        self.extra = options.count("extra", extra, least=0)
        self.resolution = options.positive("resolution", resolution)
        if len(self.k) < 2:
            raise InputError("Adaptive adds points between those given. Give at least two.")

    @property
    def options(self) -> dict[str, float]:
        return {"extra": self.extra, "resolution": self.resolution}

    def _replay(self, finished: Mapping[float, Point]) -> tuple[list[Point], float | None]:
        points = super().reported(finished)
        if len(points) < len(self.k):
            return points, super().next_k(finished)
        for _ in range(self.extra):
            k = self._middle_of_largest_jump(points)
            if k is None or k not in finished:
                return points, k
            points = sorted([*points, finished[k]], key=lambda point: point.k)
        return points, None

    def _middle_of_largest_jump(self, points: list[Point]) -> float | None:
        points = [p for p in points if p.status != DIVERGED and math.isfinite(p.a)]
        jumps = [
            (right.a - left.a - 3 * np.nan_to_num(math.hypot(left.a_err, right.a_err)), middle)
            for left, right in pairwise(points)
            if left.k < (middle := float(f"{(left.k + right.k) / 2:.13g}")) < right.k
        ]
        if not jumps:
            return None
        jump, middle = max(jumps)
        least = self.resolution * (points[-1].a - points[0].a) + 1e-9 * abs(points[0].a)
        return middle if jump > least else None

    def next_k(self, finished: Mapping[float, Point]) -> float | None:
        return self._replay(finished)[1]

    def reported(self, finished: Mapping[float, Point]) -> list[Point]:
        return self._replay(finished)[0]


class Concurrent(Grid):
    """The paper's concurrent scheme: one model, with k as an input, trained at all k together.

    The model is the control with weights that are a polynomial in k, so any control and gradient
    serve. Neighbouring k share what they learn; a sharp transition needs the sequential sweep.

    Args:
        k: The values to train at and to report.
        degree: The polynomial's degree.
    """

    def __init__(self, k: ArrayLike | Iterable[float], degree: int = 8) -> None:
        super().__init__(k)
        self.degree = options.count("degree", degree)

    @property
    def options(self) -> dict[str, float]:
        return {"degree": self.degree}
