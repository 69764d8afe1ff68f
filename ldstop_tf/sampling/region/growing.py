"""Ever longer lists of the states nearest to a start, for killed rules and for finite times."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf._numerics.ledger import Ledger
from ldstop_tf.controls import regions
from ldstop_tf.core.solving import Allowance, Outcome, Solution
from ldstop_tf.sampling import absorbed
from ldstop_tf.sampling.region.listing import Reader, UnlistableError, positions, spread
from ldstop_tf.sampling.region.policy import POLICY

_FIRST, _GROWTH = 128, 4


class Nearest(NamedTuple):
    """Moves to states that are not listed are left out of the ledger, and summed in `rim`."""

    states: np.ndarray
    ledger: Ledger
    rim: np.ndarray

    @property
    def leaking(self) -> Ledger:
        """Paths end at the rim, which gives lower bounds."""
        return self.ledger._replace(loss=self.ledger.loss + self.rim)


class Lists:
    """Iterating gives each list in turn, the last one whole if that fits into `most` states."""

    def __init__(self, reader: Reader, starts: np.ndarray, most: int) -> None:
        self.reader, self.most = reader, min(most, reader.capacity)
        self.starts = starts.reshape(len(starts), -1).astype(float)
        # A lattice has no core of states that matter: it is listed whole or not at all.
        self._grows = reader.rule.changes is None and reader.size <= POLICY.most_species
        self._made: dict[int, Nearest | None] = {}

    def __iter__(self) -> Iterator[Nearest]:
        size = min(_FIRST * len(self.starts), self.most) if self._grows else self.most
        while size <= self.most:
            if size not in self._made:
                self._made[size] = self._list(size)
            if (found := self._made[size]) is None:
                return
            yield found
            size = _GROWTH * len(found.states) if found.rim.any() else self.most + 1

    def _list(self, size: int) -> Nearest | None:
        reader, rule = self.reader, self.reader.rule
        try:
            admits = (lambda states: np.ones(len(states), bool)) if self._grows else None
            listing, complete = spread(reader, self.starts, size, admits)
        except (UnlistableError, tf.errors.OpError):
            return None
        if not (complete or self._grows):
            return None
        parts = np.array_split(listing.states, 1 + len(listing.f) // reader.chunk)
        batches = [part.reshape(-1, *rule.shape) for part in parts]
        loss = np.concatenate([rule.loss(tf.constant(batch)).numpy() for batch in batches])
        listing = listing._replace(weights=np.nan_to_num(listing.weights))
        reader.require_valid(listing)
        weights, gains, f = listing.weights, listing.g, listing.f
        if not rule.timed:
            weights, gains, f = weights * (1 - loss[:, None]), gains + f[listing.targets], 0 * f
        rim = np.sum(weights * listing.leaving, axis=1)
        moves = listing.targets, weights * ~listing.leaving, gains
        return Nearest(listing.states, Ledger.of_rows(*moves, f, loss, rule.timed), rim)

    def start_in(self, nearest: Nearest) -> np.ndarray:
        places = positions(self.reader.keys(nearest.states), self.reader.keys(self.starts))
        return np.bincount(places, minlength=len(nearest.states)) / len(places)


class KilledRuleSolver:
    """λ rises as the list grows. It has settled when a long list adds nothing to a shorter one."""

    def __init__(self, reader: Reader, diverges: Callable[[float], bool]) -> None:
        self.lists, self.diverges = Lists(reader, reader.x0, POLICY.most_states), diverges
        self.shape = reader.rule.shape

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        if self.diverges(k):
            yield Solution(Outcome.INFINITE, "paths held ever further out gain without bound")
            return
        before, rises = np.full(3, np.nan), 0
        for nearest in self.lists:
            ledger, size = nearest.leaking, len(nearest.states)
            pair = absorbed.dominant(ledger, k, np.zeros(size))
            if not pair.is_sound:
                break
            change = np.abs(pair.values - before) if nearest.rim.any() else np.zeros(3)
            wanted = max(allowance(pair.values[0]), 100 * pair.errors[0])
            is_done = change[0] <= wanted and (size >= POLICY.long or not nearest.rim.any())
            before, rises = pair.values, rises + (change[0] > wanted and size > POLICY.few_states)
            if rises > 1:
                break
            method = f"{'the nearest' if nearest.rim.any() else 'all'} {size:,} states listed"
            pair = pair._replace(errors=pair.errors + np.nan_to_num(change, nan=np.inf))
            found = absorbed.solution(
                Outcome.SETTLED if is_done else Outcome.REFINING, method, k, pair
            )
            law, potential = (
                np.exp(pair.log_law),
                pair.potential - pair.potential[pair.log_law.argmax()],
            )
            yield found._replace(
                weights=regions.Index(nearest.states).weights(potential, nearest.rim > 0),
                states=nearest.states[found.states].reshape(-1, *self.shape),
                mean_state=(law @ nearest.states / law.sum()).reshape(self.shape),
            )
            if is_done:
                return
        yield Solution(Outcome.UNRESOLVED, "no list holds the process that survives")
