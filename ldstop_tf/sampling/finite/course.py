"""The plan of a run up to a finite time: legs, on each of which the control is constant."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_LEGS, _STRONGEST = 150, 1e3


class Leg(NamedTuple):
    time: float
    k: float
    strength: float  # the factor on V
    counts: bool = True  # or else it only leads up to a stationary start


class Course(NamedTuple):
    k: float
    weights: np.ndarray  # of the control
    legs: list[Leg]
    pace: float  # the mean time of a step; for a diffusion, the longest


def fading(
    growth: Callable[[float], float], spread: float, time: float, strength: float, whole: bool
) -> list[tuple[float, float]] | None:
    """Durations and strengths, backwards in time from `strength`; None if they blow up.

    The exact control obeys ∂V/∂s = Λ, where s is the time that is left. `growth` is that equation
    projected on multiples of one V, whose standard deviation is `spread`. With `whole` steps each
    takes the strength at its end, and otherwise that at its middle.
    """
    legs, least = list[tuple[float, float]](), float(np.clip(0.1 / (spread + 1e-300), 0.025, 0.2))
    while time > 0:
        rate = growth(strength)
        slope = (growth(strength + 0.01) - rate) / 0.01
        if not (np.isfinite(slope) and abs(strength) < _STRONGEST):
            return None
        if len(legs) == _MOST_LEGS and slope * time > 1:
            return None
        distance = abs(rate / slope) if slope < 0 else np.inf  # to where it settles
        if not rate or distance * spread < 0.01 or len(legs) == _MOST_LEGS:
            return [*legs, (time, strength + (np.sign(rate) * distance if distance < least else 0))]
        change = min(least * max(abs(strength), 1.0), 0.5 * distance)
        duration = min(max(change // abs(rate), 1) if whole else change / abs(rate), time)
        middle = strength + rate * (duration - whole) / 2
        legs.append((duration, middle))
        strength, time = strength + duration * growth(middle), time - duration
    return legs


def in_whole_steps(legs: list[Leg], step: float) -> list[Leg]:
    """With every end moved to the nearest multiple of `step`."""
    ends = np.rint(np.cumsum([leg.time for leg in legs]) / step)
    counts = np.diff(ends, prepend=0)
    return [leg._replace(time=n * step) for leg, n in zip(legs, counts.tolist(), strict=True) if n]
