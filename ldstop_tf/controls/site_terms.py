"""Terms of a potential for sites of any number of values, whose weights fit lattices of any size.

They take whole numbers `[batch, sites]`. Each gives its differences for all moves at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf
from scipy import sparse

from ldstop_tf.controls import layers
from ldstop_tf.core.lattices import Geometry, LocalForm, Windows
from ldstop_tf.core.space import Changes, Space
from ldstop_tf.inputs import options

_MOST_DENSE, _MOST_TABLE_WEIGHTS = 1024, 800


class Moved(NamedTuple):
    """A batch, and what the sites of each move hold before and after it: `[batch, moves, most]`."""

    x: tf.Tensor
    before: tf.Tensor
    after: tf.Tensor

    @classmethod
    def by(cls, changes: Changes, x: tf.Tensor) -> "Moved":
        before = tf.gather(x, np.maximum(changes.sites, 0), axis=1)
        after = before + changes.shifts.astype(np.int32)
        return cls(x, before, tf.where(after < changes.values, after, after - changes.values))


Differences = Callable[[Moved], tf.Tensor]


def marks(x: tf.Tensor, values: int, dtype: str) -> tf.Tensor:
    """On a new last axis, a centred mark for each value but 0. For two values it is the spin."""
    return values * tf.cast(tf.equal(x[..., None], tf.range(1, values)), dtype) - 1


def offsets_within(reach: np.ndarray) -> np.ndarray:
    """`[offsets, axes]`, up to `reach` along each axis."""
    return np.indices(2 * reach + 1).reshape(len(reach), -1).T - reach


def furthest(space: Space, geometry: Geometry) -> np.ndarray:
    """The largest distance along each axis."""
    return np.where(geometry.periodic, np.array(space.shape) // 2, np.array(space.shape) - 1)


class SharedPairs(keras.Layer):
    """A coupling between the marks of two sites, for each offset up to `reach`."""

    def __init__(self, space: Space, geometry: Geometry, reach: int) -> None:
        super().__init__(dtype=space.precision)
        self.values, self.sites, marked = geometry.values, space.size, geometry.values - 1
        offsets = offsets_within(np.minimum(reach, furthest(space, geometry)))
        offsets = offsets[offsets.any(axis=1)]
        count = self.sites * len(offsets) * marked**2
        options.within_limit("The number of pairs", count, "Set a shorter `reach`.", 2**24)
        self.keys, classes = np.unique(geometry.representative(offsets), False, True, axis=0)
        partners = geometry.shifted(space.shape, offsets)
        first, offset = np.nonzero(partners < self.sites)
        one, other = np.indices([marked, marked]).reshape(2, 1, -1)
        rows = first[:, None] * marked + one
        columns = partners[first, offset, None] * marked + other
        weights = (classes.ravel()[offset, None] * marked + one) * marked + other
        size, total = self.sites * marked, len(self.keys) * marked**2
        # Round a ring, two offsets may lead to one site; so an entry may hold several weights.
        places = np.concatenate([rows * size + columns, columns * size + rows]).ravel()
        self._places, entry = np.unique(places, return_inverse=True)
        shares = np.full(len(entry), 0.5 / marked), (entry, np.tile(weights.ravel(), 2))
        self._shares = _Padded(sparse.csr_array(shares, (len(self._places), total)))
        numbered = 1.0 + np.arange(len(self._places)), np.divmod(self._places, size)
        self._by_row = _Padded(sparse.csr_array(numbered, (size, size)))
        self.is_dense = size <= _MOST_DENSE and 8 * len(self._places) > size * size
        self.couplings = layers.weight(self, "couplings", np.zeros((len(self.keys), marked**2)))
        self.footprint = len(self._places) + 4 * size
        self.built = True

    def _between(self, rows: np.ndarray, columns: np.ndarray) -> tf.Tensor:
        """The entries of the symmetric matrix of couplings."""
        places = rows * self.sites * (self.values - 1) + columns
        entry = np.minimum(np.searchsorted(self._places, places), len(self._places) - 1)
        shares = self._shares.entries[entry] * (self._places[entry] == places)[..., None]
        found = tf.gather(tf.reshape(self.couplings, [-1]), self._shares.columns[entry])
        return tf.reduce_sum(found * shares, axis=-1)

    def _mean_field(self) -> Callable[[tf.Tensor], tf.Tensor]:
        size = self.sites * (self.values - 1)
        if self.is_dense:
            matrix = self._between(*np.indices([size, size]))
            return lambda z: tf.matmul(z, matrix)
        partners = self._by_row.columns
        entries = self._between(np.arange(size)[:, None], partners) * (self._by_row.entries > 0)
        return lambda z: tf.reduce_sum(tf.gather(z, partners, axis=1) * entries, axis=2)

    def _marks(self, x: tf.Tensor) -> tf.Tensor:
        found = marks(x, self.values, self.compute_dtype)
        return tf.reshape(found, [-1, *x.shape[1:-1], x.shape[-1] * (self.values - 1)])

    def call(self, x: tf.Tensor) -> tf.Tensor:
        z = self._marks(x)
        return tf.reduce_sum(z * self._mean_field()(z), axis=1) / 2

    def differences(self, changes: Changes) -> Differences:
        marked, mean_field = self.values - 1, self._mean_field()
        own = np.maximum(changes.sites, 0)[..., None] * marked + np.arange(marked)
        own = own.reshape(len(own), -1)
        inner = self._between(own[:, :, None], own[:, None]) / 2

        def evaluate(moved: Moved) -> tf.Tensor:
            change = self._marks(moved.after) - self._marks(moved.before)
            felt = tf.gather(mean_field(self._marks(moved.x)), own, axis=1)
            felt += tf.reduce_sum(inner * change[:, :, None], axis=3)
            return tf.reduce_sum(change * felt, axis=2)

        return evaluate

    def local_form(self) -> LocalForm:
        size = self.sites * (self.values - 1)
        places = np.divmod(self._places, size)
        matrix = sparse.csr_array((np.asarray(self._between(*places), float), places), (size, size))
        return LocalForm(self.values**2 * matrix, -self.values * matrix.sum(axis=1))

    def take_over(self, other: "SharedPairs") -> None:
        """Its couplings at the offsets that both have."""
        same = (self.keys[:, None] == other.keys).all(axis=2)
        self.couplings.assign(same @ other.couplings.numpy())


class _Padded:
    """A sparse matrix as `[rows, most]` columns and entries."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        lengths = np.diff(matrix.indptr)
        filled = np.arange(lengths.max()) < lengths[:, None]
        self.columns, self.entries = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
        self.columns[filled], self.entries[filled] = matrix.indices, matrix.data


def windows_for(space: Space, geometry: Geometry) -> list[tuple[int, ...]]:
    """The largest whose tables stay small: a run, a plaquette, or a bond along each axis."""
    long, ones = np.array(space.shape) > 1, np.eye(len(space.shape), dtype=int)
    kinds = 3 ** int(np.sum(long & ~np.array(geometry.periodic)))
    choices = [[1 + long * n] for n in ((3, 2, 1) if long.sum() == 1 else (1,))]
    for windows in (*choices, list(1 + ones[long])):
        weights = kinds * sum(geometry.values ** int(np.prod(each)) for each in windows)
        if weights <= _MOST_TABLE_WEIGHTS and np.all(np.array(windows) <= space.shape):
            return [tuple(each.tolist()) for each in windows]
    return [(1,) * len(space.shape)]


def _stretched(count: int, other: int) -> np.ndarray:
    """For each of `count` equal parts of a line, the one of `other` that holds its middle."""
    return (2 * np.arange(count) + 1) * other // (2 * count)


def by_ends(space: Space, geometry: Geometry, window: tuple[int, ...]) -> list[np.ndarray]:
    """Zones along each axis: the first window of an open one, the inner ones, and the last."""
    return [
        (not periodic and length > width) * (1 * (i > 0) + (i >= length - width))
        for length, width, periodic in zip(space.shape, window, geometry.periodic, strict=True)
        for i in [np.arange(length)]
    ]


def by_place(space: Space, geometry: Geometry) -> list[np.ndarray]:
    """Zones along each axis: one a site, or fewer if their weights would be too many."""
    axes = max(1, sum(length > 1 for length in space.shape))
    shrink = min(1.0, _MOST_TABLE_WEIGHTS / (space.size * geometry.values)) ** (1 / axes)
    return [_stretched(n, max(1, int(n * shrink))) for n in space.shape]


class SharedTable(keras.Layer):
    """A free value for each pattern in a window, shared by the windows that start in one zone."""

    def __init__(
        self, space: Space, geometry: Geometry, window: tuple[int, ...], zones: list[np.ndarray]
    ) -> None:
        super().__init__(dtype=space.precision)
        self.values, self.sites = geometry.values, space.size
        members = geometry.shifted(space.shape, np.indices(window).reshape(len(window), -1).T)
        kinds = tuple(int(each.max()) + 1 for each in zones)
        inside = (members < self.sites).all(axis=1)
        self.members, self.zones = members[inside], np.array(kinds)
        self.rows = np.ravel(np.ravel_multi_index(np.ix_(*zones), kinds))[inside].astype(np.int32)
        self.powers = self.values ** np.arange(members.shape[1], dtype=np.int32)
        distinct, classes = np.unique(self._labels(space, geometry, window, kinds), False, True)
        self.classes = classes.reshape(math.prod(kinds), -1).astype(np.int32)
        self.entries = layers.weight(self, "entries", np.zeros(len(distinct)))
        self.footprint = 4 * members.size
        self.built = True

    def _labels(
        self, space: Space, geometry: Geometry, window: tuple[int, ...], kinds: tuple[int, ...]
    ) -> np.ndarray:
        """Equal for the entries that a symmetry takes into one another."""
        count = self.values ** len(self.powers)
        rows, cells = np.arange(math.prod(kinds)).reshape(kinds), self.powers.reshape(window)
        digits = np.arange(count)[:, None] // self.powers % self.values
        images = [(np.flip(rows, axis), np.flip(cells, axis)) for axis in geometry.mirrors]
        for one, other in geometry.swapped:
            if window[one] == window[other]:
                images.append((rows.swapaxes(one, other), cells.swapaxes(one, other)))
        maps = [np.add.outer(count * r.ravel(), digits @ c.ravel()).ravel() for r, c in images]
        if space.inversion:
            maps.append(np.add.outer(count * rows.ravel(), np.arange(count)[::-1]).ravel())
        labels, before = np.arange(rows.size * count), np.zeros(0)
        while not np.array_equal(labels, before):
            labels, before = np.min([labels, *(labels[each] for each in maps)], axis=0), labels
        return labels

    def _table(self) -> tf.Tensor:
        return tf.gather(self.entries, self.classes.ravel())

    def _codes(self, x: tf.Tensor) -> tf.Tensor:
        held = (tf.gather(x, sites, axis=1) for sites in self.members.T)
        return sum(map(tf.multiply, held, self.powers), self.rows * self.classes.shape[1])

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.gather(self._table(), self._codes(x)), axis=1)

    def differences(self, changes: Changes) -> Differences:
        places = self.members.ravel(), np.repeat(np.arange(len(self.members)), len(self.powers))
        powers = np.tile(self.powers, len(self.members))
        by_site = sparse.csr_array((powers, places), (self.sites + 1, len(self.members)))
        touched = _Padded(sum(by_site[sites] for sites in changes.sites.T))
        sites, windows = np.broadcast_arrays(changes.sites[:, None], touched.columns[..., None])
        powers = by_site[sites.ravel(), windows.ravel()].reshape(sites.shape)
        powers = (powers * (touched.entries > 0)[..., None]).astype(np.int32)
        table = self._table()

        def evaluate(moved: Moved) -> tf.Tensor:
            before = tf.gather(self._codes(moved.x), touched.columns, axis=1)
            after = before + tf.reduce_sum((moved.after - moved.before)[:, :, None] * powers, 3)
            return tf.reduce_sum(tf.gather(table, after) - tf.gather(table, before), axis=2)

        return evaluate

    def local_form(self) -> LocalForm:
        tables = np.reshape(np.asarray(self._table(), float), self.classes.shape)
        return LocalForm.of_windows(
            Windows(self.members, self.rows, tables), self.sites, self.values
        )

    def take_over(self, other: "SharedTable") -> None:
        """Its zones are stretched over these."""
        if len(self.powers) == len(other.powers):
            like = np.ix_(*map(_stretched, self.zones, other.zones))
            rows, entries = np.ravel_multi_index(like, other.zones), np.zeros(self.entries.shape)
            entries[self.classes] = other.entries.numpy()[other.classes[rows.ravel()]]
            self.entries.assign(entries)
