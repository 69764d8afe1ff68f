"""Exclusion processes on a ring or between two reservoirs."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ldstop_tf.errors import InputError, ReducibleError
from ldstop_tf.inputs import options
from ldstop_tf.processes.local import SpinFlips
from ldstop_tf.processes.observable import Observable


class Exclusion(SpinFlips):
    """Particles that hop to empty neighbouring sites, in continuous time.

    The lattice is a ring, unless a rate for entering or leaving is given. A state holds 1 where
    there is a particle. Bond i leads into site i from its left, so an open lattice has
    `sites + 1` bonds, of which the first and the last join the reservoirs.

    Args:
        sites: The length of the lattice.
        particles: Their number, which a ring conserves. With open ends it only sets the start,
            by default half full.
        right: The rate of a hop to the right.
        left: The rate of a hop to the left: 0 gives the TASEP, and `left=right` the SSEP.
        enter_left: The rate at which the first site fills, usually called α.
        leave_right: The rate at which the last site empties, β.
        leave_left: The rate at which the first site empties, γ.
        enter_right: The rate at which the last site fills, δ.
    """

    def __init__(
        self,
        sites: int,
        particles: int | None = None,
        right: float = 1.0,
        left: float = 0.0,
        *,
        enter_left: float | None = None,
        leave_right: float | None = None,
        leave_left: float | None = None,
        enter_right: float | None = None,
    ) -> None:
        self.sites = options.count("sites", sites, least=2)
        options.within_limit("The number of sites", self.sites, "Use a shorter lattice.", 2**20)
        right = options.positive("right", right, or_zero=True)
        left = options.positive("left", left, or_zero=True)
        if not right + left:
            raise InputError("`right` and `left` are both 0. Make one of them positive.")
        ends = {
            "enter_left": enter_left,
            "leave_right": leave_right,
            "leave_left": leave_left,
            "enter_right": enter_right,
        }
        self.periodic = all(rate is None for rate in ends.values())
        filled = np.arange(self.sites + 1) * self._starting_number(particles) // self.sites
        super().__init__(x0=np.diff(filled))

        # One move a bond serves both directions, since the state allows only one of them.
        bonds = np.arange(self.sites if self.periodic else self.sites + 1)
        self.flips = np.stack([bonds, (bonds - 1) % self.sites], axis=1)
        self._forward, self._backward = np.full(len(bonds), right), np.full(len(bonds), left)
        if not self.periodic:
            alpha, beta, gamma, delta = (
                options.positive(name, 0.0 if rate is None else rate, or_zero=True)
                for name, rate in ends.items()
            )
            if not (alpha * right or delta * left) or not (beta * right or gamma * left):
                raise ReducibleError(
                    "With these rates some sites can never fill, or never empty. Give particles "
                    "a way in and a way out, such as `enter_left`, `right` and `leave_right`."
                )
            self.flips[[0, -1]] = [[0, -1], [self.sites - 1, -1]]
            self._forward[[0, -1]], self._backward[[0, -1]] = (alpha, beta), (gamma, delta)

    def _starting_number(self, particles: int | None) -> int:
        if particles is None:
            if self.periodic:
                raise InputError(
                    "A ring needs `particles`. For open ends, give rates such as `enter_left` "
                    "and `leave_right`."
                )
            return self.sites // 2
        number = options.count("particles", particles, least=int(self.periodic))
        most = self.sites - self.periodic
        if number > most:
            room = " and still let them move" if self.periodic else ""
            raise InputError(
                f"particles={particles!r}, but {self.sites} sites hold at most {most}{room}."
            )
        return number

    def _directions(self, x: tf.Tensor) -> tf.Tensor:
        """`[batch, bonds]`: 1 where a particle can cross to the right, −1 to the left, else 0."""
        if self.periodic:
            return tf.concat([x[:, -1:], x[:, :-1]], axis=1) - x
        # A reservoir always offers what its end site lacks.
        padded = tf.concat([1 - x[:, :1], x, 1 - x[:, -1:]], axis=1)
        return padded[:, :-1] - padded[:, 1:]

    def rates(self, x: tf.Tensor) -> tf.Tensor:
        """`[batch, bonds]`: the rate at which a particle crosses each bond."""
        directions = self._directions(x)
        return tf.maximum(directions * self._forward, -directions * self._backward)

    def _signed(self, weights: np.ndarray) -> Observable:
        return Observable(g=lambda x: self._directions(x) * weights)

    def current(self, bonds: int | Sequence[int] | None = None) -> Observable:
        """Hops to the right less hops to the left, in unit time, summed over bonds.

        Args:
            bonds: The bond or bonds to count; by default all, those to the reservoirs too. One
                bond of B gives the same SCGF at B times the k, but is harder to learn.
        """
        count = len(self.flips)
        if bonds is None:
            return self._signed(np.ones(count))
        chosen = [options.count("A bond", bond, least=-count) for bond in np.ravel(bonds).tolist()]
        if not chosen or max(chosen) >= count:
            raise InputError(f"bonds={bonds!r} must name one or more of bonds 0 to {count - 1}.")
        weights = np.zeros(count)
        weights[chosen] = 1.0
        return self._signed(weights)

    def activity(self) -> Observable:
        """The number of moves in unit time: hops either way, entries and exits."""
        return Observable(g=1.0)

    def density(self) -> Observable:
        """The fraction of sites that are occupied. It fluctuates only with open ends."""
        return Observable(f=lambda x: tf.reduce_mean(x, axis=1))

    def entropy_production(self) -> Observable:
        """The log ratio of each move's rate to its reverse's, summed, in unit time."""
        one_way = (self._forward > 0) != (self._backward > 0)
        if one_way.any():
            pair = (
                "`right` and `left`"
                if one_way[1]
                else "`enter_left` and `leave_left`"
                if one_way[0]
                else "`enter_right` and `leave_right`"
            )
            raise InputError(
                "The entropy production is infinite, because a move cannot be reversed. Make "
                f"both {pair} positive, or use `current()`."
            )
        used = self._forward > 0
        ratio = np.divide(self._forward, self._backward, out=np.ones(len(used)), where=used)
        return self._signed(np.log(ratio))
