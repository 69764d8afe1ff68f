"""Paths conditioned on an event, picked from weighted ones."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ldstop_tf.sampling.finite.runs import Frame

_MOST_CAPPED = 0.01  # of the weight


class Path(NamedTuple):
    log_weight: float
    states: np.ndarray
    times: np.ndarray
    total: float


class Reservoir:
    """Priority sampling: it keeps the paths with the largest weight over a uniform number.

    Each is then kept in proportion to its weight, unless that is above the least priority kept.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._kept: list[tuple[float, Path]] = []
        self._weights = np.zeros(0)

    @property
    def _threshold(self) -> float:
        return self._kept[-1][0] if len(self._kept) > self.count else -np.inf

    def offer(
        self, film: list[Frame], logs: np.ndarray, totals: np.ndarray, random: np.random.Generator
    ) -> None:
        self._weights = np.append(self._weights, logs[np.isfinite(logs)])
        priorities = logs + random.exponential(size=len(logs))
        best = np.argsort(-priorities)[: self.count + 1]
        best = best[priorities[best] > self._threshold]
        steps, own = [], best
        for frame in reversed(film):
            steps.append((frame.states[own], frame.times[own], frame.moved[own]))
            own = own if frame.parents is None else frame.parents[own]
        states, times, moved = (np.stack(part[::-1], axis=1) for part in zip(*steps, strict=True))
        for row, place in enumerate(best):
            path = Path(logs[place], states[row, moved[row]], times[row, moved[row]], totals[place])
            self._kept.append((priorities[place], path))
        self._kept = sorted(self._kept, key=lambda each: -each[0])[: self.count + 1]

    @property
    def is_empty(self) -> bool:
        return not self._kept

    @property
    def is_fair(self) -> bool:
        """Whether the paths that are kept have the conditioned law as they are."""
        if self._threshold == -np.inf:
            return False
        heavy = self._weights > self._threshold
        excess = -np.expm1(self._threshold - self._weights[heavy])
        return bool(special.softmax(self._weights)[heavy] @ excess <= _MOST_CAPPED)

    def paths(self, random: np.random.Generator) -> list[Path]:
        """Unless it `is_fair`, some are repeated. Empty if none was offered."""
        kept = [path for _, path in self._kept[: self.count]]
        if self.is_fair or not kept:
            return [kept[place] for place in random.permutation(len(kept))]
        shares = special.softmax([max(path.log_weight, self._threshold) for path in kept])
        return [kept[place] for place in random.choice(len(kept), self.count, p=shares)]


def stacked(paths: list[Path], horizon: float, is_timed: bool) -> dict[str, np.ndarray]:
    """Paths with fewer jumps are filled up with their last state, at the time `horizon`."""
    length = max(len(path.times) for path in paths) + is_timed
    return {
        "states": np.array(
            [p.states[np.minimum(np.arange(length), len(p.times) - 1)] for p in paths]
        ),
        "times": np.array([np.append(p.times, [horizon] * (length - len(p.times))) for p in paths]),
        "observable": np.array([path.total for path in paths]) / horizon,
    }
