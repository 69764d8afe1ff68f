"""A rule and its observable as tables on a few sites each, found by probing and then verified."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf.core.space import Changes
from ldstop_tf.processes.rule import Rule
from ldstop_tf.sampling.matrix_product.policy import POLICY, UnsuitableError

_CHUNK = 2**22  # numbers in one reading
_PROBES = 192


class Term(NamedTuple):
    """A move, or with no shifts a part of f. Tables have an axis for each site, and may be 0."""

    sites: tuple[int, ...]
    shifts: tuple[int, ...]
    weight: np.ndarray  # the rate, or the part of f
    gain: np.ndarray  # g

    def at(self, table: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.broadcast_to(table[tuple(states[:, self.sites].T)], len(states))

    def arrived(self, table: np.ndarray) -> np.ndarray:
        """The table by the state after the move."""
        return np.roll(table, self.shifts, range(table.ndim))


class Tables:
    """The moves that can happen, and the parts of f. They are not trusted until verified."""

    def __init__(self, rule: Rule, changes: Changes) -> None:
        self.rule, self.changes, self.values = rule, changes, changes.values
        self.size, self._start = rule.x0.size, rule.x0.astype(int).ravel()
        probes = self.probes = self._probes()
        self._all_moves = self._first(
            self._tabulated_moves(), self._moves_agree, probes, "rates or g"
        )
        self.moves = [term for term in self._all_moves if term.weight.any()]
        self.parts = self._first(self._tabulated_f(), self._parts_agree, probes, "f")

    def agree(self, states: np.ndarray) -> bool:
        """Whether the tables give the rule's own values at these flat states."""
        return self._moves_agree(self._all_moves, states) and self._parts_agree(self.parts, states)

    def totals(self, states: np.ndarray) -> np.ndarray:
        """`[3, states]`: f, the escape rate, and the sum of rate × g."""
        groups = (
            [term.at(term.weight, states) for term in self.parts],
            [term.at(term.weight, states) for term in self.moves],
            [term.at(term.weight * term.gain, states) for term in self.moves],
        )
        return np.array([np.sum(group, axis=0) for group in groups])

    @staticmethod
    def _first(
        candidates: Iterator[list[Term]],
        agree: Callable[[list[Term], np.ndarray], bool],
        probes: np.ndarray,
        name: str,
    ) -> list[Term]:
        for terms in candidates:
            if agree(terms, probes):
                return terms
        raise UnsuitableError(f"{name} cannot be written with tables on a few neighbouring sites")

    def _probes(self) -> np.ndarray:
        """Of every density, in domains of every length, so that rare patterns occur too."""
        random, values = np.random.RandomState(0), self.values
        states = [self._start, *(np.full(self.size, value) for value in range(values))]
        for place in range(_PROBES):
            shares = random.dirichlet(np.full(values, 0.5 if place % 2 else 3.0))
            domains = np.cumsum(random.uniform(size=self.size) < 0.5 ** (place // 2 % 4))
            states.append(random.choice(values, self.size + 1, p=shares)[domains])
        return np.array(states)

    def _read(self, function: Callable[[tf.Tensor], tf.Tensor], states: np.ndarray) -> np.ndarray:
        rule = self.rule
        rows = max(1, _CHUNK // (rule.count * (self.size if rule.g_on_pairs else 1) + self.size))
        batches = np.split(states.reshape(-1, *rule.shape), range(rows, len(states), rows))
        try:
            return np.concatenate([function(tf.constant(x, tf.float64)) for x in batches])
        except tf.errors.OpError as error:
            raise UnsuitableError("the rule cannot be read at every state") from error

    def _rates_and_g(self, x: tf.Tensor) -> tf.Tensor:
        weights = self.rule.weights(x)
        return tf.stack([weights, self.rule.g(x, weights)], axis=1)

    def _filled(self, sites: tuple[int, ...]) -> np.ndarray:
        """x0, with every pattern on `sites`."""
        states = np.tile(self._start, (self.values ** len(sites), 1))
        states[:, sites] = list(itertools.product(range(self.values), repeat=len(sites)))
        return states

    def _tabulated_moves(self) -> Iterator[list[Term]]:
        shifts = self.changes.everywhere(self.size)
        for margin in range(POLICY.most_margin + 1):
            by_window: dict[tuple[int, ...], list[int]] = {}
            for move, known in enumerate(self.rule.process.windows):
                near = np.add.outer(known[known >= 0], np.arange(-margin, margin + 1)) % self.size
                by_window.setdefault(tuple(np.unique(near).tolist()), []).append(move)
            if self.values ** max(map(len, by_window)) > POLICY.most_patterns:
                return
            terms = {}
            for sites, moves in by_window.items():
                found = self._read(self._rates_and_g, self._filled(sites))
                for move in moves:
                    tables = found[:, :, move].T.reshape(2, *[self.values] * len(sites))
                    terms[move] = _trimmed(
                        Term(sites, tuple(shifts[move, sites].tolist()), *tables)
                    )
            yield [terms[move] for move in sorted(terms)]

    def _moves_agree(self, terms: list[Term], states: np.ndarray) -> bool:
        rates, g = self._read(self._rates_and_g, states).transpose(1, 2, 0)
        own_rates = np.array([term.at(term.weight, states) for term in terms])
        own_g = np.array([term.at(term.gain, states) for term in terms])
        # A g that is a difference of sums over the lattice has their rounding.
        slack = 1e-14 * self.size * np.abs(g).max()
        return bool(
            all(term.weight.min() >= 0 and np.isfinite(term.gain).all() for term in terms)
            and np.all(np.abs(own_rates - rates) <= 1e-13 * self.size * rates)
            and np.all(np.abs(own_g - g) <= slack)
        )

    def _tabulated_f(self) -> Iterator[list[Term]]:
        """Each run holds what its first site adds, by differing from x0, given the others."""
        base = self._read(self.rule.f, self._start[None])[0]
        constant = Term((), (), np.array(base), np.zeros(()))
        yield [constant]
        for length in range(1, min(2 * POLICY.most_margin, self.size) + 1):
            if self.values**length > POLICY.most_patterns:
                return
            # Runs that wrap would count some clusters twice on a short ring.
            wraps = 2 * length <= self.size + 1
            terms = [constant]
            for first in range(self.size):
                last = first + length if wraps else min(first + length, self.size)
                sites = tuple((np.arange(first, last) % self.size).tolist())
                table = self._read(self.rule.f, self._filled(sites))
                rounding = 16 * np.finfo(float).eps * np.abs(table).max()
                table = table.reshape([self.values] * len(sites))
                table = table - table[self._start[first]]
                terms.append(_trimmed(Term(sites, (0,) * len(sites), table, 0 * table), rounding))
            yield terms

    def _parts_agree(self, terms: list[Term], states: np.ndarray) -> bool:
        f = self._read(self.rule.f, states)
        own = np.sum([term.at(term.weight, states) for term in terms], axis=0)
        return bool(np.abs(own - f).max() <= 1e-14 * self.size * np.abs(f).max() < np.inf)


def _trimmed(term: Term, rounding: float = 0.0) -> Term:
    """Without the sites that it neither reads nor changes."""
    weight, gain, kept = term.weight, term.gain, list[int]()
    for axis in reversed(range(len(term.sites))):
        same_weight = np.all(np.ptp(weight, axis) <= rounding + 1e-14 * np.abs(weight).min(axis))
        same_gain = np.ptp(gain, axis).max() <= 1e-13 * np.abs(gain).max()
        if term.shifts[axis] or not (same_weight and same_gain):
            kept.insert(0, axis)
        else:
            weight, gain = weight.take(0, axis), gain.take(0, axis)
    sites, shifts = (tuple(part[axis] for axis in kept) for part in term[:2])
    return Term(sites, shifts, np.asarray(weight), np.asarray(gain))
