"""What the states that a sample has missed may do to λ and a.

Let a term of f differ from its usual value by at most S, in states of probability p that paths
leave within the relaxation time τ. While k S τ is small, perturbation theory bounds the change in λ
by about 2 p k S. Beyond that, paths that stay among those states may set λ, however small p is.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import TOLERANCES
from ldstop_tf.structure import Expression, UnreadableError, expression_of
from ldstop_tf.structure.switches import Unseen

_MOST_NUMBERS = 2**23  # variables times states
_STATES_BOUNDED = 64
_STATES_AT_ONCE = 1024  # whose successors are held together
TOO_RARE = "a term of the problem acts too rarely to be sampled, and strongly enough to hold paths"


class Oversight(NamedTuple):
    """The errors to add; and if no error can cover it, what may have been missed, in words."""

    scgf_err: float = 0.0
    a_err: float = 0.0
    doubt: str = ""

    def counted_in(self, point: Point) -> Point:
        if self.doubt:
            return point.doubted(Fault.UNVISITED_STATES, self.doubt)
        point = point.replace(
            scgf_err=np.hypot(point.scgf_err, self.scgf_err),
            a_err=np.hypot(point.a_err, self.a_err),
            rate_err=np.hypot(point.rate_err, self.scgf_err),
        )
        if self.scgf_err > TOLERANCES.imprecise * max(abs(point.scgf), abs(point.rate)):
            return point.doubted(Fault.UNVISITED_STATES, "most of the error comes from them")
        return point


class UnvisitedStates:
    """For any process, from interval bounds on f alone.

    Args:
        limits: The lowest and the highest value that an entry of a state can take.
    """

    def __init__(
        self,
        f: Callable[[tf.Tensor], object],
        shape: tuple[int, ...],
        precision: str,
        limits: ArrayLike = (-np.inf, np.inf),
    ) -> None:
        self._function = f
        self._shape = shape
        self._precision = precision
        self._limits = limits

    @functools.cached_property
    def _expression(self) -> Expression | None:
        with contextlib.suppress(UnreadableError):
            return expression_of(self._function, self._shape, self._precision)
        return None

    def _rows(self, states: np.ndarray) -> np.ndarray:
        """As many of the states as there is room for, flat."""
        width = self._expression.width if self._expression else 1
        rows = states.reshape(len(states), -1).astype(float)
        return rows[:: 1 + len(rows) * width // _MOST_NUMBERS]

    def _unseen(self, rows: np.ndarray) -> Unseen | None:
        if self._expression is None or not self._expression.layers:
            return None
        unseen = Unseen(self._expression, rows, self._limits)
        return unseen if len(unseen.variables) else None

    def may_matter(self, states: np.ndarray) -> bool:
        """Whether some part of the problem's functions hardly shows at these states."""
        return self._unseen(self._rows(states)) is not None

    def oversight(self, states: np.ndarray, k: float, relaxation: float) -> Oversight:
        """For nearly independent states of the driven process, and its relaxation time."""
        rows = self._rows(states)
        if (unseen := self._unseen(rows)) is None:
            return Oversight()

        low, high = mean_reach(unseen, rows)
        return bounded(k, relaxation, probability_of(unseen, rows), low[0], high[0])


def bounded(k: float, relaxation: float, probability: float, low: float, high: float) -> Oversight:
    """For terms that add between `low` and `high` to f, in states of this probability."""
    size = max(-low, high)
    if max(k * low, k * high) * relaxation > 1 if k else size == np.inf:
        return Oversight(doubt=TOO_RARE)

    # Paths leave states where k f is very low, so these cost no more than a killing would.
    size = min(size, 1 / (abs(k) * relaxation)) if k else size
    return errors_of(k, probability * size)


def mean_reach(unseen: Unseen, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that the unseen terms could add to each output."""
    low, high = unseen.reach_at(rows[:: 1 + len(rows) // _STATES_BOUNDED])
    return np.fmin(low, 0.0).mean(axis=0), np.fmax(high, 0.0).mean(axis=0)


def probability_of(unseen: Unseen, rows: np.ndarray) -> float:
    """Of the states where those terms act, by Laplace's rule of succession."""
    return (unseen.changes_at(rows).any(axis=0).sum() + 1) / (len(rows) + 2)


def errors_of(k: float, change_in_mean: float) -> Oversight:
    """For terms that would change the mean of f by this much, at the first order."""
    return Oversight(2 * abs(k) * change_in_mean, 4 * change_in_mean)


class UnvisitedSteps(UnvisitedStates):
    """For a chain, whose g reads two states. It examines pairs of a state and a successor.

    Args:
        successors: From states to `[batch, count]` next states, their log weights and f + g.
    """

    def __init__(
        self,
        f: Callable[[tf.Tensor], tf.Tensor],
        g: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
        successors: Callable[[tf.Tensor], Sequence[tf.Tensor]],
        shape: tuple[int, ...],
        precision: str,
    ) -> None:
        super().__init__(lambda xy: f(xy[:, 0]) + g(xy[:, 0], xy[:, 1]), (2, *shape), precision)
        self._successors = successors

    def _pairs(self, states: np.ndarray, k: float) -> np.ndarray:
        """Successors are picked by their tilted weights, as the driven process nearly does."""
        random, pairs = np.random.RandomState(0), []
        for x in np.array_split(states, 1 + len(states) // _STATES_AT_ONCE):
            y, log_weight, gain = map(np.asarray, self._successors(tf.constant(x))[:3])
            picked = np.argmax(log_weight + k * gain + random.gumbel(size=gain.shape), axis=1)
            pairs.append(np.stack([x, y[np.arange(len(x)), picked]], axis=1))
        return np.concatenate(pairs)

    def may_matter(self, states: np.ndarray) -> bool:
        has_features = self._expression is not None and not self._expression.is_polynomial
        return has_features and super().may_matter(self._pairs(states, 0.0))

    def oversight(self, states: np.ndarray, k: float, relaxation: float) -> Oversight:
        return super().oversight(self._pairs(states, k), k, relaxation)


class UnvisitedAmongAlike(UnvisitedStates):
    """For particles or sites. A term of a few of them counts as seen once its like has been."""

    def _unseen(self, rows: np.ndarray) -> Unseen | None:
        if self._expression is None or not self._expression.layers:
            return None
        unseen = Unseen(self._expression, rows, self._limits, on_lattice=True)
        return unseen if len(unseen.variables) else None


class UnvisitedPatterns(UnvisitedAmongAlike):
    """For a lattice, whose rates and g are examined too.

    Args:
        f: From states to f, the rates, and g for each move.
    """

    @np.errstate(all="ignore")
    def oversight(self, states: np.ndarray, k: float, relaxation: float) -> Oversight:
        rows = self._rows(states)
        if (unseen := self._unseen(rows)) is None:
            return Oversight()

        low, high = mean_reach(unseen, rows)
        rates, g = np.split(np.nanmean(unseen.expression(rows)[:, 1:], axis=0), 2)
        (rates_low, g_low), (rates_high, g_high) = np.split(low[1:], 2), np.split(high[1:], 2)
        rate_changes = np.maximum(-rates_low, rates_high)

        # Other rates may trap paths, or earn more from g, whatever the sign of k.
        if k and np.sum(rate_changes * np.maximum(np.exp(k * g), 1)) * relaxation > 1:
            return Oversight(doubt=TOO_RARE)

        # Paths linger where the rates are lower, and f may have any of its values there.
        lingering = -rates_low.sum() / max(np.sum(rates + rates_low), 0.0)
        f_low, f_high = unseen.expression.bounds(*unseen.limits)
        either_way = rate_changes @ np.abs(g)
        either_way += lingering * (f_high - f_low)[0, 0] if lingering > 0 else 0.0
        least = low[0] + rates @ g_low - either_way
        most = high[0] + rates @ g_high + either_way
        return bounded(k, relaxation, probability_of(unseen, rows), least, most)
