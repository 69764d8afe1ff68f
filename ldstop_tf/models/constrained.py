"""Kinetically constrained models of glasses."""

import numpy as np
import tensorflow as tf

from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.processes.local import SpinFlips
from ldstop_tf.processes.observable import Observable


class _Constrained(SpinFlips):
    def __init__(self, sites: int, c: float, boundary: str = "periodic") -> None:
        self.sites = options.count("sites", sites, least=2)
        options.within_limit("The number of sites", self.sites, "Use a shorter lattice.", 2**20)
        self.c = options.number("c", c)
        if not 0 < self.c < 1:
            raise InputError(
                f"c={c!r} must lie strictly between 0 and 1. At temperature T it is "
                "1 / (1 + exp(1 / T))."
            )
        self.boundary = options.one_of("boundary", boundary, ("periodic", "excited"))
        # On a ring the state without excitations is cut off from all the others.
        excited = max(1, round(self.c * self.sites))
        super().__init__(x0=np.diff(np.arange(self.sites + 1) * excited // self.sites))

    def _constraint(self, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError

    def rates(self, x: tf.Tensor) -> tf.Tensor:
        """`[batch, sites]`: the rate at which each site flips."""
        if self.boundary == "periodic":
            before, after = x[:, -1:], x[:, :1]
        else:
            before = after = tf.ones_like(x[:, :1])
        left, right = tf.concat([before, x[:, :-1]], 1), tf.concat([x[:, 1:], after], 1)
        return self._constraint(left, right) * (self.c + (1 - 2 * self.c) * x)

    def activity(self) -> Observable:
        """The number of flips in unit time. The inactive phase is at k < 0, which is s > 0."""
        return Observable(g=1.0)

    def density(self) -> Observable:
        """The fraction of sites that are excited."""
        return Observable(f=lambda x: tf.reduce_mean(x, axis=1))


class East(_Constrained):
    """A chain in which a site can flip only while its left neighbour is excited.

    It then flips 0 → 1 at rate c, and 1 → 0 at rate 1 − c.

    Args:
        sites: The length of the chain.
        c: The density of excitations in equilibrium.
        boundary: `"periodic"` for a ring, which never loses its last excitation, or `"excited"`
            for a fixed excitation to the left of the first site.
    """

    def _constraint(self, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        return left


class FredricksonAndersen(_Constrained):
    """A chain in which a site flips in proportion to its number n of excited neighbours.

    It flips 0 → 1 at rate n c, and 1 → 0 at rate n (1 − c).

    Args:
        sites: The length of the chain.
        c: The density of excitations in equilibrium.
        boundary: `"periodic"` for a ring, which never loses its last excitation, or `"excited"`
            for a fixed excitation beyond each end.
    """

    def _constraint(self, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        return left + right
