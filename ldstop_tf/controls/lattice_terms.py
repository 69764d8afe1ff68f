"""Terms of lattice potentials, each with its differences for all moves at once.

They take spins s = ±1 as `[batch, sites]`. Neighbourhoods wrap around the lattice; where it has
open ends, each site has its own weights, so that the wrapped ones can stay at zero.
"""

import itertools
from collections.abc import Callable, Sequence

import keras
import numpy as np
import tensorflow as tf
from scipy import sparse

from ldstop_tf.controls import layers
from ldstop_tf.core import lattices
from ldstop_tf.core.lattices import LocalForm
from ldstop_tf.core.space import Space
from ldstop_tf.inputs import options

Differences = Callable[[tf.Tensor], tf.Tensor]

# A cluster's weight counts for less with each further site and with its length, so that patterns
# never seen are extrapolated from small ones.
_SIZE_DECAY, _LENGTH_DECAY = 0.5, 0.6
_MOST_LOOKUP_ENTRIES = 4096
_MOST_SLICES = 4


def shifted_sites(shape: Sequence[int], offsets: np.ndarray) -> np.ndarray:
    """`[sites, offsets]`: the flat index of the site at each offset from each site."""
    places = np.indices(shape).reshape(len(shape), -1, 1) + offsets.T[:, None, :]
    return np.ravel_multi_index(tuple(places), tuple(shape), mode="wrap").astype(np.int32)


def _like_sites(shape: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each site, the one of another lattice that is as far from the nearest ends."""
    along = [
        np.where(2 * i < own, np.minimum(i, (n - 1) // 2), np.maximum(i + n - own, n // 2))
        for own, n in zip(shape, other, strict=True)
        for i in [np.arange(own)]
    ]
    return np.ravel_multi_index(np.ix_(*along), tuple(other)).ravel()


def _looked_up(couplings: keras.Variable, index: np.ndarray) -> tf.Tensor:
    """The couplings, counted from 1; the index 0 gives zero."""
    return tf.gather(tf.pad(tf.convert_to_tensor(couplings), [[1, 0]]), index)


class Pairs(keras.Layer):
    """Σ h_i s_i + Σ J_ij s_i s_j, over pairs up to `reach` apart along each axis."""

    def __init__(self, space: Space, reach: int | None) -> None:
        super().__init__(dtype=space.precision)
        sites, shape = space.size, np.array(space.shape)
        every = np.indices(space.shape).reshape(len(shape), -1).T[1:]
        distance = np.minimum(every, shape - every).max(axis=1)
        offsets = every if reach is None else every[distance <= reach]
        options.within_limit("The number of pairs", sites * len(offsets), "Set `reach`.", 2**24)
        self.partners = shifted_sites(space.shape, offsets)
        self.lattice = shape
        self.offsets = np.where(2 * offsets > shape, offsets - shape, offsets)
        self.dense = reach is None
        own = np.broadcast_to(np.arange(sites)[:, None], self.partners.shape)
        if space.translation:
            key = np.minimum(self.partners[0], shifted_sites(space.shape, -offsets)[0]) + 0 * own
        else:
            key = np.minimum(own, self.partners) * sites + np.maximum(own, self.partners)
        distinct, classes = np.unique(key, return_inverse=True)
        self.classes = classes.reshape(key.shape).astype(np.int32)
        self.couplings = layers.weight(self, "couplings", np.zeros(max(len(distinct), 1)))
        self.field = None
        if not space.inversion:
            self.field = layers.weight(self, "field", np.zeros(1 if space.translation else sites))
        self.footprint = sites * (len(offsets) + 4)
        self.built = True

    def _between(self, first: np.ndarray, second: np.ndarray) -> tf.Tensor:
        """J for the given pairs of sites; 0 where they are not coupled."""
        matches = self.partners[first] == second[..., None]
        index = ((self.classes[first] + 1) * matches).sum(axis=-1)
        return _looked_up(self.couplings, index)

    def _mean_field(self) -> Differences:
        """`s -> Σ_j J_ij s_j`."""
        sites = len(self.partners)
        if self.dense:
            index = np.zeros((sites, sites), np.int32)
            np.put_along_axis(index, self.partners, self.classes + 1, axis=1)
            matrix = _looked_up(self.couplings, index)
            return lambda s: tf.matmul(s, matrix)
        couplings = tf.gather(self.couplings, self.classes.T)
        return lambda s: sum(
            (couplings[q] * _columns(s, row) for q, row in enumerate(self.partners.T)),
            tf.zeros_like(s),
        )

    def _bias(self) -> tf.Tensor | float:
        return 0.0 if self.field is None else tf.convert_to_tensor(self.field)

    def call(self, s: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(s * (0.5 * self._mean_field()(s) + self._bias()), axis=1)

    def take_over(self, other: "Pairs") -> None:
        """Pairs that are too far apart for the other lattice start at zero."""
        like, couplings = _like_sites(self.lattice, other.lattice), np.zeros(self.couplings.shape)
        own, theirs = np.nonzero((self.offsets[:, None] == other.offsets).all(axis=2))
        couplings[self.classes[:, own]] = other.couplings.numpy()[other.classes[like][:, theirs]]
        self.couplings.assign(couplings)
        if self.field is not None and other.field is not None:
            self.field.assign(other.field.numpy()[like[: self.field.shape[0]]])

    def local_form(self) -> LocalForm:
        """With s = 2e − 1."""
        sites = len(self.partners)
        places = np.indices(self.partners.shape)[0].ravel(), self.partners.ravel()
        entries = np.asarray(tf.gather(self.couplings, self.classes.ravel()), float)
        couplings = sparse.csr_array((entries, places), (sites, sites))
        return LocalForm(4 * couplings, 2 * np.asarray(self._bias()) - 2 * couplings.sum(axis=1))

    def differences(self, flips: np.ndarray) -> Differences:
        mean_field, bias = self._mean_field(), self._bias()
        first, paired = flips[:, 0], flips[:, 1] >= 0
        second = np.where(paired, flips[:, 1], first)
        shared = 4 * self._between(first, second)

        def evaluate(s: tf.Tensor) -> tf.Tensor:
            single = -2 * s * (mean_field(s) + bias)
            change = _columns(single, first)
            if paired.any():
                change += _columns(single, second) * tf.constant(paired * 1.0, s.dtype)
                change += shared * _columns(s, first) * _columns(s, second)
            return change

        return evaluate


class Triples(keras.Layer):
    """Σ T(j − i) s_i s_(i+1) s_j on a ring: a pair of neighbours with any third site.

    A current that is not linear in the density couples long waves in this way.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(dtype=space.precision)
        sites = np.arange(space.size)
        self.partner = (sites + 1) % space.size
        offsets = (sites - sites[:, None]) % space.size
        # Entry 0 of the padded couplings is zero: the third site is neither of the pair.
        self.index = np.where(offsets > 1, offsets - 1, 0).astype(np.int32)
        self.couplings = layers.weight(self, "couplings", np.zeros(space.size - 2))
        self.footprint = space.size * (space.size + 8)
        self.built = True

    def call(self, s: tf.Tensor) -> tf.Tensor:
        pairs = s * _columns(s, self.partner)
        return tf.reduce_sum(tf.matmul(pairs, _looked_up(self.couplings, self.index)) * s, axis=1)

    def take_over(self, other: "Triples") -> None:
        """They couple long waves, which a ring of another size does not have."""

    def local_form(self) -> None:
        return None

    def differences(self, flips: np.ndarray) -> Differences:
        matrix, before = _looked_up(self.couplings, self.index), np.argsort(self.partner)
        first, paired = flips[:, 0], flips[:, 1] >= 0
        second = np.where(paired, flips[:, 1], first)
        # Each entry: one index a move, and the moves to which it applies.
        sites = [(first, np.ones(len(flips), bool)), (second, paired)][: 1 + paired.any()]
        changed = []  # a pair changes sign if exactly one of its ends is flipped
        for (site, on), other in zip(sites, (second, first), strict=False):
            changed.append((site, on & (self.partner[site] != other)))
            changed.append((before[site], on & (before[site] != other)))
        changed = [(pair, on) for pair, on in changed if on.any()]
        shared = [
            [
                (4 * _looked_up(self.couplings, self.index[pair, site] * (on & also)), site)
                for site, also in sites
            ]
            for pair, on in changed
        ]

        def masked(values: tf.Tensor, index: np.ndarray, on: np.ndarray) -> tf.Tensor:
            return _columns(values, index) * tf.constant(on * 1.0, values.dtype)

        def evaluate(s: tf.Tensor) -> tf.Tensor:
            pairs = s * _columns(s, self.partner)
            on_sites = -2 * s * tf.matmul(pairs, matrix)
            on_pairs = -2 * tf.matmul(s, matrix, transpose_b=True)
            change = sum(masked(on_sites, site, on) for site, on in sites)
            for (pair, on), overlaps in zip(changed, shared, strict=True):
                twice = sum(coupling * _columns(s, site) for coupling, site in overlaps)
                change += _columns(pairs, pair) * (masked(on_pairs, pair, on) + twice)
            return change

        return evaluate


class Windows(keras.Layer):
    """Σ_i table[pattern in the window at site i]. Subclasses make the table."""

    def __init__(self, space: Space, window: Sequence[int]) -> None:
        super().__init__(dtype=space.precision)
        window = np.minimum(window, space.shape).tolist()
        self.offsets = np.indices(window).reshape(len(window), -1).T
        width = len(self.offsets)
        options.within_limit("The number of sites in a window", width, "Use a smaller one.", 12)
        self.members = shifted_sites(space.shape, self.offsets)
        self.patterns = 2 * ((np.arange(2**width)[:, None] >> np.arange(width)) & 1) - 1.0
        self.lattice = np.array(space.shape)
        self.tables = 1 if space.translation else space.size
        self.footprint = 4 * space.size * width + 4 * self.tables * 2**width

    def table(self) -> tf.Tensor:
        """`[tables, patterns]`."""
        raise NotImplementedError

    def _entries(self, s: tf.Tensor) -> tf.Tensor:
        """`[batch, sites]`: where each window's pattern is in the flattened table."""
        bits = tf.cast(s > 0, tf.int32)
        start = (np.arange(len(self.members)) % self.tables * len(self.patterns)).astype(np.int32)
        return sum((_columns(bits, m) * 2**j for j, m in enumerate(self.members.T)), start)

    def call(self, s: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.gather(tf.reshape(self.table(), [-1]), self._entries(s)), axis=1)

    def local_form(self) -> LocalForm:
        sites = len(self.members)
        windows = self.members, np.arange(sites) % self.tables, np.asarray(self.table(), float)
        return LocalForm.of_windows(lattices.Windows(*windows), sites, 2)

    def differences(self, flips: np.ndarray) -> Differences:
        table = tf.reshape(self.table(), [-1])
        windows, masks = self._touched(flips)
        lookup = self._lookup(windows, masks)

        def by_window(s: tf.Tensor) -> tf.Tensor:
            entries = self._entries(s)
            change = 0.0
            for window, mask in zip(windows, masks, strict=True):
                before = _columns(entries, window)
                after = tf.bitwise.bitwise_xor(before, mask)
                change += tf.gather(table, after) - tf.gather(table, before)
            return change

        if lookup is None:
            return by_window
        sites, starts, before, after = lookup
        changes = tf.reduce_sum(tf.gather(table, after) - tf.gather(table, before), axis=0)

        def evaluate(s: tf.Tensor) -> tf.Tensor:
            if s.shape[0] == 1:  # as in a Jacobian, where each state would pay for the whole lookup
                return by_window(s)
            bits = tf.cast(s > 0, tf.int32)
            code = sum((_columns(bits, row) * 2**j for j, row in enumerate(sites)), starts)
            return tf.gather(changes, code)

        return evaluate

    def _lookup(self, windows: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """One table of a move's whole difference by the pattern around it, if that is small.

        Gives the sites around each move `[bits, moves]`, where each move's table starts, and the
        entries `[slots, patterns]` of the windows' table before and after the move.
        """
        around = [list(dict.fromkeys(self.members[column].ravel())) for column in windows.T]
        width = max(map(len, around))
        places = [
            [sites.index(site) for site in self.members[column].ravel()]
            for sites, column in zip(around, windows.T, strict=True)
        ]
        forms = np.hstack([places, masks.T, windows.T % self.tables])
        _, first, kind = np.unique(forms, axis=0, return_index=True, return_inverse=True)
        if len(first) * 2**width > _MOST_LOOKUP_ENTRIES:
            return None
        positions = np.array(places)[first].reshape(len(first), len(windows), -1).swapaxes(0, 1)
        bits = (np.arange(2**width)[:, None] >> positions[:, :, None, :]) & 1
        before = bits @ 2 ** np.arange(len(self.offsets))
        before += (windows % self.tables * len(self.patterns))[:, first, None]
        after = before ^ masks[:, first, None]
        sites = np.array([sites + sites[:1] * (width - len(sites)) for sites in around]).T
        entries = (part.reshape(len(windows), -1) for part in (before, after))
        return tuple(part.astype(np.int32) for part in (sites, kind.ravel() * 2**width, *entries))

    def _touched(self, flips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[slots, moves]` twice: the windows that a move changes, and the bits it flips there."""
        holder = np.argsort(self.members, axis=0)  # [site, bit] -> window
        changes = []
        for sites in flips:
            change: dict[int, int] = {}
            for bit, site in itertools.product(range(len(self.offsets)), sites[sites >= 0]):
                change[holder[site, bit]] = change.get(holder[site, bit], 0) ^ 2**bit
            changes.append(list(change.items()))
        slots = max(map(len, changes))
        padded = np.array([c + [(0, 0)] * (slots - len(c)) for c in changes], np.int32)
        return padded[:, :, 0].T, padded[:, :, 1].T


class Clusters(Windows):
    """A free table, as a sum over the products of spins in the window."""

    def __init__(self, space: Space, window: Sequence[int], smallest: int = 1) -> None:
        super().__init__(space, window)
        basis = [
            self.patterns[:, chosen].prod(axis=1) * _amplitude(self.offsets[chosen])
            for chosen in self.patterns[1:] > 0
            if not self.offsets[chosen].min(axis=0).any()  # one of each set of translates
            and chosen.sum() >= smallest
            and not (space.inversion and chosen.sum() % 2)
        ]
        self.basis = np.array(basis or [np.zeros(len(self.patterns))])
        start = np.zeros((self.tables, len(self.basis)))
        self.coefficients = layers.weight(self, "coefficients", start)
        self.built = True

    def take_over(self, other: "Clusters") -> None:
        if np.array_equal(self.basis, other.basis):
            like = _like_sites(self.lattice, other.lattice)[: self.tables]
            self.coefficients.assign(other.coefficients.numpy()[like])

    def table(self) -> tf.Tensor:
        return tf.matmul(self.coefficients, tf.constant(self.basis, self.compute_dtype))


class Convolution(Windows):
    """A table filled by a network: one convolution, then layers that act site by site."""

    def __init__(
        self, space: Space, window: Sequence[int], hidden: Sequence[int], rng: np.random.Generator
    ) -> None:
        super().__init__(space, window)
        self.inversion = space.inversion
        sizes = (len(self.offsets), *hidden, self.tables)
        self.network = layers.Network(sizes, rng, space.precision, offset=False)
        self.footprint += 4 * len(self.patterns) * sum(hidden)
        self.built = True

    def take_over(self, other: "Convolution") -> None:
        if np.array_equal(self.offsets, other.offsets):
            like = _like_sites(self.lattice, other.lattice)[: self.tables]
            for own, theirs in zip(self.weights, other.weights, strict=True):
                own.assign(theirs.numpy()[:, like] if own is self.network.last else theirs)

    def table(self) -> tf.Tensor:
        values = self.network(tf.constant(self.patterns, self.compute_dtype))
        return tf.transpose((values + values[::-1]) / 2 if self.inversion else values)


Term = Pairs | Triples | Windows


def _amplitude(cluster: np.ndarray) -> float:
    if len(cluster) <= 2:
        return 1.0
    return _SIZE_DECAY ** (len(cluster) - 2) * _LENGTH_DECAY ** (cluster.max(axis=0).sum() - 2)


def _columns(values: tf.Tensor, index: np.ndarray) -> tf.Tensor:
    """`values[:, index]`. A shift is made of slices, which are much faster than a gather."""
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
    if len(runs) > _MOST_SLICES:
        return tf.gather(values, index, axis=1)
    return tf.concat([values[:, int(run[0]) : int(run[-1]) + 1] for run in runs], axis=1)
