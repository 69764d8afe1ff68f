"""Chains whose state grows by a fixed ratio at every step, and what they earn from g.

A path x, r x, r² x, … has the weight exp Σ [k (f + g) + ln p(r x | x)]. If the terms of that sum
grow without bound, λ is infinite. For a normal kernel and a quadratic g in one dimension these are
the best paths. `boundary_terms` says why the eigenvalue can miss them.
"""

import functools
from collections.abc import Callable

import numpy as np

from ldstop_tf._numerics.statistics import grows_without_bound

# From states x and y, each `[batch, *state]`, to one number a row.
OfStep = Callable[[np.ndarray, np.ndarray], np.ndarray]

_DISTANCES = np.array([1e3, 1e4, 1e5])  # in spreads of the typical states
_RATIOS = 1 + np.geomspace(1e-3, 1e3, 128)
_RANDOM_RAYS = 8
_MOST_AXES = 4


class UnknownPaths:
    """For a simulator with no density, of which only the tails of the driven law can be tested."""

    needs_tail_test = True

    def lower_bound(self, k: float) -> float:
        return np.nan

    def is_gradient(self) -> bool:
        return False


class OutwardSteps:
    """For a chain with a `g` on an unbounded space, and some of its typical states.

    Args:
        g: The part of the observable that reads both states.
        gain: f + g.
        log_prob: Of a step; not finite where that is impossible.
        is_possible: Whether the process can take these steps, by a strict test of the support.
    """

    def __init__(
        self,
        g: OfStep,
        gain: OfStep,
        log_prob: OfStep,
        is_possible: Callable[[np.ndarray, np.ndarray], bool],
        typical: np.ndarray,
    ) -> None:
        self._g, self._gain, self._log_prob = g, gain, log_prob
        self._is_possible = is_possible
        self._typical = typical.astype(float)
        self._is_discrete = not np.mod(typical, 1).any()
        self.needs_tail_test = not self._is_discrete and typical[0].size > 1

    @functools.cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The states before and after, each `[distances, paths, *state]`."""
        shape, size = self._typical.shape[1:], self._typical[0].size
        random = np.random.RandomState(0).standard_normal((_RANDOM_RAYS * (size > 1), size))
        rays = np.vstack([np.eye(min(size, _MOST_AXES), size), np.ones(size), random])
        rays = np.unique(np.vstack([rays, -rays]), axis=0) * np.ptp(self._typical, axis=0).ravel()

        ratios = np.concatenate([_RATIOS, -_RATIOS])
        before = np.multiply.outer(_DISTANCES, np.repeat(rays, len(ratios), axis=0))
        after = before * np.tile(ratios, len(rays))[:, None]
        steps = np.reshape([before, after], (2, len(_DISTANCES), -1, *shape))
        steps = np.rint(steps) if self._is_discrete else steps
        return steps[0], steps[1]

    @functools.cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """f + g and ln p, each `[2, distances, paths]`: for a step from each side in turn."""
        before, after = self._steps
        overlap = (before[0] * after[0]).reshape(before.shape[1], -1).sum(axis=1)
        next_side = np.sign(overlap).reshape(-1, *[1] * (before.ndim - 2))
        x, y = (
            np.reshape([part, next_side * part], (-1, *before.shape[2:])) for part in self._steps
        )
        shape = 2, *before.shape[:2]
        return np.reshape(self._gain(x, y), shape), np.reshape(self._log_prob(x, y), shape)

    @np.errstate(all="ignore")
    def lower_bound(self, k: float) -> float:
        """Infinite if some path earns ever more at each step; NaN if others might."""
        gain, log_prob = self._terms
        net = k * gain + log_prob * (1 + 1e-9)
        net = np.where(np.isfinite(net), net, -np.inf).min(axis=0)
        before, after = self._steps
        for path in np.flatnonzero(np.all(net > 0, axis=0)):
            grows = grows_without_bound(net[:, [path]])
            if grows and self._is_possible(before[:, path], after[:, path]):
                return np.inf
        return np.nan if self.needs_tail_test else -np.inf

    def is_gradient(self) -> bool:
        """Whether far away, g is opposite for opposite steps."""
        before, after = (part[0] for part in self._steps)
        forward, backward = self._g(before, after), self._g(after, before)
        return not np.any(np.abs(forward + backward) > 1e-2 * np.abs(forward - backward))
