"""A lattice's moves as channels, and sums over the few tables that each channel touches."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ldstop_tf.processes.tables import Term

_PATTERNS = (4096, 512, 1)  # in one slot: the most for which all tables stay small
_MOST_ENTRIES = 2**17


class Channel(NamedTuple):
    """A change of some sites from `before` to `after`, together with the change back.

    `reads` begins with those sites. The tables go by the code of what `reads` holds, and a rate is
    negative where it is that of the change back.
    """

    reads: tuple[int, ...]
    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: np.ndarray
    gain: np.ndarray

    @property
    def sites(self) -> tuple[int, ...]:
        return self.reads[: len(self.before)]


class Piece(NamedTuple):
    """A table on `sites`, which begins at `start` in some flat vector."""

    start: int
    sites: tuple[int, ...]


class _Way(NamedTuple):
    term: Term
    sign: int
    gain: Hashable  # ways with one gain can be added, and a jump still counts rightly


def digits_of(width: int, values: int) -> np.ndarray:
    """`[codes, width]`."""
    return np.arange(values**width)[:, None] // values ** np.arange(width) % values


def _joined(*groups: Iterable[int]) -> tuple[int, ...]:
    return tuple(dict.fromkeys(itertools.chain(*groups)))


def channels_of(moves: Sequence[Term], values: int) -> list[Channel]:
    """In the order of their sites, so that channels near in the list are near on the lattice."""
    found: dict[tuple[tuple[int, ...], ...], list[list[_Way]]] = {}
    for number, term in enumerate(moves):
        axes = sorted(np.flatnonzero(term.shifts), key=term.sites.__getitem__)
        sites, shifts = tuple(term.sites[axis] for axis in axes), np.take(term.shifts, axes)
        possible = np.argwhere(term.weight > 0)
        for start in sorted(set(map(tuple, possible[:, axes].tolist()))):
            end = tuple(((start + shifts) % values).tolist())
            gains = term.gain[tuple(possible[(possible[:, axes] == start).all(axis=1)].T)]
            way = _Way(term, 1 if start < end else -1, (number,) if np.ptp(gains) else gains[0])
            groups = found.setdefault((sites, *sorted((start, end))), [])
            group = next((each for each in groups if _fits(way, each, values)), None)
            if group is None:
                groups.append(group := [])
            group.append(way)
    ordered = sorted(found, key=lambda key: (max(key[0]), key))
    return [_channel(*key, ways=ways, values=values) for key in ordered for ways in found[key]]


def _fits(way: _Way, others: list[_Way], values: int) -> bool:
    width = len(_joined(*(each.term.sites for each in (way, *others))))
    alike = all(each.sign != way.sign or each.gain == way.gain for each in others)
    return alike and values**width <= max(_PATTERNS[0], way.term.weight.size)


def _channel(
    sites: tuple[int, ...],
    before: tuple[int, ...],
    after: tuple[int, ...],
    *,
    ways: list[_Way],
    values: int,
) -> Channel:
    reads = _joined(sites, *(way.term.sites for way in ways))
    digits = digits_of(len(reads), values)
    rate, gain = np.zeros((2, len(digits)))
    for term, sign, _ in ways:
        pattern = tuple(digits[:, reads.index(site)] for site in term.sites)
        applies = (digits[:, : len(sites)] == (before if sign > 0 else after)).all(axis=1)
        own = term.weight[pattern] * applies
        rate += sign * own
        gain[own > 0] = term.gain[pattern][own > 0]
    return Channel(reads, before, after, rate, gain)


class _Slot(NamedTuple):
    sites: tuple[int, ...]
    pieces: list[Piece]


class Lookup:
    """What each channel changes in a sum of tables, as a sum of a few slots.

    A slot reads some sites, and has an entry for each code. Slots that are alike share entries.

    Args:
        size: The length of the vector that holds the tables.
        with_rates: Let the first slot of each channel read what its rate does.

    Attributes:
        sites, powers: `[channels, slots, width]`; a slot's entry is `starts + Σ powers × x[sites]`.
        starts: `[channels, slots]`. Entry 0 is that of the slots that only fill up the arrays.
        change: From the vector of tables to the entries.
        rate, gain: By entry; 1 and 0 outside the first slots.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        pieces: Sequence[Piece],
        size: int,
        values: int,
        with_rates: bool,
    ) -> None:
        self.values, self._with_rates = values, with_rates
        touching: dict[int, list[Piece]] = {}
        for piece in pieces:
            for site in set(piece.sites):
                touching.setdefault(site, []).append(piece)
        for site, own in touching.items():  # an order that is the same at every site
            own.sort(key=lambda piece: piece.sites.index(site))
        for most in _PATTERNS:
            slots = [self._slots(channel, touching.get, most) for channel in channels]
            forms = [
                [self._form(channel, slot, place) for place, slot in enumerate(own)]
                for channel, own in zip(channels, slots, strict=True)
            ]
            if sum(values ** form[0] for form in set(itertools.chain(*forms))) <= _MOST_ENTRIES:
                break
        width = max(len(slot.sites) for own in slots for slot in own)
        shape = len(channels), max(map(len, slots))
        self.sites, self.powers = np.zeros((2, *shape, width), np.int32)
        self.starts = np.zeros(shape, np.int32)
        starts: dict[Hashable, int] = {}
        blocks, count = [(sparse.csr_array((1, size)), np.ones(1), np.zeros(1))], 1
        for number, channel in enumerate(channels):
            for place, (slot, form) in enumerate(zip(slots[number], forms[number], strict=True)):
                if form not in starts:
                    blocks.append(self._entries(channel, slot, place, size))
                    starts[form], count = count, count + len(blocks[-1][1])
                self.starts[number, place] = starts[form]
                self.sites[number, place, : form[0]] = slot.sites
                self.powers[number, place, : form[0]] = values ** np.arange(form[0])
        changes, rates, gains = zip(*blocks, strict=True)
        self.change = sparse.vstack(changes, format="csr")
        self.rate, self.gain = np.concatenate(rates), np.concatenate(gains)

    def _slots(
        self, channel: Channel, touching: Callable[[int], list[Piece] | None], most: int
    ) -> list[_Slot]:
        slots = [_Slot(channel.reads if self._with_rates else channel.sites, [])]
        # Two tables may be equal and on the same sites, so they are told apart by identity.
        pieces = {id(p): p for site in channel.sites for p in touching(site) or ()}
        for piece in pieces.values():
            for place, slot in enumerate(slots):
                sites = _joined(slot.sites, piece.sites)
                if self.values ** len(sites) <= most or sites == slot.sites:
                    slots[place] = _Slot(sites, [*slot.pieces, piece])
                    break
            else:
                slots.append(_Slot(_joined(channel.sites, piece.sites), [piece]))
        return slots

    def _form(self, channel: Channel, slot: _Slot, place: int) -> tuple[int, Hashable]:
        pieces = tuple((p.start, tuple(map(slot.sites.index, p.sites))) for p in slot.pieces)
        has_rates = self._with_rates and not place
        rates = has_rates and (channel.rate.tobytes(), channel.gain.tobytes())
        return len(slot.sites), (channel.before, channel.after, pieces, rates)

    def _entries(
        self, channel: Channel, slot: _Slot, place: int, size: int
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        digits, own = digits_of(len(slot.sites), self.values), len(channel.before)
        landed = digits.copy()
        for start, end in ((channel.before, channel.after), (channel.after, channel.before)):
            landed[(digits[:, :own] == start).all(axis=1), :own] = end
        columns = np.zeros((len(digits), len(slot.pieces), 2), int)
        for number, piece in enumerate(slot.pieces):
            places = list(map(slot.sites.index, piece.sites))
            for side, state in enumerate((landed, digits)):
                code = state[:, places] @ self.values ** np.arange(len(places))
                columns[:, number, side] = piece.start + code
        rows, _, sides = np.indices(columns.shape).reshape(3, -1)
        change = sparse.csr_array((1.0 - 2 * sides, (rows, columns.ravel())), (len(digits), size))
        change.eliminate_zeros()
        if place or not self._with_rates:
            return change, np.ones(len(digits)), np.zeros(len(digits))
        return change, np.resize(channel.rate, len(digits)), np.resize(channel.gain, len(digits))

    def codes(self, size: int) -> sparse.csr_array:
        """From a flat state of `size` sites to every slot's code, slot by slot for each channel."""
        rows = np.repeat(np.arange(self.starts.size), self.sites.shape[2])
        entries = self.powers.ravel().astype(float), (rows, self.sites.ravel())
        codes = sparse.csr_array(entries, (self.starts.size, size))
        codes.eliminate_zeros()
        return codes
