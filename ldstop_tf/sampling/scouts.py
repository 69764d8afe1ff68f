"""Looking for long-lived basins that the walkers never visit.

A basin where the observable is larger sets λ(k) for k > 0, however rarely it is entered.
"""

import numpy as np

from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import MIXING
from ldstop_tf.sampling.walkers import Sample, Walkers

_ROUNDS = (1, 1, 2, 4, 8, 16, 16)
_LEAST_SCOUTS = 2


def hidden_basins(walkers: Walkers, weights: np.ndarray, typical: Sample) -> list[list[float]]:
    """For basins below and above the typical value: the observable there, and the escape rate."""
    home, stride = walkers.states, walkers.stride
    far = walkers.simulator.dynamics.search.scattered(home, walkers.random())
    if far is None or walkers.simulator.exact or not walkers.mixed:
        return []
    walkers.adopt(far, stride)
    try:
        return _follow(walkers, weights, typical)
    finally:
        walkers.states, walkers.mixed = home, True


@np.errstate(all="ignore")
def _follow(walkers: Walkers, weights: np.ndarray, typical: Sample) -> list[list[float]]:
    centre = typical.mean(typical.a)
    margin = MIXING.basins_apart * np.sqrt(typical.variance(typical.a)) + 1e-6 * abs(centre)
    later: np.ndarray = np.zeros(walkers.count)
    for rounds in _ROUNDS:
        samples = [walkers.sample(weights, 0.0, adapt=False) for _ in range(rounds)]
        time = np.sum([sample.weight for sample in samples], axis=(0, 2))
        total = np.sum([sample.weight * sample.a for sample in samples], axis=(0, 2))
        earlier, later = later, total / time - centre
        if walkers.clock.is_out and rounds > 1:
            break
        if not np.sum(np.isfinite(later) & (np.abs(later) > margin)) >= _LEAST_SCOUTS:
            return []
    basins, returning = [], _returning(samples, typical)
    for side in (-1, 1):
        were_away = np.isfinite(later) & (side * earlier > margin)
        stayed = were_away & (side * later > margin) & ~returning
        # Scouts that are still on their way back have found no basin.
        if stayed.sum() >= _LEAST_SCOUTS and np.median(later[stayed] / earlier[stayed]) > 0.95:
            duration = np.median(time[stayed]) * walkers.stride
            escape = np.log(were_away.sum() / stayed.sum()) / duration
            basins.append([float(centre + np.median(later[stayed])), float(escape)])
    return basins


def _returning(samples: list[Sample], typical: Sample) -> np.ndarray:
    """Which scouts come steadily nearer. An observable that saturates does not show it."""
    home = typical.rows.reshape(len(typical.rows), -1)
    places = np.array([sample.states.mean(axis=1) for sample in samples])
    apart = (places.reshape(*places.shape[:2], -1) - home.mean(axis=0)) / (
        home.std(axis=0) + 1e-100
    )
    return np.mean(np.diff(np.linalg.norm(apart, axis=2), axis=0) < 0, axis=0) > 0.85


def missed_basin(point: Point, typical_value: float, basins: list[list[float]]) -> Point:
    """With a fault if staying in one of `basins` would beat this estimate."""
    for value, escape in basins:
        found = abs(point.a - value) < abs(point.a - typical_value)
        better = point.k * value - escape > point.scgf + 4 * point.scgf_err
        if point.k == 0 or (better and not found):
            return point.doubted(Fault.OTHER_BASIN, value)
    return point
