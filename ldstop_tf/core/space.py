"""What a control learns from a process: the shape and symmetries of its states."""

from dataclasses import dataclass
from math import prod
from typing import Literal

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
