"""A rule and its observable as tables on a few sites each.

The traced functions show which sites each table must cover. Probes then check the tables.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf.core.lattices import Geometry
from ldstop_tf.core.space import Changes
from ldstop_tf.processes.locality import Locality, covered
from ldstop_tf.processes.rule import Rule

_CHUNK = 2**22  # numbers in one reading
_PROBES = 192
MOST_PATTERNS = 2**13  # of the sites that one move or one term of f reads
_MOST_MARGIN = 4
# Beyond a line: how far a term may reach along one axis, in all, and along how many axes at once.
_STENCILS = ((0, 0, 0), (1, 1, 1), (1, 3, 3), (2, 2, 1), (2, 2, 2), (3, 3, 1))


class UnsuitableError(Exception):
    """The process lacks the structure that a method needs. The message says why."""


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
    """The moves that can happen, and the parts of f.

    Args:
        prove: Whether to prove the range of the rates and g. Walkers need no proof, since they
            check the tables at the states that they visit.

    Attributes:
        is_proved: Whether the tables hold at every state. A function may be too large to analyse.
        long_range: The terms of f that read too many sites for a table, if it has any.
    """

    def __init__(self, rule: Rule, changes: Changes, prove: bool = True) -> None:
        self.rule, self.changes, self.values = rule, changes, changes.values
        self.size, self._start = rule.x0.size, rule.x0.astype(int).ravel()
        self._is_line = sum(length > 1 for length in rule.shape) < 2
        probes = self.probes = self._probes()
        self._locality = Locality(rule, of_moves=prove)
        self.is_proved = self._locality.is_known
        self._f_windows = list(self._windows_for_f())
        self.long_range, self._short_range = self._locality.split_f(self._f_windows)
        if self.long_range is not None and not self._is_line:
            raise UnsuitableError("f has terms that read sites far apart")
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
        groups[0].append(self._long_range_at(states))
        return np.array([np.sum(group, axis=0) for group in groups])

    def _long_range_at(self, states: np.ndarray) -> np.ndarray:
        return np.zeros(len(states)) if self.long_range is None else self.long_range(states)[:, 0]

    def _short_range_at(self, states: np.ndarray) -> np.ndarray:
        return self._read(self.rule.f, states) - self._long_range_at(states)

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
            return np.concatenate([function(tf.constant(x.astype(float))) for x in batches])
        except tf.errors.OpError as error:
            raise UnsuitableError("the rule cannot be read at every state") from error

    def _rates_and_g(self, x: tf.Tensor) -> tf.Tensor:
        weights = self.rule.weights(x)
        return tf.stack([weights, self.rule.g(x, weights)], axis=1)

    def _filled(self, *windows: tuple[int, ...], start: np.ndarray | None = None) -> np.ndarray:
        """x0, or `start`, with every pattern on each of some windows of one width."""
        patterns = np.indices([self.values] * len(windows[0])).reshape(len(windows[0]), -1).T
        states = np.tile(np.int8(self._start if start is None else start), (len(patterns), 1))
        states[:, np.array(windows)] = patterns[:, None]
        return states

    def _surroundings(self) -> Iterator[np.ndarray]:
        """`[sites, offsets]`: the sites around each, wider every time."""
        shape = (self.size,) if self._is_line else self.rule.shape
        lines = [(margin, margin, 1) for margin in range(_MOST_MARGIN + 1)]
        for along, in_all, axes in lines if self._is_line else _STENCILS:
            box = np.array(list(itertools.product(range(-along, along + 1), repeat=len(shape))))
            kept = (np.abs(box).sum(axis=1) <= in_all) & (np.count_nonzero(box, axis=1) <= axes)
            yield Geometry(self.values, (True,) * len(shape)).shifted(shape, box[kept])

    def _tabulated_moves(self) -> Iterator[list[Term]]:
        changed = [dict(zip(*pair, strict=True)) for pair in zip(*self.changes[:2], strict=True)]
        for around in self._surroundings():
            by_window: dict[tuple[int, ...], list[int]] = {}
            for move, known in enumerate(self.rule.process.windows):
                near = np.unique(around[known[known >= 0]])
                by_window.setdefault(tuple(near.tolist()), []).append(move)
            if self.values ** max(map(len, by_window)) > MOST_PATTERNS:
                return
            if not self._locality.moves_read_only(by_window):
                continue
            terms = {}
            for group in _apart(by_window):
                found = self._read(self._rates_and_g, self._filled(*group))
                for sites, move in ((own, move) for own in group for move in by_window[own]):
                    tables = found[:, :, move].T.reshape(2, *[self.values] * len(sites))
                    shifts = tuple(int(changed[move].get(site, 0)) for site in sites)
                    terms[move] = _trimmed(Term(sites, shifts, *tables))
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

    def _windows_for_f(self) -> Iterator[list[tuple[int, ...]]]:
        """A window that begins at each site, wider every time."""
        yield []
        if self._is_line:
            for length in range(1, min(2 * _MOST_MARGIN, self.size) + 1):
                if self.values**length > MOST_PATTERNS:
                    return
                # Runs that wrap would count some clusters twice on a short ring.
                end = np.inf if 2 * length <= self.size + 1 else self.size
                runs = (np.arange(i, min(i + length, end), dtype=int) for i in range(self.size))
                yield [tuple((run % self.size).tolist()) for run in runs]
            return
        for around in self._surroundings():
            windows = [tuple(np.unique(row[row >= i]).tolist()) for i, row in enumerate(around)]
            if self.values ** max(map(len, windows)) <= MOST_PATTERNS:
                yield windows

    def _tabulated_f(self) -> Iterator[list[Term]]:
        """Each window holds what its first site adds to a base state, given its other sites."""
        base = self._start if self._is_line else np.zeros(self.size, np.int8)
        constant = Term((), (), np.array(self._short_range_at(base[None])[0]), np.zeros(()))
        for windows in self._f_windows:
            if not covered(self._short_range, windows).all():
                continue
            terms = [constant]
            rows = max(1, _CHUNK // self.values ** max(map(len, windows), default=0) // self.size)
            for first in range(0, len(windows), rows):
                filled = [self._filled(own, start=base) for own in windows[first : first + rows]]
                found = self._short_range_at(np.concatenate(filled))
                tables = np.split(found, np.cumsum([len(each) for each in filled])[:-1])
                for sites, table in zip(windows[first:], tables, strict=False):
                    rounding = 16 * np.finfo(float).eps * np.abs(table).max()
                    table = table.reshape([self.values] * len(sites))
                    term = Term(sites, (0,) * len(sites), table - table[base[sites[0]]], 0 * table)
                    terms.append(_trimmed(term, rounding))
            yield terms

    def _parts_agree(self, terms: list[Term], states: np.ndarray) -> bool:
        f = self._read(self.rule.f, states)
        own = np.sum([term.at(term.weight, states) for term in terms], axis=0)
        own = own + self._long_range_at(states)
        return bool(np.abs(own - f).max() <= 1e-14 * self.size * np.abs(f).max() < np.inf)


def _apart(windows: Iterable[tuple[int, ...]]) -> list[list[tuple[int, ...]]]:
    """Groups of windows of one width that share no site, and so can be read together."""
    groups: list[tuple[set[int], list[tuple[int, ...]]]] = []
    for sites in windows:
        for taken, group in groups:
            if len(group[0]) == len(sites) and taken.isdisjoint(sites):
                taken.update(sites)
                group.append(sites)
                break
        else:
            groups.append((set(sites), [sites]))
    return [group for _, group in groups]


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
