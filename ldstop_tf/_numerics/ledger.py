"""A listed process with its observable and its losses, as plain arrays."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


class UnaffordableError(Exception):
    """A sum would take too much work, or leave the range of floating point."""


class Budget:
    """Work, in about nanoseconds of one core. It is counted, not timed, so results repeat."""

    def __init__(self, work: float) -> None:
        self.left, self.aim = work, 0.0  # the error at which refining may stop

    def spend(self, work: float) -> None:
        if not work <= self.left:
            raise UnaffordableError
        self.left -= work


class Ledger(NamedTuple):
    """One entry a move, sorted by source. Two moves may join the same states."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray  # rates, or probabilities
    gains: np.ndarray  # what the move adds to the observable; in discrete time, f too
    f: np.ndarray  # what each state adds in unit time; zero in discrete time
    loss: np.ndarray  # the rate or the probability with which a path ends there
    timed: bool

    @classmethod
    def of_rows(
        cls, targets: np.ndarray, weights: np.ndarray, gains: np.ndarray, *rest: object
    ) -> "Ledger":
        """From arrays `[states, moves]`, in which a weight of zero is no move."""
        real = weights > 0
        return cls(np.nonzero(real)[0], targets[real], weights[real], gains[real], *rest)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return len(self.f)

    def by_state(self, on_moves: np.ndarray) -> np.ndarray:
        return np.bincount(self.sources, on_moves, self.size).astype(float)

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, (self.sources, self.targets)), (self.size,) * 2)

    def without(self, moves: np.ndarray) -> "Ledger":
        """These moves end the path."""
        kept = (column[~moves] for column in self[:4])
        return Ledger(*kept, self.f, self.loss + self.by_state(self.weights * moves), self.timed)  # type: ignore[call-arg, arg-type]

    def only(self, states: np.ndarray) -> "Ledger":
        """Paths end on leaving this mask of states, which are numbered anew."""
        inner, place = self.without(~states[self.targets]), np.cumsum(states) - 1
        own = states[inner.sources]
        sources, targets, weights, gains = (column[own] for column in inner[:4])
        rest = self.f[states], inner.loss[states], self.timed
        return Ledger(place[sources], place[targets], weights, gains, *rest)

    def reached(self, starts: np.ndarray, backwards: bool = False) -> np.ndarray:
        """A mask of the states that paths from `starts` can visit, or that lead to them."""
        graph = self.matrix(np.ones(len(self.weights)))
        graph = graph.T if backwards else graph
        return np.isfinite(csgraph.dijkstra(graph, indices=starts, min_only=True))
