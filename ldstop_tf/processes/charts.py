"""A piece of a law as a density on all of space, with about unit width, for importance sampling."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import distributions, pieces
from ldstop_tf._backend.pieces import Piece

_MOST_OUTCOMES = 2**16


class Chart:
    """Called on points `[n, size]`, it gives f and ln p. A count is a point, rounded."""

    def __init__(self, piece: Piece, f: Callable[[tf.Tensor], tf.Tensor]) -> None:
        self.piece, self.f, draws = piece, f, piece.draws()
        self.shape = draws.shape[1:]
        self.outcomes = distributions.outcomes(piece.law, _MOST_OUTCOMES)
        self.bijector = pieces.free_coordinates(piece.law, draws)
        if self.outcomes is not None:
            draws = np.arange(len(self.outcomes), dtype=float)
        elif self.bijector is not None:
            draws = np.asarray(self.bijector.inverse(tf.constant(draws, piece.law.dtype)), float)
        draws = np.where(np.isfinite(draws), draws, np.nan).reshape(len(draws), -1)
        low, self.centre, high = np.nanpercentile(draws, [16, 50, 84], axis=0)
        self.width = (high - low) / 2 + (self.bijector is None)
        self.limits = self._limits()

    def _limits(self) -> np.ndarray:
        """The points past which a value has too few digits to differ from an end of the support."""
        law, limits = self.piece.law, np.array([-np.inf, np.inf])
        if self.bijector is None or self.shape:
            return limits
        ends, numbers = distributions.support_ends(law), np.finfo(law.dtype.as_numpy_dtype)
        for end in np.ravel(() if ends is None else ends[np.isfinite(ends)]):
            gap = numbers.eps**0.7 * abs(end) + numbers.tiny**0.8
            inner = end + np.sign(self.bijector.forward(tf.zeros([], law.dtype)) - end) * gap
            u = float(self.bijector.inverse(tf.constant(inner, law.dtype)))
            limits[int(u > 0)] = (u - self.centre[0]) / self.width[0]
        return limits

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        within = np.clip(points, *self.limits)
        f, density = self._at(within)
        # A pole at an end holds weight out there, where a power law is a straight line.
        beyond = np.flatnonzero(points[:, 0] != within[:, 0])
        if beyond.size:
            excess = points[beyond] - within[beyond]
            inner = self._at(within[beyond] - np.sign(excess) / self.width)
            for values, before in zip((f, density), inner, strict=True):
                values[beyond] += (values[beyond] - before) * np.abs(excess * self.width)[:, 0]
        return f, density

    def _at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law, u = self.piece.law, (self.centre + self.width * points).reshape(-1, *self.shape)
        density = np.full(len(u), self.piece.log_weight + np.log(self.width).sum())
        if self.bijector is not None:
            free = tf.constant(u, law.dtype)
            z = tf.cast(tf.identity(self.bijector.forward(free)), tf.float64).numpy()
            density += np.asarray(self.bijector.forward_log_det_jacobian(free, len(self.shape)))
        elif self.outcomes is not None:
            index = np.clip(np.rint(u), 0, len(self.outcomes) - 1).astype(int)
            z, density = self.outcomes[index], np.where(index == np.rint(u), density, -np.inf)
        else:
            z = np.rint(u)
        density += distributions.log_density(law, tf.constant(z)).numpy()
        f, possible = np.zeros(len(u)), np.isfinite(density)
        if possible.any():
            f[possible] = self.f(self.piece.forward(z[possible]))
        return f, density
