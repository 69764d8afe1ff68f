"""What a control learns from a process: the shape and symmetries of its states."""

from dataclasses import dataclass
from math import prod
from typing import Literal, NamedTuple

import numpy as np

Kind = Literal["iid", "listed", "local", "continuous"]


@dataclass(frozen=True)
class Space:
    """The state space of a process. A built control has it as `self.space`.

    Attributes:
        kind: `"iid"`, `"listed"` (a matrix), `"local"` (a rule) or `"continuous"` (a diffusion).
        shape: The shape of one state.
        precision: The floating-point type of the simulation.
        continuous_time: Whether moves have rates, not probabilities.
        states: The number of listed states.
        transitions: The number of listed transitions.
        periods: One period a coordinate, 0 where there is none.
        levels: The two values that a lattice site takes; empty if there are more.
        translation: Whether process and observable are unchanged by shifting the lattice.
        inversion: Whether they are unchanged by swapping the two levels.
    """

    kind: Kind
    shape: tuple[int, ...]
    precision: str = "float64"
    continuous_time: bool = False
    states: int = 0
    transitions: int = 0
    periods: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    translation: bool = False
    inversion: bool = False

    @property
    def size(self) -> int:
        """The number of entries in one state."""
        return prod(self.shape)

    @property
    def dtype(self) -> str:
        """The type in which states reach functions and controls."""
        return "int32" if self.kind == "listed" else self.precision


class Changes(NamedTuple):
    """A lattice's moves. Move m adds `shifts[m]` to the values at `sites[m]`, modulo `values`."""

    sites: np.ndarray  # `[moves, most]` flat indices, padded with −1
    shifts: np.ndarray  # the same shape, padded with 0
    values: int

    @property
    def flips(self) -> np.ndarray | None:
        """As `SpinFlips.flips`, if each move flips one site or two."""
        spare = 2 - self.sites.shape[1]
        if self.values != 2 or spare < 0:
            return None
        return np.pad(self.sites, [(0, 0), (0, spare)], constant_values=-1)

    def everywhere(self, size: int) -> np.ndarray:
        """`[moves, size]`: the shift of every site."""
        dense = np.zeros((len(self.sites), size + 1), np.int8)
        dense[np.arange(len(dense))[:, None], self.sites] = self.shifts
        return dense[:, :-1]
