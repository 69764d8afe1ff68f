"""The closed class of states that x0 falls into, as labels on the bonds of the chain.

Labels serve as quantum numbers do. They hold any conserved number or parity, and they leave out
states that cannot be reached, whose eigenvalue may well be larger.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ldstop_tf.errors import ReducibleError
from ldstop_tf.processes.tables import UnsuitableError
from ldstop_tf.sampling.matrix_product import operators
from ldstop_tf.sampling.matrix_product.diagrams import Closure, Diagrams, Move
from ldstop_tf.sampling.matrix_product.policy import POLICY

_MOST_CLASSES = 64  # on the way down from a transient x0


class Sector(NamedTuple):
    """Two deterministic automata, which read a state from either end. −1 rejects.

    Attributes:
        ahead: At each position, from `[left label, value]` to the left label of the next bond.
        behind: From `[right label of the next bond, value]` to the right label of this one.
        joins: At each bond, `[left label, right label]`: whether the halves make a state.
    """

    ahead: list[np.ndarray]
    behind: list[np.ndarray]
    joins: list[np.ndarray]
    is_isolated: bool  # no move leads into it from outside

    def mirrored(self) -> "Sector":
        joins = [each.T for each in self.joins[::-1]]
        return Sector(self.behind[::-1], self.ahead[::-1], joins, self.is_isolated)

    def holds(self, state: np.ndarray) -> bool:
        label = 0
        for table, value in zip(self.ahead, state, strict=True):
            if (label := table[label, value]) < 0:
                return False
        return True

    @property
    def log_count(self) -> float:
        """The logarithm of the number of states."""
        logs = np.zeros(1)
        for table in self.ahead[::-1]:
            logs = np.logaddexp.reduce(np.append(logs, -np.inf)[table], axis=1)
        return float(logs[0])


def find_sector(
    moves: Sequence[Move], start: np.ndarray, values: int, shown: Callable[[np.ndarray], str]
) -> Sector:
    """`start` is by position, and `shown` words such a state for an error."""
    store = Diagrams(len(start), values)
    undone = [
        (
            positions,
            [-shift % values for shift in shifts],
            np.roll(allowed, shifts, range(allowed.ndim)),
        )
        for positions, shifts, allowed in moves
    ]
    with store.depth():
        if _is_balanced(moves, undone):  # then whatever is joined at all is joined both ways
            closed = returning = Closure(store, [*moves, *undone]).of(start)
        else:
            both = Closure(store, moves), Closure(store, undone)
            closed, returning = _closed_class(*both, start, shown)
        sector = _both_ways(store.layers(closed), closed == returning)
        if sector.log_count == 0:
            state = store.outside(closed, 0)
            raise ReducibleError(
                f"The rule reaches the absorbing state {shown(start if state is None else state)}, "
                "which has no way out. Add a move that leaves it, or forbid those that enter it."
            )
    return sector


def _is_balanced(moves: Sequence[Move], undone: Sequence[Move]) -> bool:
    """Whether as many moves enter each state as leave it."""
    excess = operators.strings(
        (positions, [0] * len(positions), sign * allowed.astype(float))
        for sign, some in ((1, moves), (-1, undone))
        for positions, _, allowed in some
    )
    return not any(excess.values())


def _closed_class(
    forward: Closure, backward: Closure, start: np.ndarray, shown: Callable[[np.ndarray], str]
) -> tuple[int, int]:
    """The class, and all states that lead to it."""
    store, state = forward.store, start
    for _ in range(_MOST_CLASSES):
        reached, returning = forward.of(state), backward.of(state)
        if (lower := store.outside(reached, returning)) is not None:
            state = lower
            continue
        if (apart := store.outside(forward.of(start), returning)) is not None:
            raise ReducibleError(
                f"From x0 the rule can reach both {shown(state)} and {shown(apart)}, and neither "
                "leads to the other, so the long-time answer depends on chance. Start from one of "
                "them, or add moves that join them."
            )
        return reached, returning
    raise UnsuitableError("x0 is far from any closed class of states")


def _both_ways(ahead: list[np.ndarray], is_isolated: bool) -> Sector:
    """A right label is the set of left labels that its half completes."""
    joins, behind = [np.ones((1, 1), bool)], []
    for table in ahead[::-1]:
        completes = np.pad(joins[-1], [(0, 1), (0, 0)])[table]  # [left, value, right]
        sets = completes.transpose(2, 1, 0).reshape(-1, len(table))
        alive, labels = sets.any(axis=1), np.full(len(sets), -1)
        distinct, labels[alive] = np.unique(sets[alive], axis=0, return_inverse=True)
        if max(distinct.shape) > POLICY.most_labels:
            raise UnsuitableError("the states that x0 can reach have no simple description")
        behind.append(labels.reshape(-1, table.shape[1]))
        joins.append(distinct.T)
    return Sector(ahead, behind[::-1], joins[::-1], is_isolated)
