"""The interval that a piecewise deterministic process on a line can reach from its start.

With no noise, what the user's functions give outside that interval has no bearing on λ. A grid that
went further could meet rates that are negative or NaN, or find a phase that no path can enter.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ldstop_tf.sampling.grid.sheets import Sheet

_DISTANCES = np.append(0.0, 2.0 ** np.arange(-12, 24, 1 / 16))  # in units of a rough length
_SUBDIVISIONS, _ZOOMS, _MOST_ROUNDS = 64, 9, 8


def reachable_interval(sheets: Sequence[Sheet], start: float, length: float) -> np.ndarray:
    """The smallest interval around `start` that neither the flow nor a jump leaves, in any mode.

    It rests on finitely many states, so the grid must confirm that nothing leaves it.
    """
    limits = sheets[0].faces[:, 0]
    ends = np.array([start, start], float)

    for _ in range(_MOST_ROUNDS):
        before = ends.copy()
        for side, outward in enumerate((-1, 1)):
            if ends[side] != limits[side]:
                inside = _states_between(start, np.clip(ends, *limits), length)
                end = _closed_end(sheets, inside, ends[side], outward, length)
                ends[side] = np.clip(end, *limits)
        if np.array_equal(ends, before):
            return ends if ends[0] < ends[1] else limits

    return limits


def _states_between(start: float, ends: np.ndarray, length: float) -> np.ndarray:
    states = start + length * np.append(-_DISTANCES, _DISTANCES)
    return np.unique(states.clip(*ends))


def _closed_end(
    sheets: Sequence[Sheet], inside: np.ndarray, end: float, outward: int, length: float
) -> float:
    """The first place, from `end` outward, that no flow crosses and no jump from within passes."""
    furthest = _escapes(sheets, inside, outward)[1].max()
    places = end + outward * length * _DISTANCES

    for _ in range(_ZOOMS):
        flows_out, landings = _escapes(sheets, places, outward)
        landings = np.maximum(np.maximum.accumulate(landings), furthest)
        is_closed = ~flows_out & (landings <= outward * places)
        if not is_closed.any():
            return outward * np.inf

        first = int(is_closed.argmax())
        if first == 0:
            return float(places[0])
        furthest = landings[first - 1]
        places = np.linspace(places[first - 1], places[first], _SUBDIVISIONS)

    return float(places[-1])


@np.errstate(all="ignore")
def _escapes(
    sheets: Sequence[Sheet], places: np.ndarray, outward: int
) -> tuple[np.ndarray, np.ndarray]:
    """At each place: whether the motion leads outward, and how far outward a jump lands."""
    z = places[:, None]
    flows_out = np.zeros(len(places), bool)
    landings = np.full(len(places), -np.inf)

    for sheet in sheets:
        flows_out |= (outward * sheet.drift(z)[:, 0] > 0) | (sheet.variances(z)[:, 0] > 0)
        if jumps := sheet.fields.jumps:
            terms = jumps.terms(tf.constant(sheet.states(z)))
            aims = outward * terms.following.numpy()[..., sheet.axes[0]]
            aims = np.where(terms.rates.numpy() > 0, aims, -np.inf)
            landings = np.fmax(landings, aims.max(axis=1))

    return flows_out, landings
