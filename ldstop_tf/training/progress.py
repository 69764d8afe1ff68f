"""How far a sweep has come. A checkpoint holds these records under their field names."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ldstop_tf.core.methods import Memory, Pool
from ldstop_tf.core.point import Point


@dataclass
class Progress:
    """Of the epochs at one k."""

    k: float
    reported: bool
    size: float  # the observable's usual one
    epoch: int = 0
    history: dict[str, list[float]] = field(default_factory=dict)
    refused: int = 0  # updates in a row
    settled_at: int | None = None
    failed: bool = False


@dataclass
class Approach:
    """Of the steps towards one reported k."""

    target: float | None = None
    failed: list[float] = field(default_factory=list)
    halve: bool = False
    announced: bool = False
    tries: int = 0


class Working(NamedTuple):
    """What a method and its mean hold."""

    memory: Memory
    walkers: Pool


@dataclass
class Member:
    """One k of a concurrent sweep. Each has an optimiser, or its momentum would push the next."""

    method: Working
    optimizer: list[np.ndarray]
    progress: Progress


@dataclass
class Polynomial:
    """The concurrent model, held by its `values` at the k, as changes from the `base` weights."""

    k: list[float]
    members: list[Member]
    base: np.ndarray
    values: np.ndarray
    moved: np.ndarray  # the same after each member's own step
    round: int
    turn: int = 0
    stopping: bool = False
    trained: bool = False


@dataclass
class Findings:
    """What the default fit has found besides its points."""

    origin: Point | None = None  # k = 0, by the solver
    unsolved: list[float] = field(default_factory=list)  # where the solver gave up
    homes: list[Point] | None = None  # other basins; None before the search
    rivals: list[Point] = field(default_factory=list)  # trained away from the outward sweep


class Snapshot(NamedTuple):
    """Everything needed to go on to the same result, bit for bit."""

    points: list[Point]
    origin: Point | None
    start: Point | None
    basins: list[list[float]]
    weights: np.ndarray
    optimizer: list[np.ndarray]
    method: Working
    callbacks: list[dict[str, object]]  # Keras's counters
    progress: Progress | None
    approach: Approach
    waypoint: Point | None
    model: Polynomial | None = None
    findings: Findings | None = None  # None where the sweep gives the control's bound
