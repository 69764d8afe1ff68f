"""A one-dimensional lattice process as operators on a chain of positions."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ldstop_tf.controls.matrix_product import RUN
from ldstop_tf.processes.rule import Rule
from ldstop_tf.processes.tables import MOST_PATTERNS, Tables, Term, UnsuitableError
from ldstop_tf.sampling.matrix_product import long_range, operators
from ldstop_tf.sampling.matrix_product.gauge import Gauge
from ldstop_tf.sampling.matrix_product.operators import Operator, String
from ldstop_tf.sampling.matrix_product.sector import find_sector
from ldstop_tf.sampling.matrix_product.states import richest, stillest

_MOST_SPAN = 24  # positions
_MOST_SINGLE_TERMS = 4  # long-ranged terms that get a start of their own


class Tilted(NamedTuple):
    """The generator at one k and its derivative, after the change of basis by e^U, in `units`."""

    generator: Operator
    slope: Operator
    units: np.ndarray  # of λ and of a
    gauge: np.ndarray
    symmetric: bool


def read_chain(rule: Rule) -> "Chain":
    """Raises `UnsuitableError` unless the rule is a chain of sites with short-ranged rates."""
    if rule.changes is None or sum(length > 1 for length in rule.shape) != 1:
        raise UnsuitableError("it is no LatticeProcess or SpinFlips in one dimension")
    tables = Tables(rule, rule.changes)
    if not tables.is_proved:
        raise UnsuitableError("its functions are too large for their range to be proved")
    return Chain(tables)


class Chain:
    """A ring is folded (first site, last, second, …), which keeps its terms short.

    Attributes:
        order: The site at each position.
    """

    def __init__(self, tables: Tables) -> None:
        self.tables, self.size, self.values = tables, tables.size, tables.values
        straight = np.arange(self.size)
        folded = np.stack([straight, straight[::-1]], axis=1).ravel()[: self.size]
        self._ring = self._span(folded) < self._span(straight)
        self.order = folded if self._ring else straight
        if self._span(self.order) > _MOST_SPAN:
            raise UnsuitableError("a move joins sites that are far apart")
        self._position = np.argsort(self.order)
        moves = [(self._placed(term), term.shifts, term.weight > 0) for term in tables.moves]
        start = tables.rule.x0.astype(int).ravel()[self.order]
        self.sector = find_sector(moves, start, self.values, self._shown)
        self._automata = long_range.automata_of(tables, self.order)
        self._long_range = self._operator_of(self._automata) if self._automata else None

    def _operator_of(self, automata: list[long_range.Weighted]) -> Operator:
        return long_range.operator_of(automata, self.order, self.values)

    def favoured(self, k: float) -> list[np.ndarray]:
        """States by position at which the long-ranged terms of k f are largest.

        Sweeps change a site or two at a time, so they feel no pull towards such states from afar.
        Where a state and its inverse tie, as for a threshold on |Σ s|, each is a phase.
        """
        if self._long_range is None:
            return []
        parts = [self._long_range]
        if 1 < len(self._automata) <= _MOST_SINGLE_TERMS:
            parts += [self._operator_of([term]) for term in self._automata]
        factor = np.sign(k) / (long_range.size_of(self._automata) or 1.0)
        best = [stillest(self.sector, operators.weighted_sum([(factor, part)])) for part in parts]

        images = np.array([best[0], self.values - 1 - best[0]])
        own, inverse = k * self.tables.totals(self.by_site(images))[0]
        if inverse >= own - abs(k / factor) / 2 and self.sector.holds(images[1]):
            best.append(images[1])
        return best

    def _span(self, order: np.ndarray) -> int:
        position, terms = np.argsort(order), (*self.tables.moves, *self.tables.parts)
        return max(int(np.ptp(position[list(term.sites)])) for term in terms if term.sites)

    def _placed(self, term: Term) -> list[int]:
        return self._position[list(term.sites)].tolist()

    def by_site(self, by_position: np.ndarray) -> np.ndarray:
        return by_position[..., self._position]

    def _shown(self, state: np.ndarray) -> str:
        return np.array2string(self.by_site(state), threshold=32, max_line_width=999)

    def _sum(self, terms: Sequence[Term], tables: Sequence[np.ndarray]) -> dict[String, float]:
        pairs = zip(terms, tables, strict=True)
        return operators.strings((self._placed(term), term.shifts, table) for term, table in pairs)

    def _gauges(self) -> Iterator[Gauge]:
        widest = max(len(move.sites) for move in self.tables.moves)
        for length in range(1, min(RUN, widest, self.size // 2) + 1):
            if length == 1 or self.values ** (widest + 2 * length - 2) <= MOST_PATTERNS:
                yield Gauge(self.tables.moves, self.size, self.values, length, self._ring)

    @functools.cached_property
    def _gauge(self) -> Gauge:
        """The shortest that shows detailed balance, or else one of single sites."""
        gauges = self._gauges()
        first = next(gauges)
        possible = self._sum(first.moves, [move.weight > 0 for move in first.moves])
        changes = {tuple(f for f in string if f[1] != f[2]) for string in possible}
        if changes != {tuple((at, y, x) for at, x, y in change) for change in changes}:
            return first
        for gauge in (first, *gauges):
            if operators.is_symmetric(self._sum(gauge.moves, gauge.at(0.0)[1])):
                return gauge
        return first

    def tilted(self, k: float) -> Tilted:
        gauge, tilted = self._gauge.at(k)
        moves, parts = self._gauge.moves, self.tables.parts
        stays = [move._replace(shifts=(0,) * len(move.sites)) for move in self.tables.moves]
        jumps, f = self._sum(moves, tilted), self._sum(parts, [part.weight for part in parts])
        still = self._sum(stays, [-move.weight for move in stays])
        for string, value in f.items():
            still[string] = still.get(string, 0.0) + k * value
        gains = [rates * move.gain for move, rates in zip(moves, tilted, strict=True)]
        sums = jumps | still, self._sum(moves, gains) | f
        # A constant, which may be far larger than the rest, adds no channel.
        largest = [max((abs(v) for s, v in each.items() if s), default=0.0) for each in sums]
        units = np.maximum(largest, long_range.size_of(self._automata) * np.abs([k, 1.0]))
        units[units == 0] = 1.0
        if not np.isfinite(units).all():
            raise UnsuitableError("the tilted rates overflow")
        generator, slope = (
            operators.matrix_product({s: v / unit for s, v in each.items()}, self.size, self.values)
            for each, unit in zip(sums, units, strict=True)
        )
        if self._long_range is not None:
            generator = operators.weighted_sum([(1.0, generator), (k / units[0], self._long_range)])
            slope = operators.weighted_sum([(1.0, slope), (1 / units[1], self._long_range)])
        return Tilted(generator, slope, units, gauge, operators.is_symmetric(jumps))

    def local_spread(self, states: np.ndarray) -> float:
        """The standard deviation of the untilted local observable, over states by site."""
        f, _, gains = self.tables.totals(states)
        return float((f + gains).std())

    @functools.cached_property
    def period(self) -> int:
        """The least turn of a ring that changes neither the problem nor the reachable states."""
        if self._automata:  # probes would miss where those terms act
            return self.size
        probes, member = self.tables.probes, self.by_site(richest(self.sector, 0))
        totals = self.tables.totals(probes)
        slack = 1e-9 * np.abs(totals).max(axis=1, keepdims=True)
        for period in (each for each in range(1, self.size) if self._ring and not self.size % each):
            if self.sector.holds(np.roll(member, period)[self.order]) and np.all(
                np.abs(self.tables.totals(np.roll(probes, period, 1)) - totals) <= slack
            ):
                return period
        return self.size

    def distinct(self, states: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Of states by position that are turns of one another, the first."""
        kept: dict[bytes, np.ndarray] = {}
        for state in states:
            turns = (np.roll(self.by_site(state), by) for by in range(0, self.size, self.period))
            kept.setdefault(min(turn.astype(np.int8).tobytes() for turn in turns), state)
        return list(kept.values())

    def restored(self, means: np.ndarray) -> np.ndarray:
        """Site means, averaged over a ring's symmetry, which a state at one place breaks."""
        return np.resize(means.reshape(-1, self.period).mean(axis=0), self.size)
