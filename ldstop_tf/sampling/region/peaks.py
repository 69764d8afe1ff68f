"""Where the driven process may settle at one k, and whether it runs off instead."""

from typing import NamedTuple

import numpy as np

from ldstop_tf.sampling.region.holding import Held, Site, hold
from ldstop_tf.sampling.region.policy import POLICY
from ldstop_tf.sampling.region.terrain import Terrain

_EXACT_COUNT = 2.0**40  # differences of its powers keep three digits
_TRIES, _PATIENCE, _MOST_ROUNDS, _MEMORY = 12, 4, 400, 12


class Peak(NamedTuple):
    """A state, the rate of paths held near it, and the slope of V there. In the rule's units."""

    state: np.ndarray
    rate: float
    slope: np.ndarray


class Outlook(NamedTuple):
    """The best rates found `beyond` the states that can be listed, and near the horizon."""

    peaks: list[Peak]
    beyond: float
    farthest: float
    infinite: bool


def survey(terrain: Terrain, k: float) -> Outlook:
    far = terrain.far
    rates = _running(terrain, k, far).rate
    if _rises_for_ever(terrain, k, far[rates > 0]):
        return Outlook([], np.inf, np.inf, True)
    order = np.argsort(np.abs(terrain.near).max(axis=1), kind="stable")
    starts = terrain.near[order[:: 1 + len(order) // POLICY.scouts]]
    best_far = far[np.argsort(-rates, kind="stable")[: min((rates > 0).sum(), 4)]]
    states, held, lost = _climb(terrain, k, np.concatenate([starts, best_far, terrain.features]))
    if _rises_for_ever(terrain, k, states):
        return Outlook([], np.inf, np.inf, True)
    beyond = np.append(rates, _running(terrain, k, states[lost]).rate).max(initial=-np.inf)
    # On a face the best slope is infinite, and no guide to V.
    slopes = held.slope * (np.abs(held.slope).max(axis=1, keepdims=True, initial=0) < 12)
    peaks = [
        Peak(states[i] * terrain.unit, held.rate[i], slopes[i] / terrain.unit)
        for i in np.flatnonzero(~lost)
    ]
    farthest = rates[np.abs(far).max(axis=1) > POLICY.horizon / POLICY.near].max(initial=-np.inf)
    return Outlook(peaks, float(beyond), float(farthest), False)


def _running(terrain: Terrain, k: float, states: np.ndarray) -> Held:
    """A lower bound for paths that stay at far states or move on outward, as they may for ever."""
    if not len(states):
        return Held(np.zeros(0), np.zeros(0), states)
    site, timed, flat = terrain.look(states), terrain.reader.rule.timed, np.zeros_like(states)
    # The cost of keeping each count within its square root, which is high for a small count.
    toll = 5 * (1 / (1 + np.abs(states))) @ terrain.steps.T**2
    held = hold(site, terrain.steps, timed, k, flat, toll)
    outward = states / np.maximum(np.linalg.norm(states, axis=1, keepdims=True), 1)
    across = terrain.steps - (outward @ terrain.steps.T)[:, :, None] * outward[:, None]
    moving = hold(site, np.where(np.abs(across) > 1e-9, across, 0.0), timed, k, flat, toll)
    gains = (held.slope * outward).sum(axis=1) < 0
    rate = np.where(gains, moving.rate - moving.noise, held.rate - held.noise)
    return held._replace(rate=rate)


def _rises_for_ever(terrain: Terrain, k: float, states: np.ndarray) -> bool:
    """At the horizon, and by no less over the last three decades than over the three before."""
    states = states[np.abs(states).max(axis=1) >= POLICY.horizon]
    large = np.abs(states) > POLICY.listable
    inner, middle, outer = (
        _running(terrain, k, np.where(large, states / shrink, states))
        for shrink in (2.0**20, 2.0**10, 1.0)
    )
    with np.errstate(invalid="ignore"):
        last, before = outer.rate - middle.rate, middle.rate - inner.rate
        rising = (before > 4 * middle.noise) & (last >= 0.99 * before) & (outer.rate > 0)
    rising = rising & np.isfinite(inner.rate) | (outer.rate == np.inf)
    if not rising.any():
        return False

    # So far out n + 1 rounds to n, and a difference such as E(n + 1) − E(n) has lost its digits.
    shrink = np.maximum(np.abs(states).max(axis=1, keepdims=True) / _EXACT_COUNT, 1.0)
    nearer = np.where(large, np.rint(states / shrink), states)
    return bool(np.any(rising & (_running(terrain, k, nearer).rate > 0)))


def _climb(terrain: Terrain, k: float, x: np.ndarray) -> tuple[np.ndarray, Held, np.ndarray]:
    """The peaks above `x`, the highest first, and which were reached by way of far states."""
    random, timed = np.random.RandomState(0), terrain.reader.rule.timed
    site = terrain.look(x)
    held = hold(site, terrain.steps, timed, k, np.zeros_like(x), 0.0)
    trail, idle = np.repeat(x[:, None], _MEMORY, axis=1), np.zeros(len(x), int)
    lost = np.abs(x).max(axis=1) > POLICY.listable
    for _ in range(_MOST_ROUNDS):
        # Climbers that meet go on as one.
        extent = np.abs(site.states).max(axis=1)
        with np.errstate(over="ignore"):  # of peaks that are equal but for noise, the nearest first
            order = np.lexsort((extent, -held.rate.astype(np.float32)))
        cells = np.c_[np.round(8 * np.arcsinh(site.states[order] / 4)), lost[order]]
        kept = order[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
        site, held = site.at(kept), Held(*(column[kept] for column in held))
        trail, idle, lost, extent = trail[kept], idle[kept], lost[kept], extent[kept]
        active = np.flatnonzero((idle < _PATIENCE) & (extent < POLICY.horizon))
        if not len(active) or extent[0] >= POLICY.horizon:
            break
        tries = max(_TRIES, 256 // len(active))
        parents = np.repeat(active, tries)
        tried = terrain.look(_proposals(terrain, site.at(parents), trail[parents], random))
        found = hold(tried, terrain.steps, timed, k, held.slope[parents], 0.0)
        # On a plateau they drift to the origin, and so meet.
        closer = np.abs(tried.states).sum(axis=1) < 0.9 * np.abs(site.states[parents]).sum(axis=1)
        with np.errstate(invalid="ignore"):
            margin = found.noise + held.noise[parents]
            gain = np.nan_to_num(found.rate - held.rate[parents], nan=0.0)
        level = closer & (np.abs(gain) <= margin)
        merit = np.where(gain > margin, gain, 0.0).reshape(-1, tries)
        inward = np.where(level, np.abs(tried.states).sum(axis=1), np.inf).reshape(-1, tries)
        best = np.where(merit.any(axis=1), merit.argmax(axis=1), inward.argmin(axis=1))
        moved = merit.any(axis=1) | np.isfinite(inward).any(axis=1)
        winners, movers = (best + tries * np.arange(len(active)))[moved], active[moved]
        trail[movers] = np.concatenate([site.states[movers, None], trail[movers, :-1]], axis=1)
        for column, update in zip((*site, *held), (*tried, *found), strict=True):
            column[movers] = update[winners]
        idle[active] = np.where(moved, 0, idle[active] + 1)
        lost |= np.abs(site.states).max(axis=1) > POLICY.listable
    return site.states, held, lost


def _proposals(
    terrain: Terrain, site: Site, trail: np.ndarray, random: np.random.RandomState
) -> np.ndarray:
    """A leap of modest length; for half of them, after going on along the trail, as ridges need."""
    x, count = site.states, len(site.f)
    earlier = trail[np.arange(count), random.randint(_MEMORY, size=count)]
    onward = x + (x - earlier) * random.choice([0, 0, 1, 2], (count, 1))
    scale = np.abs(x) + 4
    modest = (onward * x >= 0) & (
        np.abs(onward - x) <= np.where(onward * x > x * x, 3, 0.6) * scale
    )
    ahead = terrain.look(np.where(modest.all(axis=1, keepdims=True), onward, x))
    # No wall lies between if every move that led here is still open there.
    needed = site.regular | terrain.look(earlier).regular
    open_ = (ahead.regular >= needed).all(axis=1) & (ahead.weights >= 0).all(axis=1)
    start = Site(*(np.concatenate(pair) for pair in zip(site, ahead, strict=True)))
    start = start.at(np.arange(count) + count * open_)
    landed = _modest_leap(terrain, start, random)
    # On a face, it may take two moves to reach states where the moves can balance.
    again = _modest_leap(terrain, terrain.look(landed), random)
    return np.where(random.uniform(size=(count, 1)) < 0.5, landed, again)


def _modest_leap(terrain: Terrain, start: Site, random: np.random.RandomState) -> np.ndarray:
    scale, count = np.abs(start.states) + 4, len(start.f)
    moves = (start.regular * random.uniform(size=start.regular.shape)).argmax(axis=1)
    with np.errstate(divide="ignore"):
        longest = np.minimum((0.4 * scale / np.abs(terrain.steps[moves])).min(axis=1), 1e30)
    lengths = np.round(longest ** (1 - random.uniform(size=count) ** 2))
    return terrain.leap(start, moves, lengths)
