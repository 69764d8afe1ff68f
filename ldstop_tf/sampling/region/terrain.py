"""The far reaches of a space of counts, explored in leaps that repeat one move many times."""

import functools

import numpy as np

from ldstop_tf.errors import ReducibleError
from ldstop_tf.sampling.region.features import feature_states
from ldstop_tf.sampling.region.holding import Site
from ldstop_tf.sampling.region.listing import Reader, UnlistableError
from ldstop_tf.sampling.region.policy import POLICY

_LEAPS = 32


class Terrain:
    """States here are in units of each coordinate's smallest step.

    Attributes:
        steps: `[moves, size]`: the usual step of each move.
        home: A state of the class that the process ends up in.
        near: States scattered over that class; `far` are some out towards the horizon.
    """

    def __init__(self, reader: Reader, known: np.ndarray) -> None:
        self.reader = reader
        self._learn_steps(known)
        seen = self._scatter(reader.x0[0] / self.unit, POLICY.near) * self.unit
        known = np.concatenate([known[:: 1 + len(known) // len(seen)], seen])
        self._learn_steps(known)
        self._require_thick_walls(self.look(known / self.unit))
        self.home, self.near = self._settle(reader.x0[0] / self.unit)
        self.wide = np.ptp(self.near, axis=0) > POLICY.wide
        far = self._scatter(self.home, 4 * POLICY.horizon, POLICY.listable)
        self.far = far[np.abs(far).max(axis=1) > POLICY.listable]

    @functools.cached_property
    def features(self) -> np.ndarray:
        """States at which f, g or a rate changes abruptly, and where the rule is valid."""
        states = feature_states(self.reader.rule, self.unit, self.steps, self.home, self.near)
        if not len(states):
            return states
        site = self.look(states)
        return states[(site.weights >= 0).all(axis=1) & site.regular.any(axis=1)]

    @property
    def species(self) -> int:
        """The number of independent directions in which counts range widely."""
        offsets = (self.near - self.home)[:, self.wide]
        sizes = np.linalg.svd(offsets, compute_uv=False) if offsets.size else np.zeros(0)
        return int((sizes > POLICY.wide * np.sqrt(len(offsets)) / 8).sum())

    @property
    def leaps_everywhere(self) -> bool:
        """Whether each wide count has a move that takes its usual step at many places."""
        usual = self.look(self.near).regular.mean(axis=0) > 0.25
        return bool(self.steps[usual][:, self.wide].any(axis=0).all())

    def _learn_steps(self, states: np.ndarray) -> None:
        reading = self.reader.read(states)
        steps = np.zeros(reading.following.shape[1:])
        for move, possible in enumerate(reading.weights.T > 0):
            if possible.any():
                taken = reading.following[possible, move] - states[possible]
                usual = np.isclose(taken, np.quantile(taken, 0.5, 0, method="lower"), 1e-6, 0)
                # Rounding spoils the step least at the smallest state.
                least = np.where(usual, np.abs(states[possible]), np.inf).argmin(axis=0)
                # A move such as a reset has no usual step.
                steps[move] = taken[least, np.arange(taken.shape[1])] * (usual.mean(axis=0) > 0.25)
        unit = np.where(steps != 0, np.abs(steps), np.inf).min(axis=0)
        self.unit = np.where(unit < np.inf, unit, 1.0)
        self.steps = _snapped(steps / self.unit)

    def look(self, states: np.ndarray) -> Site:
        reading = self.reader.guess(states * self.unit)
        taken = reading.following / self.unit - states[:, None]
        slack = 1e-6 + 1e-15 * np.abs(states[:, None])
        possible = reading.weights > 0
        regular = possible & (np.abs(taken - self.steps) <= slack).all(axis=2)
        still = possible & ~regular & ~taken.any(axis=2)
        return Site(states, reading.weights, regular, still, reading.f, reading.g)

    def _require_thick_walls(self, site: Site) -> None:
        """A leap would pass a wall that stops a move at one state and lets it go on beyond."""
        for move in np.flatnonzero(site.regular.any(axis=0) & self.steps.any(axis=1)):
            length = np.arange(8 * self.reader.chunk // len(self.steps))[:, None]
            start = site.states[site.regular[:, move].argmax()]
            ray = start + length * self.steps[move]
            goes = self.look(ray[(ray * start >= 0).all(axis=1)]).regular[:, move]
            if goes[goes.argmin() :].any() and not goes.all():
                raise UnlistableError

    def leap(self, site: Site, moves: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Where the moves lead if they are still regular on their last repeat. None passes 0."""
        x, steps, rows = site.states, self.steps[moves], np.arange(len(moves))
        with np.errstate(all="ignore"):
            room = np.where(x * steps < 0, np.floor(1e-6 - x / steps), np.inf).min(axis=1)
        last = _snapped(x + (np.maximum(np.minimum(lengths, room), 1) - 1)[:, None] * steps)
        allowed = site.regular[rows, moves] & self.look(last).regular[rows, moves]
        return np.where(allowed[:, None], _snapped(last + steps), x)

    def _scatter(self, home: np.ndarray, most: float, least: float = 2.0) -> np.ndarray:
        """Each scout has a reach and favourite moves, so that some end on every face."""
        random, count = np.random.RandomState(0), POLICY.scouts
        reach = np.geomspace(least, max(most, 4 * np.abs(home).max()), count)
        # Half begin by heading for the origin, so that a far start hides no small scale.
        homing = np.arange(count) % 2 == 1
        favour = 2 * random.standard_normal((count, len(self.steps)))
        x, rows, visited = np.tile(home, (count, 1)), np.arange(count), []
        for leap in range(_LEAPS):
            site, inward = self.look(x), homing & (leap < _LEAPS // 2)
            wish = favour + random.gumbel(size=favour.shape)
            wish -= 20 * inward[:, None] * np.sign(np.sign(x) @ self.steps.T)
            moves = np.where(site.weights > 0, wish, -np.inf).argmax(axis=1)
            shrinks = inward & ((np.sign(x) * self.steps[moves]).sum(axis=1) < 0)
            lengths = np.where(shrinks, np.abs(x).max(axis=1), reach)
            lengths = np.ceil(lengths ** np.minimum(random.uniform(0.3, 1.5, count), 1))
            landed = self.leap(site, moves, lengths)
            single = (landed == x).all(axis=1) & (np.abs(x).max(axis=1) < POLICY.listable)
            stepped = self.reader.guess(x * self.unit).following[rows, moves] / self.unit
            x = np.where(single[:, None] & np.isfinite(stepped), stepped, landed)
            visited.append(x)
        return np.unique(np.concatenate(visited), axis=0)

    def _settle(self, home: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move to where a count is used up for good, as when a species dies out."""
        states, traps = self._scatter(home, POLICY.near), []
        for column in np.flatnonzero(np.ptp(states, axis=0)):
            for end in (states[:, column].min(), states[:, column].max()):
                face = states[states[:, column] == end]
                if (self.look(face).weights > 0)[:, self.steps[:, column] != 0].any():
                    continue
                start = face[np.abs(face).sum(axis=1).argmax()]
                if not np.ptp(self._scatter(start, POLICY.near)[:, column]):
                    traps.append(self._settle(start))
        for other, found in traps[1:]:
            fixed = (np.ptp(found, axis=0) == 0) | (np.ptp(traps[0][1], axis=0) == 0)
            if np.ptp(np.concatenate([found, traps[0][1]])[:, fixed], axis=0).any():
                raise several_classes(traps[0][0] * self.unit, other * self.unit)
        return traps[0] if traps else (home, states)


def several_classes(one: np.ndarray, other: np.ndarray) -> ReducibleError:
    return ReducibleError(
        f"From x0 the rule can reach both {one} and {other}, and neither leads to the other, so "
        "the long-time answer depends on chance. Start from one of them, or add moves that join "
        "them."
    )


def _snapped(x: np.ndarray) -> np.ndarray:
    """Without the rounding that steps such as 0.1 gather."""
    whole = np.round(x)
    return np.where(np.abs(x - whole) < 1e-7, whole, x)
