"""A lattice's rules, laid on every run of sites, as moves and tables."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf.core.space import Changes
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.inputs.rewrites import Pattern, Rewrite

PLACES = ("left", "rules", "right")
_MOST_PATTERNS = 2**20


class Law(NamedTuple):
    """A rule at one of `PLACES`."""

    place: str
    rewrite: Rewrite
    rate: float


class _Family(NamedTuple):
    """Laws that make one change, of which a run can match only one. Each run is a move."""

    laws: list[Law]
    axis: int
    runs: np.ndarray
    shifts: np.ndarray


def runs_of(shape: tuple[int, ...], length: int, axis: int, periodic: bool) -> np.ndarray:
    """`[*starts, length]`: the flat indices of every run along `axis`, which comes first."""
    lines = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), axis, -1)
    starts = np.arange(shape[axis] if periodic else max(shape[axis] - length + 1, 0))
    return np.moveaxis(lines[..., (starts[:, None] + np.arange(length)) % shape[axis]], -2, 0)


def axes_for(shape: tuple[int, ...], length: int) -> list[int]:
    """One site is a run along no axis in particular, and an axis of one site has no longer runs."""
    return [axis for axis, sites in enumerate(shape) if sites > 1] if length > 1 else [0]


def code(pattern: Pattern, values: int) -> int:
    return sum(value * values**place for place, value in enumerate(pattern))


class Layout:
    """Moves are in the order of the last site that they change, which checkpoints rely on.

    Attributes:
        windows: `[moves, longest run]`: the sites that each move reads, padded with −1.
    """

    def __init__(
        self, laws: tuple[Law, ...], shape: tuple[int, ...], periodic: bool, values: int
    ) -> None:
        self.laws, self.shape, self.periodic, self.values = laws, shape, periodic, values
        longest = max(len(law.rewrite.before) for law in laws)
        what, remedy = "The number of patterns of the longest rule", "Use shorter rules."
        options.within_limit(what, values**longest, remedy, _MOST_PATTERNS)
        self._families = self._gather()
        changed = [each.runs[:, np.flatnonzero(each.shifts)[::-1]] for each in self._families]
        shifts = [
            np.tile(each.shifts[each.shifts > 0][::-1], (len(each.runs), 1))
            for each in self._families
        ]
        sites = _stacked(changed, -1)
        order = np.argsort(sites[:, 0], kind="stable")
        self.changes = Changes(sites[order], _stacked(shifts, 0)[order], values)
        self.windows = _stacked([each.runs for each in self._families], -1)[order]
        counts = [len(each.runs) for each in self._families]
        self._family_of = np.repeat(np.arange(len(counts)), counts)[order]
        self.rates = self.by_move(lambda law, axis: law.rate)

    def _gather(self) -> list[_Family]:
        grouped: dict[tuple[str, Pattern], list[Law]] = {}
        for law in sorted(self.laws, key=lambda law: PLACES.index(law.place)):
            change = np.subtract(law.rewrite.after, law.rewrite.before) % self.values
            grouped.setdefault((law.place, tuple(change)), []).append(law)
        families = []
        for (place, shifts), laws in grouped.items():
            at_ends = place != "rules" and len(self.shape) > 1
            found = [
                _Family(laws, axis, runs, np.array(shifts))
                for axis in axes_for(self.shape, 2 if at_ends else len(shifts))
                if len(runs := self._runs(place, np.array(shifts), axis))
            ]
            if not found:
                raise InputError(
                    f"The rule '{laws[0].rewrite}' does not fit on a lattice of shape "
                    f"{self.shape}. Use a larger x0."
                )
            families += found
        return families

    def _runs(self, place: str, shifts: np.ndarray, axis: int) -> np.ndarray:
        runs = runs_of(self.shape, len(shifts), axis, self.periodic)
        runs = {"left": runs[:1], "right": runs[-1:]}.get(place, runs).reshape(-1, len(shifts))
        # A run may meet itself round a short ring, but only in sites that it leaves alone.
        twice = len(runs) and np.sum(runs[0] == runs[0, shifts > 0, None], axis=1).max() > 1
        return runs[:0] if twice else runs

    def by_move(self, number: Callable[[Law, int], float]) -> Callable[[tf.Tensor], tf.Tensor]:
        """From states to `[batch, moves]`: `number(law, axis)` where a law applies, else 0."""
        tables = [np.zeros(self.values ** len(each.shifts)) for each in self._families]
        for table, family in zip(tables, self._families, strict=True):
            for law in family.laws:
                table[code(law.rewrite.before, self.values)] = number(law, family.axis)
        offsets = np.cumsum([0, *map(len, tables)])[self._family_of].astype(np.int32)
        entries = np.concatenate(tables)

        def look_up(x: tf.Tensor) -> tf.Tensor:
            x = tf.convert_to_tensor(x, dtype_hint=tf.float64)
            found = codes(tf.reshape(x, [-1, np.prod(self.shape)]), self.windows, self.values)
            return tf.gather(tf.constant(entries, x.dtype), found + offsets)

        return look_up

    def dead_end(self, start: np.ndarray) -> np.ndarray | None:
        """A state with no way out that `start` can reach by making ever more of one value."""
        placed = [
            (family.runs, *map(np.array, law.rewrite))
            for family in self._families
            for law in family.laws
            if law.rate
        ]
        if len({int(before[0]) for runs, before, _ in placed if runs.shape == (start.size, 1)}) == (
            self.values
        ):
            return None
        for value in range(self.values):
            x, moved = start.astype(int).ravel(), True
            gaining = [each for each in placed if sum(each[2] == value) > sum(each[1] == value)]
            while moved:
                moved = False
                for runs, before, after in gaining:
                    for run in runs[(x[runs] == before).all(axis=1)]:
                        if np.array_equal(x[run], before):
                            x[run], moved = after, True
            if not any((x[runs] == before).all(axis=1).any() for runs, before, _ in placed):
                return x.reshape(start.shape)
        return None


@functools.lru_cache(maxsize=8)
def layout_of(laws: tuple[Law, ...], shape: tuple[int, ...], periodic: bool, values: int) -> Layout:
    return Layout(laws, shape, periodic, values)


def codes(x: tf.Tensor, windows: np.ndarray, values: int) -> tf.Tensor:
    """`[batch, windows]`: the `code` of what each window holds in the flat states `x`."""
    digits = tf.cast(tf.clip_by_value(x, 0, values - 1), tf.int32)
    return tf.add_n(
        [
            tf.gather(digits, np.maximum(sites, 0), axis=1) * np.int32(values**place * (sites >= 0))
            for place, sites in enumerate(windows.T)
        ]
    )


def _stacked(parts: list[np.ndarray], filler: int) -> np.ndarray:
    width = max(part.shape[1] for part in parts)
    return np.concatenate(
        [np.pad(p, [(0, 0), (0, width - p.shape[1])], constant_values=filler) for p in parts]
    )
