"""What a control and a step learn from a process of identical particles."""

from dataclasses import dataclass

import numpy as np

HEADING_WIDTHS = {1: 1, 2: 1, 3: 3}  # by the dimension: an angle, or a unit vector


@dataclass(frozen=True)
class Arrangement:
    """A state holds each particle in turn: its position, and then its heading if it is active.

    Attributes:
        box: One side an axis, 0 where it is open.
        cutoff: Of the pair force, or None.
        spacing: The usual distance to the nearest particle.
        core: Pairs are rarely nearer than this. It is 0 for a soft pair energy.
        wall: They are never nearer than this, which may be 0 too.
        centre, extent: The mean and the standard deviation of the positions, along each axis.
        density: The most particles in a unit volume, over a few spacings.
    """

    count: int
    box: tuple[float, ...]
    is_active: bool
    cutoff: float | None
    spacing: float
    core: float
    wall: float
    centre: tuple[float, ...]
    extent: tuple[float, ...]
    density: float
    is_trapped: bool = False  # there is an external force

    @property
    def dimensions(self) -> int:
        return len(self.box)

    @property
    def width(self) -> int:
        """The entries of one particle."""
        return self.dimensions + self.is_active * HEADING_WIDTHS[self.dimensions]

    @property
    def half_box(self) -> float:
        return min((side / 2 for side in self.box if side), default=np.inf)
