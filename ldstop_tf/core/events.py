"""What is asked at a finite time, and what is found."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ldstop_tf.core.faults import Fault

_ROUNDING = 2e-7  # single precision's, since users' values may have passed through it
_SUMMED = 1e-14  # the rounding of a total in double precision
_NEGLIGIBLE = 1e-4  # of the spread of the total


class Event(NamedTuple):
    """The observable's total S = T A lies between `low` and `high`, ends included."""

    low: float = -math.inf
    high: float = math.inf

    def widened(self, spread: float) -> "Event":
        """By rounding, so that a total which equals an end counts.

        With a large offset or a long horizon, single precision is coarser than the fluctuations of
        S. So an end moves by at most a negligible part of their `spread`.
        """

        def slack(end: float) -> float:
            single = min(_ROUNDING * abs(end), _NEGLIGIBLE * spread)
            return single + _SUMMED * abs(end) + (1e-9 * spread if spread < math.inf else 0.0)

        return Event(self.low - slack(self.low), self.high + slack(self.high))

    def holds(self, totals: np.ndarray) -> np.ndarray:
        return (self.low <= totals) & (totals <= self.high)

    def settled_by(self, least: float, most: float) -> bool | None:
        """Whether it holds, if that is the same for every total in this range."""
        width = most - least if most > least else math.inf
        low, high = self.widened(width)
        if most < low or high < least:
            return False

        # The range may be far wider than the fluctuations, so here it excuses no rounding.
        low, high = self.widened(0.0 if most > least else math.inf)
        return True if low <= least and most <= high else None


class Question(NamedTuple):
    """ln E[exp(k S); alive]; or, with an `event`, ln P(event, alive)."""

    horizon: float
    k: float = 0.0
    event: Event | None = None

    @property
    def is_survival(self) -> bool:
        """Whether it asks only for ln P(alive)."""
        return not self.k and self.event is None


class Finding(NamedTuple):
    """A logarithm with its whole error."""

    value: float
    error: float
    method: str = ""
    k: float = math.nan  # the tilt that was used
    reason: str = ""  # cause and remedy, where it is not to be trusted

    def doubted(self, fault: Fault | None, *details: object) -> "Finding":
        """The first fault stays the reason."""
        return (
            self if fault is None or self.reason else self._replace(reason=fault.reason(*details))
        )


class Start(NamedTuple):
    """Where paths start: in each of `states` alike, or if there are none, in the stationary law."""

    states: np.ndarray | None


class Sums(Protocol):
    """Answers questions about one start by summing over states."""

    @property
    def states(self) -> np.ndarray:
        """Those at which the answers so far have read the user's functions."""

    def answer(self, question: Question) -> Finding | None:
        """None if it cannot be afforded."""
