"""Reading a rule on batches of states, and listing those that it reaches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import sparse
from scipy.sparse import csgraph

from ldstop_tf._backend.tracing import traced
from ldstop_tf.errors import FunctionError
from ldstop_tf.processes.rule import Rule
from ldstop_tf.sampling.region.policy import POLICY

_CHUNK = 2**20  # numbers in one reading
_THIN = 16  # new states in a layer, below which a call of the rule is mostly overhead


class UnlistableError(Exception):
    """The states cannot be told apart, or the rule fails on states that were only guessed."""


class Reading(NamedTuple):
    """The rule at some states, which are flat."""

    following: np.ndarray
    weights: np.ndarray
    f: np.ndarray
    g: np.ndarray


class Listing(NamedTuple):
    """Reachable states. `targets` is −1 where a move leads to a state that is not listed."""

    states: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    f: np.ndarray
    g: np.ndarray

    @property
    def leaving(self) -> np.ndarray:
        return (self.targets < 0) & (self.weights > 0)

    def only(self, kept: np.ndarray) -> "Listing":
        position = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        part = Listing(*(column[kept] for column in self))
        return part._replace(targets=position[part.targets])

    def graph(self) -> sparse.csr_array:
        sources, moves = np.nonzero(self.targets >= 0)
        entries = np.ones(len(sources), bool), (sources, self.targets[sources, moves])
        return sparse.csr_array(entries, (len(self.f),) * 2)

    def classes(self) -> np.ndarray:
        """A label for each state, shared by those that reach one another."""
        return csgraph.connected_components(self.graph(), connection="strong")[1]


def most_listed(rule: Rule) -> int:
    """How many of its states there is room for."""
    by_moves, by_numbers = POLICY.most_moves, POLICY.most_numbers // rule.x0.size
    return min(POLICY.most_states, min(by_moves, by_numbers) // rule.count)


class Reader:
    """A rule as NumPy functions of flat states."""

    def __init__(self, rule: Rule) -> None:
        self.rule, self.size = rule, rule.x0.size
        self.x0 = rule.x0.astype(float).reshape(1, -1)
        self.chunk = max(_CHUNK // (rule.count * self.size), 1)
        self.capacity = most_listed(rule)
        try:
            spec = tf.TensorSpec([None, *rule.shape], tf.float64)
            self._call = traced(self._tensors).get_concrete_function(spec)
        except Exception:  # the user's function needs to know the size of its batch
            self._call = self._tensors
        random = np.random.RandomState(0)
        self._mixers = random.randint(2**63, size=self.size, dtype=np.uint64) * np.uint64(2) + 1
        steps = np.abs(self.read(self.x0).following[0] - self.x0)
        steps = np.where(steps > 1e-12 * np.abs(self.x0), steps, np.inf).min(axis=0)
        self._stretch = np.e / np.where(steps < np.inf, steps, min(steps.min(), 1.0))

    def _tensors(self, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
        weights = self.rule.weights(x)
        return self.rule.neighbours(x), weights, self.rule.f(x), self.rule.g(x, weights)

    def read(self, states: np.ndarray) -> Reading:
        parts = self._call(tf.constant(states.reshape(-1, *self.rule.shape)))
        following, weights, f, g = (part.numpy() for part in parts)
        if not self.rule.timed:
            with np.errstate(all="ignore"):
                weights = weights / np.abs(weights).sum(axis=1, keepdims=True)
        return Reading(following.reshape(*weights.shape, self.size), weights, f, g)

    def guess(self, states: np.ndarray) -> Reading:
        """As `read`, at states that may be out of the rule's reach and its tables' range."""
        try:
            return self.read(states)
        except tf.errors.OpError as error:
            raise UnlistableError from error

    def keys(self, states: np.ndarray) -> np.ndarray:
        """Hashes that ignore rounding: 36 bits of each entry, and no less than 1e-8 of a step."""
        bits = (states * self._stretch + 500 * np.pi).view(np.uint64)
        bits >>= np.uint64(16)
        return bits @ self._mixers

    def require_valid(self, listing: Listing) -> None:
        states = listing.states.reshape(-1, *self.rule.shape)
        for first in range(0, len(states), 8 * self.chunk):
            self.rule.require_valid(states[first : first + 8 * self.chunk])
        finite = np.isfinite(listing.f + (listing.weights + listing.g).sum(axis=1))
        if not finite.all():
            raise FunctionError(
                f"A weight, `f` or `g` is NaN or infinite at the state {states[finite.argmin()]}. "
                "Give every state and every possible move a finite value."
            )


def positions(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is among `keys`, or −1."""
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def spread(
    reader: Reader,
    starts: np.ndarray,
    most: int,
    admits: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[Listing, bool]:
    """The states reached from `starts` through admitted ones, and whether that is all of them."""
    seen, first = np.unique(reader.keys(starts), return_index=True)
    waiting, done, stride = [starts[np.sort(first)]], [], 4
    while waiting and len(seen) <= most:
        # The newest states have the most unseen neighbours, so a huge space shows itself early.
        x = (
            waiting.pop()
            if admits is None
            else np.concatenate([waiting.pop(0) for _ in waiting[:]])
        )
        if len(x) > reader.chunk:
            waiting.append(x[reader.chunk :])
            x = x[: reader.chunk]
        reading = reader.read(x)
        sources, moves = np.nonzero(reading.weights > 0)
        found, targets = reading.following[sources, moves], np.zeros(reading.g.shape, np.uint64)
        keys = targets[sources, moves] = reader.keys(found)
        own = reader.keys(x)
        still = keys == own[sources]
        if not np.allclose(found[still], x[sources[still]], rtol=1e-12, atol=0):
            raise UnlistableError
        done.append((x, own, targets, *reading[1:]))
        new = _unseen(seen, keys, found, admits)
        found, keys, thin = found[new], keys[new], 0 < len(new) <= _THIN and not waiting
        stride = min(2 * stride, reader.chunk // _THIN, most) if thin else 4
        if stride > 8:
            found = _rays(reader, found, found - x[sources[new]], moves[new], stride)
            keys = reader.keys(found)
            new = _unseen(seen, keys, found, admits)
            found, keys = found[new], keys[new]
        if not np.isfinite(found).all():
            raise UnlistableError
        seen = np.insert(seen, np.searchsorted(seen, keys), keys)
        waiting += [found] * bool(len(found))
    states, own, targets, weights, f, g = map(np.concatenate, zip(*done, strict=True))
    return Listing(states, positions(own, targets), weights, f, g), not waiting


def _unseen(
    seen: np.ndarray,
    keys: np.ndarray,
    states: np.ndarray,
    admits: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    """The indices of the new states, in the order of their keys."""
    distinct, first = np.unique(keys, return_index=True)
    new = first[seen[np.minimum(np.searchsorted(seen, distinct), len(seen) - 1)] != distinct]
    return new if admits is None else new[admits(states[new])]


def _rays(
    reader: Reader, starts: np.ndarray, steps: np.ndarray, moves: np.ndarray, length: int
) -> np.ndarray:
    """Guess that each move repeats its step, and keep the guesses up to the first wrong one."""
    guesses = starts[:, None] + np.arange(length)[:, None] * steps[:, None]
    try:
        reading = reader.guess(guesses.reshape(-1, reader.size))
    except UnlistableError:
        return starts
    taken = np.arange(len(reading.f)), np.repeat(moves, length)
    landed = reading.following[taken].reshape(guesses.shape)[:, :-1]
    right = reader.keys(landed) == reader.keys(guesses[:, 1:])
    right &= reading.weights[taken].reshape(-1, length)[:, :-1] > 0
    return np.concatenate([starts, landed[np.logical_and.accumulate(right, axis=1)]])
