"""Counts that grow for ever by one move, and what such paths earn from a boundary term in g.

Tilt the moves along one direction by exp(k g), and forbid the others. If the counts then drift
outward, the paths earn k f + Σ (tilted weights − original weights) in unit time, which bounds λ
from below. `boundary_terms` says why the eigenvalue can miss this.
"""

import functools

import numpy as np
import tensorflow as tf

from ldstop_tf._numerics.statistics import grows_without_bound
from ldstop_tf.processes.rule import Rule

_REPEATS = np.array([1e5, 1e6, 1e7])  # of a move; beyond them, g(x, y) would lose its digits
_MOST_RAYS = 64
_CHECKED = 4096  # states along a ray, for one at which paths end


class OutwardMoves:
    """For a rule on an unbounded space, and some of its typical states."""

    needs_tail_test = False

    def __init__(self, rule: Rule, typical: np.ndarray) -> None:
        self.rule = rule
        self._start = typical[np.abs(typical).reshape(len(typical), -1).sum(axis=1).argmax()]

    @functools.cached_property
    def _rays(self) -> list[tuple[np.ndarray, ...]]:
        """For each open direction, far along it: the steps of the moves, their weights, f and g."""
        rule, start = self.rule, self._start.astype(float).ravel()
        following, weights, *_ = rule.tabulate(self._start[None])
        steps = following[0].reshape(rule.count, -1) - start
        is_outward = (weights[0] > 0) & steps.any(axis=1) & np.all(steps * start >= 0, axis=1)

        rays: list[tuple[np.ndarray, ...]] = []
        for move in np.flatnonzero(is_outward)[:_MOST_RAYS]:
            states = start + _REPEATS[:, None] * steps[move]
            try:
                following, weights, f, g = rule.tabulate(states.reshape(-1, *rule.shape))
            except tf.errors.OpError:  # a table of the user's ends before these states
                continue
            taken = following.reshape(*weights.shape, -1) - states[:, None]
            along = taken @ steps[move] / (steps[move] @ steps[move])
            is_parallel = np.isclose(taken, along[..., None] * steps[move]).all(axis=2)
            is_alive = not (rule.killing and self._ends_on_the_way(steps[move]))
            if is_alive and np.all(weights >= 0) and np.allclose(along[:, move], 1):
                rays.append((np.where(is_parallel, along, np.nan), weights, f, g))
        return rays

    def _ends_on_the_way(self, step: np.ndarray) -> bool:
        repeats = np.concatenate([np.arange(_CHECKED), _REPEATS])
        states = self._start + np.multiply.outer(repeats, step).reshape(-1, *self.rule.shape)
        killing = self.rule.killing
        return bool(killing and np.any(killing(tf.constant(states, self.rule.precision))))

    @np.errstate(all="ignore")
    def _rates(self, k: float) -> np.ndarray:
        """`[distances, rays]`: what outward paths earn in unit time."""
        found = []
        for along, weights, f, g in self._rays:
            tilted = np.where(np.isnan(along) | (weights == 0), 0.0, weights * np.exp(k * g))
            is_outward = np.nansum(tilted * along, axis=1) > 0
            total = weights.sum(axis=1)
            if self.rule.timed:
                rates = tilted.sum(axis=1) - total * (1 + 1e-9)
            else:
                rates = np.log(tilted.sum(axis=1) / total)
            found.append(np.where(is_outward, rates + k * f, -np.inf))
        return np.reshape(found, (-1, len(_REPEATS))).T

    def lower_bound(self, k: float) -> float:
        """On λ(k), from paths that run off. It is infinite if they earn ever faster."""
        rates = self._rates(k)
        rising = rates[:, np.all(rates > 0, axis=0)]
        if np.any(rising[-1] == np.inf) or grows_without_bound(rising):
            return np.inf
        with np.errstate(invalid="ignore"):
            lasts = rates[-1] >= rates[-2] - 1e-3 * np.abs(rates[-1])
        return float(np.max(rates.min(axis=0), where=lasts, initial=-np.inf))

    @np.errstate(all="ignore")
    def explodes(self, k: float) -> bool:
        """Whether E[exp(k T A)] is infinite at every time, for a rule in continuous time.

        Making n moves in a fixed time costs about n ln n, and staying costs the escape rate. So it
        is if k f outgrows every multiple of those.
        """
        for along, weights, f, g in self._rays:
            is_forward = np.isclose(along, 1) & (weights > 0)
            slowness = np.where(is_forward, np.abs(np.log(weights)) + np.abs(k * g), np.inf)
            cost = _REPEATS * (np.log(_REPEATS) + slowness.min(axis=1)) + weights.sum(axis=1)
            if grows_without_bound((k * f / cost)[:, None]):
                return True
        return False

    def is_gradient(self) -> bool:
        """Whether far away, g is opposite for opposite steps."""
        for along, _, _, g in self._rays:
            forward, backward = (g[-1, np.isclose(along[-1], way)] for way in (1, -1))
            if not (backward.size and np.allclose(forward[:, None], -backward, rtol=1e-3, atol=0)):
                return False
        return True
