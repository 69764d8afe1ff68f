"""Exclusion processes on a ring or between two reservoirs."""

from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf

from ldstop_tf.errors import InputError, ReducibleError
from ldstop_tf.inputs import options
from ldstop_tf.processes.lattice import LatticeProcess, Numbers
from ldstop_tf.processes.local import SpinFlips
from ldstop_tf.processes.observable import Observable


class Exclusion(LatticeProcess, SpinFlips):  # type: ignore[misc]  # `rates` is a method here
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
        at_ends: tuple[Numbers | None, ...] = (None, None)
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
            at_ends = {"0>1": alpha, "1>0": gamma}, {"1>0": beta, "0>1": delta}
        hops = {"10>01": right, "01>10": left}
        super().__init__(hops, np.diff(filled), self.periodic, *at_ends)
        self.flips = self.changes.sites  # move i crosses bond i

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

    def _signed(self, weights: np.ndarray) -> Observable:
        return Observable(g=lambda x: self._directions(x) * weights, name="current")

    def current(  # type: ignore[override]
        self, bonds: int | Sequence[int] | Numbers | None = None
    ) -> Observable:
        """Hops to the right less hops to the left, in unit time, summed over bonds.

        Args:
            bonds: The bond or bonds to count; by default all, those to the reservoirs too. One
                bond of B gives the same SCGF at B times the k, but is harder to learn. Or a
                weight for each rule, as for any `LatticeProcess`.
        """
        if isinstance(bonds, Mapping):
            return super().current(bonds)
        count = len(self.flips)
        if bonds is None:
            return self._signed(np.ones(count))
        chosen = [options.count("A bond", bond, least=-count) for bond in np.ravel(bonds).tolist()]
        if not chosen or max(chosen) >= count:
            raise InputError(f"bonds={bonds!r} must name one or more of bonds 0 to {count - 1}.")
        weights = np.zeros(count)
        weights[chosen] = 1.0
        return self._signed(weights)

    def density(self) -> Observable:
        """The fraction of sites that are occupied. It fluctuates only with open ends."""
        return Observable(f=lambda x: tf.reduce_mean(x, axis=1), name="density")

    def entropy_production(self) -> Observable:
        """The log ratio of each move's rate to its reverse's, summed, in unit time."""
        pairs = {"`right` and `left`": (self.rules["10>01"], self.rules["01>10"])}
        if self.left and self.right:
            pairs["`enter_left` and `leave_left`"] = self.left["0>1"], self.left["1>0"]
            pairs["`enter_right` and `leave_right`"] = self.right["1>0"], self.right["0>1"]
        for pair, (forward, backward) in pairs.items():
            if bool(forward) != bool(backward):
                raise InputError(
                    "The entropy production is infinite, because a move cannot be reversed. Make "
                    f"both {pair} positive, or use `current()`."
                )
        inner, *ends = (np.log(one / other) if one else 0.0 for one, other in pairs.values())
        weights = np.full(len(self.flips), inner)
        if ends:
            weights[[0, -1]] = ends
        return self._signed(weights).named("entropy production")
