"""Kinetically constrained models of glasses."""

import itertools

import numpy as np
import tensorflow as tf

from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.processes.lattice import LatticeProcess, Numbers
from ldstop_tf.processes.local import SpinFlips
from ldstop_tf.processes.observable import Observable


class _Constrained(LatticeProcess, SpinFlips):  # type: ignore[misc]  # `rates` is a method here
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
        self.periodic = boundary == "periodic"
        # On a ring the state without excitations is cut off from all the others.
        excited = max(1, round(self.c * self.sites))
        SpinFlips.__init__(self, x0=np.diff(np.arange(self.sites + 1) * excited // self.sites))

    def _flips(self, before: int, after: int, fixed: int) -> Numbers:
        """Rules that read so many neighbours on each side, beside `fixed` excited ones."""
        rules = {}
        for run in map("".join, itertools.product("01", repeat=before + 1 + after)):
            site = int(run[before])
            rate = (run.count("1") - site + fixed) * (1 - self.c if site else self.c)
            rules[f"{run}>{run[:before]}{1 - site}{run[before + 1 :]}"] = rate
        return rules

    def activity(self) -> Observable:
        """The number of flips in unit time. The inactive phase is at k < 0, which is s > 0."""
        return super().activity()

    def density(self) -> Observable:
        """The fraction of sites that are excited."""
        return Observable(f=lambda x: tf.reduce_mean(x, axis=1), name="density")


class East(_Constrained):
    """A chain in which a site can flip only while its left neighbour is excited.

    It then flips 0 → 1 at rate c, and 1 → 0 at rate 1 − c.

    Args:
        sites: The length of the chain.
        c: The density of excitations in equilibrium.
        boundary: `"periodic"` for a ring, which never loses its last excitation, or `"excited"`
            for a fixed excitation to the left of the first site.
    """

    def _declared(self) -> tuple[Numbers | None, ...]:
        return None if self.periodic else self._flips(0, 0, 1), self._flips(1, 0, 0), None


class FredricksonAndersen(_Constrained):
    """A chain in which a site flips in proportion to its number n of excited neighbours.

    It flips 0 → 1 at rate n c, and 1 → 0 at rate n (1 − c).

    Args:
        sites: The length of the chain.
        c: The density of excitations in equilibrium.
        boundary: `"periodic"` for a ring, which never loses its last excitation, or `"excited"`
            for a fixed excitation beyond each end.
    """

    def _declared(self) -> tuple[Numbers | None, ...]:
        if self.periodic:
            return None, self._flips(1, 1, 0), None
        inner = self._flips(1, 1, 0) if self.sites > 2 else None
        return self._flips(0, 1, 1), inner, self._flips(1, 0, 1)
