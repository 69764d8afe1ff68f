"""What a sweep needs from a way to take the mean, and from a way to improve the control."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point

Logs = dict[str, float]  # Keras's: "loss", "A", "K", "local_variance"
Tolerance = Callable[[Point], float]  # the error in λ that is aimed at


class Aim(NamedTuple):
    """How to measure a frozen control."""

    tolerance: Tolerance
    insist: bool = False  # allows far more effort
    tangent: np.ndarray | None = None  # dθ/dk; the slope of Λ along it is a control variate for a
    reach: float = np.inf
    is_final: bool = True  # the errors are reported, so a time step's bias must be in them


class Pool(NamedTuple):
    """All that a `Mean` carries from one epoch to the next."""

    states: np.ndarray
    stride: int
    mixed: bool
    seed: int
    stream: list[int]
    drawn: int


class Mean(Protocol):
    """A way to average the local SCGF over the controlled process: sampled, or summed."""

    pool: Pool

    def warm_up(self) -> tuple[Point, list[list[float]]]:
        """The start at k = 0; and for other basins, their observable and escape rate."""

    def begin(self, k: float, anchor: Point, attempt: int) -> None:
        """Start `k` from the weights and states of a finished point."""

    def measure(self, weights: np.ndarray, k: float, aim: Aim) -> Point:
        """The estimates from a frozen control."""

    def completed(self, point: Point) -> Point:
        """Any estimate, made exact where there is a sum over all states that needs no control."""

    def audited(self, point: Point) -> Point:
        """Any estimate, with the bracket, the gap and the faults that such sums reveal."""


@dataclass
class Memory:
    """All that a `Method` changes during one k. Subclass it: a checkpoint holds every field."""

    losses: list[float] = field(default_factory=list)
    sums: list[np.ndarray] = field(default_factory=list)  # for the average over epochs

    def forget_epochs(self) -> None:
        """Drop the series, which belong to another k."""
        self.losses, self.sums = [], []


class Limits(NamedTuple):
    """What a `Method` allows itself."""

    most_epochs: int  # where `epochs` is left out
    tolerated_gap: float = 0.0  # the least bias, relative to the rate, that is a fault


class Outlook(enum.Enum):
    """What more epochs would bring."""

    IMPROVING = enum.auto()
    SETTLED = enum.auto()
    PAST_EDGE = enum.auto()  # finite so far, but what a k past the edge of the domain gives


class Method(Protocol):
    """Gives the updates at one k, says when they have settled, and makes the estimate."""

    limits: Limits
    memory: Memory

    def begin(self, k: float, anchor: Point) -> None:
        """Make a new `memory`. The control already has the anchor's weights."""

    def compute(self, k: float) -> tuple[np.ndarray, Logs]:
        """One epoch: the vector to step against, and the logs."""

    def outlook(self, k: float, usual_size: float, origin: Point | None) -> Outlook:
        """`origin` is the point at k = 0, given only where λ could be infinite."""

    def estimate(self, k: float, reported: bool) -> Point:
        """The estimates. Those of an unreported step need only be good enough to go on from."""

    def fault(self, point: Point) -> Fault | None:
        """Whether training stopped too early; for an empty point, whether it caused a blow-up."""
