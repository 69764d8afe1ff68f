"""The numbers that steer the grid solver. None has a unit."""

from dataclasses import dataclass, replace


class UnresolvedError(Exception):
    """No grid that can be afforded settles the problem. The message says why."""


@dataclass(frozen=True)
class Policy:
    """For one number of dimensions."""

    fewest_nodes: int  # along an axis
    most_pilot_nodes: int  # while the box is sought
    most_nodes: int
    multiples: tuple[int, ...]  # of one base grid, for successive grids
    best_accuracy: float  # relative; the box is not made wide enough for more
    most_knots: int  # of the potential, along an axis
    scouts: int  # points that look for wells and peaks
    most_landmarks: int = 12
    most_framings: int = 30
    growth: float = 0.25  # of a leaking side, as a share of the stretched axis
    box_share: float = 0.02  # of the allowance, for cutting the tails off
    coarseness: float = 1.2  # of the first grid: the typical change of a logarithm over a cell
    fewest_grids: int = 5
    highest_order: int = 4  # powers of h² removed
    most_splits: int = 4000  # of cells in which a field is rough
    worst_error: float = 0.03  # relative; beyond it an estimate of the error means little
    most_retries: int = 2  # when finer grids leak where the pilot did not

    def warier(self, size: int) -> "Policy":
        """With finer pilots, and a wider box."""
        fewest = min(
            int(self.fewest_nodes * 8 ** (1 / size)), int(self.most_pilot_nodes ** (1 / size))
        )
        return replace(self, fewest_nodes=fewest, box_share=1e-3 * self.box_share)


_HALF_OCTAVES = tuple(base * 2**octave for octave in range(11) for base in (3, 4))

POLICIES = {
    1: Policy(96, 12_000, 70_000, _HALF_OCTAVES, 1e-13, 2048, 400),
    2: Policy(15, 8_000, 64_000, (3, 4, 5, *_HALF_OCTAVES[2:]), 1e-8, 160, 800, most_retries=1),
    3: Policy(9, 5_000, 33_000, (3, 4, 5, 6, 7, 8, 10, 12), 1e-4, 44, 1200, most_retries=0),
}

# With jumps or a cycle. `fewest_nodes` is then the base of the `multiples`.
HYBRID_POLICIES = {
    1: Policy(40, 0, 40_000, _HALF_OCTAVES[1:14], 1e-10, 1024, 0, most_framings=80),
    2: Policy(12, 0, 60_000, (4, 5, 6, 8, 10, 12, 16, 20, 24), 2e-6, 96, 0, most_framings=60),
}
