"""Far-flung draws of a law that cannot be summed, to find what ordinary draws never reach."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import special

from ldstop_tf._backend.distributions import Parameterisation, log_density, tfd
from ldstop_tf.core.point import Point

_DISTANCES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # in the family's unconstrained parameters
_MOST_DRAWS, _MOST_NUMBERS = 512, 2**14  # from one member
_TYPICAL_DRAWS, _MOST_ROUNDS = 2**14, 16


class Outliers:
    """Draws from distant members of the law's own family, which share its support."""

    @np.errstate(all="ignore")
    def __init__(
        self, law: tfd.Distribution, f: Callable[[tf.Tensor], tf.Tensor], precision: str
    ) -> None:
        self.law, self.f, self.precision = law, f, precision
        family = Parameterisation(law)
        members = [law, *(family(tf.constant(offset)) for offset in _offsets(family.size))]
        size = int(tf.size(law.sample(seed=(0, 0))))
        count, usable, draws = int(np.clip(_MOST_NUMBERS // size, 2, _MOST_DRAWS)), [], []
        for index, member in enumerate(members):
            try:
                draws.append(tf.cast(member.sample(count, seed=(1, index)), precision))
            except (tf.errors.InvalidArgumentError, ValueError):  # a law that validates
                continue
            usable.append(member.copy(validate_args=False) if member.validate_args else member)
        x = tf.concat(draws, axis=0)
        densities = np.array([log_density(member, x) for member in usable], float)
        # Each draw stands for this much of the space.
        volume = -special.logsumexp(np.fmax(densities, -np.inf), axis=0) - np.log(count)
        values = f(x).numpy().astype(float)
        kept = np.isfinite([volume, values, densities[0]]).all(axis=0)
        self._x = tf.boolean_mask(x, kept)
        self._log_volume, self._f, self._density = volume[kept], values[kept], densities[0, kept]

    @np.errstate(all="ignore")
    def bias(self, control: tfd.Distribution, point: Point, allowed: float) -> float:
        """The share of e^λ lost where the local SCGF leaves the range that `control` draws.

        Draws are added until that is below `allowed`, or as many as the estimate had.
        """
        k, low, high = point.k, np.inf, -np.inf
        tilted, own = k * self._f + self._density, log_density(control, self._x).numpy()
        shares = np.exp(tilted - point.scgf + self._log_volume) - np.exp(own + self._log_volume)
        draws = np.nan_to_num(np.divide(point.local_variance, point.scgf_err**2), posinf=0.0)
        for index in range(int(np.clip(draws / _TYPICAL_DRAWS, 1, _MOST_ROUNDS))):
            x = tf.cast(control.sample(_TYPICAL_DRAWS, seed=(2, index)), self.precision)
            seen = np.asarray(k * self.f(x) + log_density(self.law, x) - log_density(control, x))
            low, high = min(low, np.nanmin(seen)), max(high, np.nanmax(seen))
            # What n draws never reach has a probability near 1/n: no outlier stands for more.
            cap = np.exp(-own - self._log_volume) / ((index + 1) * _TYPICAL_DRAWS)
            unseen = (tilted - own < low) | (tilted - own > high)
            bias = float((shares * np.minimum(cap, 1.0))[unseen].sum())
            if abs(bias) <= allowed:
                break
        return bias


def _offsets(size: int) -> list[np.ndarray]:
    """All parameters together, and a few at a time, each way."""
    if not size:
        return []
    random = np.random.RandomState(0)  # a stream that NumPy never changes
    offsets = []
    for distance in _DISTANCES:
        few = random.choice([-1.0, 1.0], (4, size)) * (random.rand(4, size) < max(0.4, 1 / size))
        offsets += [sign * distance * way for way in (np.ones(size), *few) for sign in (1, -1)]
    return list(np.unique(offsets, axis=0))
