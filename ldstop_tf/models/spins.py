"""The contact process, and Glauber's Ising model."""

import itertools
import math

import numpy as np
import tensorflow as tf
from scipy import special

from ldstop_tf.inputs import options
from ldstop_tf.processes.lattice import LatticeProcess
from ldstop_tf.processes.observable import Observable


class ContactProcess(LatticeProcess):
    """Infected sites, 1, which recover and infect their neighbours. All start infected.

    Args:
        sites: The length of a chain, or the shape of a lattice.
        infection: The rate at which an infected site infects each healthy neighbour. With
            recovery at rate 1, a chain is critical at about 1.649.
        spontaneous: The rate at which a healthy site falls ill by itself. At 0 the healthy
            lattice is absorbing, and `fit` refuses it.
        recovery: The rate at which an infected site recovers.
        periodic: Whether the lattice wraps round.
    """

    def __init__(
        self,
        sites: int | tuple[int, ...],
        infection: float,
        spontaneous: float,
        recovery: float = 1.0,
        periodic: bool = True,
    ) -> None:
        spread = options.positive("infection", infection, or_zero=True)
        rules = {
            "10>11": spread,
            "01>11": spread,
            "0>1": options.positive("spontaneous", spontaneous, or_zero=True),
            "1>0": options.positive("recovery", recovery),
        }
        shape = [options.count("sites", length, least=2) for length in np.ravel(sites).tolist()]
        options.within_limit("The number of sites", math.prod(shape), "Use fewer.", 2**20)
        super().__init__(rules, np.ones(shape), periodic)

    def density(self) -> Observable:
        """The fraction of sites that are infected."""
        return self.count({"1": 1 / self.x0.size}).named("density")


class GlauberIsing(LatticeProcess):
    """A chain of spins s = 2x − 1, each flipping at the rate 1 / (1 + exp ΔE).

    The energy, in units of the temperature, is E = −coupling Σ s s′ − field Σ s.

    Args:
        sites: The length of the chain.
        coupling: Positive for a ferromagnet.
        field: Positive to favour s = 1.
        periodic: A ring, or else a chain with free ends.
    """

    def __init__(
        self, sites: int, coupling: float, field: float = 0.0, periodic: bool = True
    ) -> None:
        sites = options.count("sites", sites, least=3)
        options.within_limit("The number of sites", sites, "Use a shorter lattice.", 2**20)
        self._coupling = options.number("coupling", coupling)
        self._field = options.number("field", field)
        ends = (None, None) if periodic else (self._flips(0, 1), self._flips(1, 0))
        super().__init__(self._flips(1, 1), np.ones(sites), periodic, *ends)

    def _flips(self, before: int, after: int) -> dict[str, float]:
        rules = {}
        for run in map("".join, itertools.product("01", repeat=before + 1 + after)):
            spins = [2 * int(digit) - 1 for digit in run]
            spin = spins.pop(before)
            rate = special.expit(-2 * spin * (self._coupling * sum(spins) + self._field))
            rules[f"{run}>{run[:before]}{int(spin < 0)}{run[before + 1 :]}"] = float(rate)
        return rules

    def magnetisation(self) -> Observable:
        """Σ s."""
        return Observable(f=lambda x: tf.reduce_sum(2 * x - 1, axis=1), name="magnetisation")

    def energy(self) -> Observable:
        """E, in units of the temperature."""
        bond, site = self._coupling, self._field
        weights = {"00": -bond, "11": -bond, "01": bond, "10": bond, "1": -site, "0": site}
        return self.count(weights).named("energy")
