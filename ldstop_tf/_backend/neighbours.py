"""The partners of each particle: all the others, or those in the cells around it."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

_ROOM, _SPARE = 2.0, 12  # a list holds so many times the expected partners, and so many more
_CELLS_A_PARTICLE = 4


class Partners(NamedTuple):
    """Arrays are `[batch, particles, slots]`, or broadcast to that."""

    of: Callable[[tf.Tensor], tf.Tensor]  # from one value a particle, those of its partners
    apart: list[tf.Tensor]  # along each axis, to the partner's nearest image
    square: tf.Tensor  # of the distance
    counts: tf.Tensor  # 1 for a partner within reach, else 0; NaN where the list overflowed


Near = Callable[[Sequence[tf.Tensor]], Partners]  # from positions, by axis


def over_partners(values: tf.Tensor) -> tf.Tensor:
    """The sum along the last axis. XLA would fuse a plain sum with its terms into a slow loop."""
    return tf.tensordot(values, tf.ones([values.shape[-1], 2], values.dtype), 1)[..., 0]


class Neighbours:
    """Cell lists where they pay. They have a fixed length, since compiled code needs one.

    Args:
        box: One side an axis, 0 where it is open.
        reach: Partners further than this do not count. It may be infinite.
        density: The highest that is expected.
    """

    def __init__(self, count: int, box: Sequence[float], reach: float, density: float) -> None:
        self.count, self.box, self.reach = count, box, reach
        most = max(3, math.ceil((_CELLS_A_PARTICLE * count) ** (1 / len(box))))
        closed = [max(min(int(side / reach), most), 1) for side in box if side]
        rest = (_CELLS_A_PARTICLE * count / math.prod(closed)) ** (
            1 / max(len(box) - len(closed), 1)
        )
        cells = [closed.pop(0) if side else max(3, math.ceil(rest)) for side in box]
        self._cells = [number if number >= 3 else 1 for number in cells]
        # An open axis is wrapped round too. Far particles then share a cell, which does no harm.
        self._sizes = [
            side / n if side else reach for side, n in zip(box, self._cells, strict=True)
        ]
        volume = math.prod(
            min(n, 3) * size for n, size in zip(self._cells, self._sizes, strict=True)
        )
        slots = _ROOM * density * volume + _SPARE
        self.is_listed = 2 * slots < count
        self.slots = int(slots) if self.is_listed else count

    def __call__(self, positions: Sequence[tf.Tensor]) -> Partners:
        """`positions` has one `[batch, particles]` an axis."""
        dtype = positions[0].dtype
        if self.is_listed:
            index, counts = self._listed(positions)

            def of(values: tf.Tensor) -> tf.Tensor:
                return tf.gather(values, index, batch_dims=1)
        else:
            counts = 1 - tf.eye(self.count, dtype=dtype)

            def of(values: tf.Tensor) -> tf.Tensor:
                return values[:, None, :]

        return self._partners(positions, of, counts, self.reach)

    def nearest(self, positions: Sequence[tf.Tensor], slots: int, reach: float) -> Near:
        """Short lists of those now nearest, for the partners within `reach` a little later."""
        now, dtype = self(positions), positions[0].dtype
        nearness = tf.where(now.counts > 0, 1 - now.square / self.reach**2, -1)
        nearness, chosen = tf.math.top_k(tf.cast(nearness, tf.float32), slots + 1)
        if self.is_listed:
            chosen = tf.gather(self._listed(positions)[0], chosen, batch_dims=2)
        is_full = nearness[:, :, slots:] > 1 - (reach / self.reach) ** 2
        counts = tf.where(is_full, tf.constant(np.nan, dtype), tf.cast(nearness > 0, dtype))
        counts = (counts + 0 * now.counts[:, :, :1])[:, :, :slots]
        index = chosen[:, :, :slots] + self.count * tf.range(tf.shape(chosen)[0])[:, None, None]

        def of(values: tf.Tensor) -> tf.Tensor:
            return tf.gather(tf.reshape(values, [-1]), index)

        return lambda later: self._partners(later, of, counts, reach)

    def _partners(
        self,
        positions: Sequence[tf.Tensor],
        of: Callable[[tf.Tensor], tf.Tensor],
        counts: tf.Tensor,
        reach: float,
    ) -> Partners:
        apart = []
        for along, side in zip(positions, self.box, strict=True):
            plain = of(along) - along[:, :, None]
            turns = tf.stop_gradient(tf.floor(plain * (1 / side) + 0.5)) if side else 0.0
            apart.append(plain - side * turns)
        square = tf.add_n([part * part for part in apart])
        return Partners(of, apart, square, counts * tf.cast(square < reach**2, square.dtype))

    def _listed(self, positions: Sequence[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        total, cell = math.prod(self._cells), tf.zeros_like(positions[0], tf.int32)
        for along, size, number in zip(positions, self._sizes, self._cells, strict=True):
            wrapped = tf.cast(tf.floor(tf.stop_gradient(along) / size) % number, tf.int32)
            cell = cell * number + tf.clip_by_value(wrapped, 0, number - 1)
        batch, order = tf.shape(cell)[0], tf.argsort(cell, axis=1)
        own = cell + total * tf.range(batch)[:, None]
        filled = tf.math.unsorted_segment_sum(tf.ones_like(own), own, batch * total)
        filled = tf.reshape(filled, [batch, total])
        starts, slot = tf.cumsum(filled, axis=1, exclusive=True), tf.range(self.slots)
        # The cells' stretches of `order` are laid end to end.
        used, shift = tf.zeros_like(cell)[:, :, None], tf.zeros_like(slot)
        for beside in self._beside():
            there = tf.gather(beside, cell)
            start, number = (
                tf.gather(v, there, batch_dims=1)[:, :, None] for v in (starts, filled)
            )
            shift, used = tf.where(slot >= used, start - used, shift), used + number
        index = tf.gather(order, tf.minimum(slot + shift, self.count - 1), batch_dims=1)
        counts = (slot < used) & tf.not_equal(index, tf.range(self.count)[:, None])
        counts = tf.cast(counts, positions[0].dtype)
        return index, tf.where(used > self.slots, tf.constant(np.nan, counts.dtype), counts)

    def _beside(self) -> list[np.ndarray]:
        """For each direction, the cell that lies that way from each cell."""
        grid = np.arange(math.prod(self._cells), dtype=np.int32).reshape(self._cells)
        steps = itertools.product(*([-1, 0, 1] if number > 1 else [0] for number in self._cells))
        return [np.roll(grid, step, range(grid.ndim)).ravel() for step in steps]
