"""The numbers that steer the matrix-product solver. None has a unit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """A weight is a squared Schmidt value. A unit of work is about a second of one core."""

    most_channels: int = 128  # of the operator
    most_set_operations: int = 2_000_000  # in finding the reachable states
    most_labels: int = 4096
    first_weight: float = 1e-6  # the least that is kept
    known_weight: float = 1e-10  # these two for a start that is known to be close
    known_bond: int = 32
    least_weight: float = 1e-30
    tightening: float = 1e-2
    first_bond: int = 12
    widening: float = 1.5
    most_bond: int = 256
    most_numbers: int = 2**25  # in the control
    krylov: tuple[int, int] = (16, 96)  # the usual and the most vectors at one site
    most_sweeps: int = 36  # at one truncation
    opening_sweeps: int = 2  # from one state, under the generator's symmetric part
    most_restarts: int = 8  # of a vector with a node
    reduction: float = 0.05  # of the residual at one site
    aim: float = 1e-2  # of the default allowance, while work is cheap
    aim_in_a: float = 3e-8  # relative
    cheap_work: float = 4.0  # beyond it the aim loosens, as the sixth power of the work
    cheap_sites: int = 128  # a longer chain gets more in proportion
    loosest_aim: float = 3e-5
    most_work: float = 60.0
    extra_work_asked: float = 30.0
    curvature: float = 3e-3  # the relative error aimed at in λ''(0)
    large_error: float = 1e-4  # relative; beyond it populations are tried
    guide_bond: int = 24  # walkers pay its square at every step
    hope: float = 10.0  # times its margin: what a start that is behind may yet gain
    lead: float = 2.0  # the most work that one start gets, over that of another
    same_phase: float = 0.7  # the overlap of two starts that have met
    broken_symmetry: float = 0.05  # in the mean of a site
    typical_states: int = 256


POLICY = Policy()
