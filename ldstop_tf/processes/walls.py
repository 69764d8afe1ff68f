"""Where a diffusion cannot go, and where its g jumps."""

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf._numerics.singularities import Singularities, singularities
from ldstop_tf.processes.fields import Fields

_MOST_NUMBERS = 2**16  # segments times coordinates squared, at once
_TRIES = 8  # states in each octave of distance, at which rounding is measured
_NOISY = 0.05  # the share of a value that four units in the last place of the state may change
_OCTAVES, _GROWN = 13, 30.0  # a function has grown if it is that much larger than so far back
_HALVINGS, _RETREATS, _SEGMENTS = 128, 3, 128


class Walls:
    """A wall is a pole of the drift, a zero of the noise, or the end of the domain of either."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields

    @property
    def possible(self) -> bool:
        return self.fields.noise_varies or not self.fields.reading("drift").form.regular

    def is_open(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether there is no wall, at any scale, between two states, and the drift is known."""
        on_the_way = start + 0.5 ** np.linspace(0, _HALVINGS, 4096)[:, None] * (end - start)
        if self._is_killed(on_the_way).any() or self.loses_digits(start, end):
            return False
        if not self.possible:
            return True
        shares = 0.5 ** np.arange(_HALVINGS, -1, -1)
        # Nearer to the start than this, states have too few digits to zoom in.
        clear = shares * np.abs(end - start).max() >= 1e-3 * np.abs(start).max()
        shares = np.append(0.0, shares[clear])
        stops = start + shares[:, None] * (end - start)
        return not self._between(stops[:-1], stops[1:]).pole.any()

    @np.errstate(all="ignore")
    def loses_digits(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether the drift or f grows on the way until rounding swamps it.

        A difference quotient does that. A function that only oscillates does not grow.
        """
        fields = self.fields
        shares = 0.5 ** np.arange(_HALVINGS - 1, -1, -1)[:, None] * (1 - np.arange(_TRIES) / 17)
        states = (start + shares.reshape(-1, 1) * (end - start)).astype(fields.precision)
        nudged = states * (1 + 4 * np.finfo(fields.precision).eps)

        for function in (fields.drift, fields.f):
            here, there = (
                np.reshape(function(tf.constant(x)), (_HALVINGS, _TRIES, -1))
                for x in (states, nudged)
            )
            sizes, changes = np.abs(here).max(axis=1), np.abs(there - here).max(axis=1)
            is_noise = (changes > _NOISY * sizes) & (sizes < np.inf)
            before = np.fmax.accumulate(sizes, axis=0)[:-_OCTAVES]
            has_grown = (sizes[_OCTAVES:] > _GROWN * before) & (before > 0)
            if np.any(is_noise[_OCTAVES:] & has_grown):
                return True
        return False

    def stopped(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """`ends`, with those behind a wall drawn back towards their `starts`."""
        ends = np.where(self._is_killed(ends)[:, None], starts, ends)
        if not self.possible:
            return ends
        ends, rows = ends.copy(), np.arange(len(ends))
        for _ in range(_RETREATS):
            found = self._between(starts[rows], ends[rows])
            rows, share = rows[found.pole], 0.9 * found.place[found.pole, None]
            if not rows.size:
                break
            ends[rows] = starts[rows] + share * (ends[rows] - starts[rows])
        ends[rows] = starts[rows]
        return ends

    def _is_killed(self, states: np.ndarray) -> np.ndarray:
        if not self.fields.killing:
            return np.zeros(len(states), bool)
        return self.fields.is_killed(tf.constant(states, self.fields.precision)).numpy()

    def _between(self, starts: np.ndarray, ends: np.ndarray) -> Singularities:
        fields, size = self.fields, starts.shape[1]

        def along(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
            parts = []
            for some in np.array_split(
                np.arange(len(rows)), 1 + len(rows) * size**2 // _MOST_NUMBERS
            ):
                first, last = starts[rows[some], None], ends[rows[some], None]
                states = first + shares[some, :, None] * (last - first)
                parts.append(self._barriers(states.reshape(-1, size)))
            return np.concatenate(parts).reshape(*shares.shape, -1)

        return singularities(along, len(starts), float(np.finfo(fields.precision).eps))

    def _barriers(self, states: np.ndarray) -> np.ndarray:
        fields, x = self.fields, tf.constant(states, self.fields.precision)
        parts = [fields.drift(x)]
        if fields.noise_varies:
            parts.append(tf.math.reciprocal_no_nan(tf.reduce_sum(fields.noise(x) ** 2, axis=2)))
        return np.concatenate(parts, axis=1, dtype=float)


def g_jumps(fields: Fields, states: np.ndarray) -> bool:
    """Whether the noise carries walkers like these over a jump of g, or over its seam on a torus.

    Σ D_ij ∂_i g_j is the slope of g·σ along each column σ of the noise, so those are followed.
    """
    if not fields.g_varies or not len(states):
        return False
    if fields.reading("g").form.degree < np.inf and not fields.periods.any():
        return False
    periods, random = fields.periods, np.random.RandomState(0)
    count = max(_SEGMENTS, fields.columns)
    centres = states[random.randint(len(states), size=count)].astype(float)
    x = tf.constant(centres[:_SEGMENTS], fields.precision)
    noise, index = calculus.as_matrices(fields.noise(x), x).numpy(), np.arange(count)
    columns = noise[index % _SEGMENTS, :, index % noise.shape[2]].astype(float)
    extent = np.where(periods > 0, periods, np.ptp(states, axis=0))
    with np.errstate(all="ignore"):
        lengths = np.where(columns != 0, extent / np.abs(columns), np.inf).min(axis=1)
    spans = columns * (np.nan_to_num(lengths, posinf=0.0) * random.uniform(0.1, 2, count))[:, None]

    def along(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        y = centres[rows, None] + (shares[:, :, None] - 0.5) * spans[rows, None]
        y = np.where(periods > 0, y % np.where(periods > 0, periods, 1.0), y)
        g = fields.g(tf.constant(y.reshape(-1, y.shape[2]), fields.precision)).numpy()
        return np.sum(g.reshape(y.shape) * columns[rows, None], axis=2, keepdims=True)

    # Far above rounding, which a g that is a difference of large terms has much of.
    return bool(
        singularities(along, count, float(np.finfo(fields.precision).eps) ** 0.7).jump.any()
    )
