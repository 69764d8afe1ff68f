"""The fast step of a lattice: a jump updates the rates that it changes, and no others.

A channel's controlled rate is a product of table entries, found by codes, and of one factor for
all the pair terms. A jump adds to the codes and multiplies the factors. Channels lie in blocks,
whose sums are kept for choosing the next jump. A small lattice is one block.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import sparse

from ldstop_tf._backend import devices
from ldstop_tf._backend.rows import choose, filled, pick
from ldstop_tf.core.dynamics import Stepper, StepSizes, Terms, has_time_left
from ldstop_tf.core.lattices import LocalForm
from ldstop_tf.processes.channels import Lookup, Piece, channels_of
from ldstop_tf.processes.tables import Tables

_BLOCK, _ONE = 8, np.float64(1.0)
_MOST_DENSE = 2**18  # entries; such a product is faster than a sparse one
_SCATTERING = 3  # what a channel costs in a block, over its cost in a pass over all


class _Carry(NamedTuple):
    """With blocks, the first axis of `codes` and `factors` runs over all walkers' blocks."""

    x: tf.Tensor  # `[batch, sites + spare]`; the spare entries take the writes that fill up arrays
    codes: tf.Tensor  # `[rows, slots × width]`
    factors: tf.Tensor  # `[rows, width]`
    rates: tf.Tensor  # `[batch, blocks]`, or of each channel if there is one block
    diagonal: tf.Tensor  # `[batch, 2]`: f, and the original escape rate


class LocalStep(Stepper):
    """For rates, f and g that are `tables`, and a control whose `form` follows from its weights.

    Transition 2c is channel c, and 2c + 1 its way back. The last transition does nothing.

    Args:
        generic: The form at weights among which nothing cancels.
        diagonal: From states to f and the escape rate.
    """

    def __init__(
        self,
        tables: Tables,
        form: Callable[[np.ndarray], LocalForm],
        generic: LocalForm,
        diagonal: Callable[[tf.Tensor], tf.Tensor],
        precision: str,
    ) -> None:
        self._form, self._diagonal, self._dtype = form, diagonal, precision
        self._shape, self._size, self._values = tables.rule.shape, tables.size, tables.values
        self._channels = channels_of(tables.moves, self._values)
        self._lookup = Lookup(self._channels, *_pieces(generic), self._values, with_rates=True)
        self._lay_out_diagonal(tables)
        self._lay_out_jumps()
        self._lay_out_blocks(generic)
        chunk, each = int(np.clip(len(self._channels), 64, 1024)), 1 + self._slots
        touched = self._touched.shape[1] * self._width
        self.sizes = StepSizes(chunk, 2 * touched * each + 64, 16 * (self._padded * each + chunk))
        self._cached: tuple[bytes, list[np.ndarray]] = b"", []

    def _lay_out_diagonal(self, tables: Tables) -> None:
        known: dict[bytes, int] = {}
        pieces, stored, count = [], [], 0
        for column, terms in enumerate((tables.parts, tables.moves)):
            for term in terms:
                table = np.outer(term.weight.ravel(order="F"), np.eye(2)[column])
                if np.ptp(table[:, column]):
                    if (key := table.tobytes()) not in known:
                        known[key], count = count, count + len(table)
                        stored.append(table)
                    pieces.append(Piece(known[key], term.sites))
        self._of_diagonal = Lookup(self._channels, pieces, count + 1, self._values, False)
        self._steps = self._of_diagonal.change @ np.concatenate([*stored, np.zeros((1, 2))])

    def _lay_out_jumps(self) -> None:
        count, most = len(self._channels), max(len(each.before) for each in self._channels)
        sites = np.tile(self._size + np.arange(most), (count + 1, 1))
        before, after = np.zeros((2, count + 1, most), int)
        for number, channel in enumerate(self._channels):
            own = number, slice(len(channel.before))
            sites[own], before[own], after[own] = channel.sites, channel.before, channel.after
        self._sites = np.repeat(sites, 2, axis=0)[:-1].astype(np.int32)
        self._lands = np.stack([after, before], axis=1).reshape(-1, most)[:-1].astype(np.int32)
        real, marks = sites < self._size, self._values - 1
        rows = np.indices(sites.shape)[0]

        def by_site(entries: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array((entries[real], (rows[real], sites[real])), (count, self._size))

        def marked(state: np.ndarray) -> sparse.csr_array:
            on = real & (state > 0)
            places = rows[on], (sites * marks + state - 1)[on]
            return sparse.csr_array((np.ones(on.sum()), places), (count, self._size * marks))

        self._before, self._after, self._moved = (
            marked(before),
            marked(after),
            by_site(after - before),
        )
        self._own = sparse.kron(by_site(np.ones(sites.shape)), np.ones((1, marks)), format="csr")

    def _pair_fields(self, form: LocalForm) -> tuple[sparse.csr_array, np.ndarray]:
        """What the pair terms add to each channel's ΔV: linear in the other sites, and constant."""
        before, after = self._before, self._after
        pulls = (after - before) @ form.couplings
        inner = (pulls * (after + before)).sum(axis=1) / 2
        return pulls - pulls * self._own, inner + (after - before) @ form.field

    def _lay_out_blocks(self, generic: LocalForm) -> None:
        count, self._slots = self._lookup.starts.shape
        signed = self._pair_fields(generic)[0]
        codes, fields = self._lookup.codes(self._size), abs(signed)
        shifts = (self._moved @ codes.T).tocoo()
        pulled = (abs(self._after - self._before) @ fields.T).tocoo()
        sources = np.concatenate([shifts.row, pulled.row])
        blocks = np.concatenate([shifts.col // self._slots, pulled.col]) // _BLOCK
        touched = sparse.csr_array((np.ones(len(blocks)), (sources, blocks)), (count, count))
        most = int(np.diff(touched.indptr).max())
        if _SCATTERING * most * _BLOCK >= count:
            self._width, self._blocks = filled(count), 1
            self._touched = np.zeros((count + 1, 1), np.int32)
        else:
            self._width, self._blocks = _BLOCK, filled(-(-count // _BLOCK))
            # Lists are filled up with other blocks, since a block must not be written twice.
            lists = [*np.split(touched.indices, touched.indptr[1:-1]), np.zeros(0, int)]
            self._touched = np.array(
                [np.sort([*own, *np.setdiff1d(range(most), own)][:most]) for own in lists], np.int32
            )
        self._padded = self._width * self._blocks
        self._shifts = np.zeros((*self._touched.shape, self._slots, self._width), np.int32)
        target, slot = np.divmod(shifts.col, self._slots)
        place, column = self._placed(shifts.row, target)
        self._shifts[shifts.row, place, slot, column] = shifts.data
        self._pulled = pulled.row, pulled.col, *self._placed(pulled.row, pulled.col)
        # Channels whose updates are alike share them, which keeps them in the cache.
        likeness = np.hstack([self._shifts.reshape(count + 1, -1), self._pulls(signed).round(9)])
        _, self._firsts, kinds = np.unique(likeness + 0.0, True, True, axis=0)
        self._kinds = (2 * kinds.reshape(-1, 1) + [0, 1]).ravel()[:-1].astype(np.int32)
        self._codes, self._fields = codes.tocoo(), fields.tocoo()

    def _placed(self, sources: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each target channel is among the blocks that its source touches."""
        lists = (self._touched + self._blocks * np.arange(len(self._touched))[:, None]).ravel()
        found = np.searchsorted(lists, self._blocks * sources.astype(int) + targets // self._width)
        return found % self._touched.shape[1], targets % self._width

    def _pulls(self, fields: sparse.csr_array) -> np.ndarray:
        """For each channel, what it adds to the pair terms of the channels in its blocks."""
        sources, targets, place, column = self._pulled
        pulls = np.zeros((*self._touched.shape, self._width))
        change = (self._after - self._before) @ fields.T
        pulls[sources, place, column] = _entries(change, sources, targets)
        return pulls.reshape(len(pulls), -1)

    def shared(self, weights: np.ndarray, k: float) -> list[np.ndarray]:
        key = np.append(weights, k).tobytes()
        if key != self._cached[0]:
            form, lookup = self._form(weights), self._lookup
            tables = np.concatenate([[0.0], *(each.tables.ravel() for each in form.windows)])
            fields, constants = self._pair_fields(form)
            pulls = self._pulls(fields)[self._firsts]
            with np.errstate(all="ignore"):
                factors = np.exp(k * lookup.gain + lookup.change @ tables)
                parts = [
                    np.append(np.where(lookup.rate != 0, lookup.rate * factors, 0.0), 0.0),
                    np.exp(np.stack([pulls, -pulls], axis=1)).reshape(2 * len(pulls), -1),
                    np.array([k, -1.0]),
                    _entries(fields, self._fields.row, self._fields.col),
                    constants,
                ]
                self._cached = key, [part.astype(self._dtype) for part in parts]
        return self._cached[1]

    def noise(self, seed: tf.Tensor, batch: int) -> tf.Tensor:
        shape = [self.sizes.chunk, 2 + (self._blocks > 1), batch]
        return tf.random.stateless_uniform(shape, seed, dtype=tf.float64)

    def begin(self, x: tf.Tensor, shared: Terms) -> Terms:
        entries, _, _, fields, constants = shared
        flat, count = tf.reshape(x, [-1, self._size]), len(self._channels)
        marks = tf.equal(flat[:, :, None], tf.range(1, self._values, dtype=x.dtype))
        marks = tf.cast(tf.reshape(marks, [flat.shape[0], -1]), x.dtype)
        factors = tf.exp(_applied(self._fields, fields, marks) + constants)
        codes = _applied(self._codes, tf.constant(self._codes.data, x.dtype), flat)
        codes = tf.reshape(tf.cast(codes, tf.int32), [-1, count, self._slots]) + self._lookup.starts
        spare = [[0, 0], [0, self._padded - count]]
        codes = tf.pad(codes, [*spare, [0, 0]], constant_values=len(self._lookup.rate))
        codes = tf.transpose(tf.reshape(codes, [-1, self._width, self._slots]), [0, 2, 1])
        codes = tf.reshape(codes, [-1, self._slots * self._width])
        factors = tf.reshape(tf.pad(factors, spare, constant_values=1), [-1, self._width])
        rates = self._rates(codes, factors, entries)
        if self._blocks > 1:
            rates = tf.reshape(tf.reduce_sum(rates, axis=1), [-1, self._blocks])
        flat = tf.pad(tf.cast(flat, tf.int32), [[0, 0], [0, self._sites.shape[1]]])
        return _Carry(flat, codes, factors, rates, self._diagonal(x))

    def read(self, carry: Terms, shared: Terms) -> Terms:
        held = _Carry(*carry)
        states = tf.reshape(tf.cast(held.x[:, : self._size], self._dtype), [-1, *self._shape])
        return states, tf.reduce_sum(held.rates, 1) + tf.reduce_sum(held.diagonal * shared[2], 1)

    def boundary(self, carry: Terms, shared: Terms) -> tf.Tensor:
        return tf.zeros_like(carry[-1][:, 0])

    def _rates(self, codes: tf.Tensor, factors: tf.Tensor, entries: tf.Tensor) -> tf.Tensor:
        found = tf.split(tf.gather(entries, codes), self._slots, axis=1)
        signed = functools.reduce(tf.multiply, found)
        return tf.where(signed > 0, signed * factors, -signed / factors)

    def advance(
        self, carry: Terms, sums: tf.Tensor, noise: tf.Tensor, shared: Terms, timed: bool
    ) -> tuple[Terms, tf.Tensor]:
        def step(t: tf.Tensor, now: tuple[_Carry, list[tf.Tensor]]) -> object:
            held, sums = now
            left, total = sums[0], tf.reduce_sum(held.rates, axis=1)
            scgf = total + tf.reduce_sum(held.diagonal * shared[2], axis=1)
            wait = -tf.math.log(1 - noise[t, 0]) / tf.cast(total, tf.float64) if timed else _ONE
            arrives, spent = (wait <= left) & (total > 0), tf.minimum(wait, left)
            channel, entry = self._chosen(held, tf.cast(noise[t], self._dtype), shared[0])
            after, gain = self._jump(held, arrives, channel, entry, shared)
            if not timed:
                return after, [left - spent]
            observed = tf.cast(held.diagonal[:, 0], tf.float64) * spent + tf.cast(gain, tf.float64)
            weight = tf.cast(scgf, tf.float64) * spent
            return after, [left - spent, sums[1] + weight, sums[2] + observed]

        first = _Carry(*carry), tf.unstack(sums)[: 3 if timed else 1]
        carry, found = devices.repeat(step, first, self.sizes.chunk, has_time_left)
        return carry, tf.stack([*found, found[2]] if timed else found)

    def _jump(
        self, held: _Carry, arrives: tf.Tensor, channel: tf.Tensor, entry: tf.Tensor, shared: Terms
    ) -> tuple[_Carry, tf.Tensor]:
        """The carry after one jump of the walkers that make it, and g."""
        entries, pulls = shared[:2]
        channel = tf.where(arrives, channel, len(self._channels))
        rate, gain = (np.append(part, 0.0) for part in (self._lookup.rate, self._lookup.gain))
        transition = 2 * channel + tf.where(arrives, tf.gather(np.int32(rate < 0), entry), 0)
        gain = tf.gather(gain.astype(self._dtype), tf.where(arrives, entry, 0))
        x, diagonal = self._landed(held, channel, transition)
        kind, shifts = tf.gather(self._kinds, transition), self._shifts[self._firsts]
        shifts = np.stack([shifts, -shifts], axis=1).reshape(2 * len(shifts), -1)
        shifts = tf.reshape(tf.gather(shifts, kind), [-1, self._slots * self._width])
        pulls = tf.reshape(tf.gather(pulls, kind), [-1, self._width])
        if self._blocks == 1:
            codes, factors = held.codes + shifts, held.factors * pulls
            return _Carry(x, codes, factors, self._rates(codes, factors, entries), diagonal), gain
        first = np.arange(x.shape[0], dtype=np.int32)[:, None] * self._blocks
        rows = tf.reshape(tf.gather(self._touched, channel) + first, [-1])
        codes = tf.tensor_scatter_nd_add(held.codes, rows[:, None], shifts)
        factors = tf.gather(held.factors, rows) * pulls
        factors = tf.tensor_scatter_nd_update(held.factors, rows[:, None], factors)
        # Read after the writes, or the compiler would copy the arrays to keep the old values.
        sums = self._rates(tf.gather(codes, rows), tf.gather(factors, rows), entries)
        sums = tf.reduce_sum(sums, axis=1)
        rates = tf.tensor_scatter_nd_update(tf.reshape(held.rates, [-1]), rows[:, None], sums)
        return _Carry(x, codes, factors, tf.reshape(rates, held.rates.shape), diagonal), gain

    def _chosen(self, held: _Carry, noise: tf.Tensor, entries: tf.Tensor) -> Terms:
        """The channel, and the entry of its first slot."""
        chosen = choose(held.rates, noise[1])
        if self._blocks == 1:
            return chosen, pick(held.codes, chosen)
        row = chosen + np.arange(chosen.shape[0], dtype=np.int32) * self._blocks
        codes = tf.gather(held.codes, row)
        inside = choose(self._rates(codes, tf.gather(held.factors, row), entries), noise[2])
        return chosen * self._width + inside, pick(codes, inside)

    def _landed(self, held: _Carry, channel: tf.Tensor, transition: tf.Tensor) -> Terms:
        """The state and the diagonal after the jump. The way back undoes what the jump adds."""
        lookup, first = self._of_diagonal, np.arange(held.x.shape[0])[:, None] * held.x.shape[1]
        first, flat = first.astype(np.int32), tf.reshape(held.x, [-1])
        places = tf.reshape(tf.gather(self._sites, transition) + first, [-1, 1])
        lands = tf.reshape(tf.gather(self._lands, transition), [-1])
        flat = tf.tensor_scatter_nd_update(flat, places, lands)
        sites, powers, starts = (
            tf.gather(np.concatenate([part, 0 * part[:1]]), channel)
            for part in (lookup.sites, lookup.powers, lookup.starts)
        )
        codes = starts + tf.reduce_sum(tf.gather(flat, sites + first[:, :, None]) * powers, axis=2)
        back = tf.reduce_sum(tf.gather(self._steps.astype(self._dtype), codes), axis=1)
        return tf.reshape(flat, held.x.shape), held.diagonal - back


def _pieces(form: LocalForm) -> tuple[list[Piece], int]:
    """The windows as pieces of one vector, whose first entry is spare; and its length."""
    pieces, start = list[Piece](), 1
    for members, rows, tables in form.windows:
        starts = (start + rows * tables.shape[1]).tolist()
        pieces += map(Piece, starts, map(tuple, members.tolist()))
        start += tables.size
    return pieces, start


def _entries(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    matrix.sum_duplicates()  # sorted rows are searched faster
    return matrix[rows, columns] if len(rows) else np.zeros(0)


def _applied(pattern: sparse.coo_array, entries: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """The matrix with these entries, on each row."""
    places = np.stack(pattern.coords, 1).astype(np.int64)
    if np.prod(pattern.shape) <= _MOST_DENSE:
        return tf.matmul(rows, tf.scatter_nd(places[:, ::-1], entries, pattern.shape[::-1]))
    matrix = tf.SparseTensor(places, entries, pattern.shape)
    return tf.transpose(tf.sparse.sparse_dense_matmul(matrix, tf.transpose(rows)))
