"""Listing every move of a discrete process."""

from dataclasses import dataclass

import numpy as np

from ldstop_tf.errors import InputError, ReducibleError, SizeError
from ldstop_tf.exact.kinds import Listed, Local
from ldstop_tf.inputs.values import move_values, state_values
from ldstop_tf.processes.observable import Observable

MOST_STATES = 300_000
MOST_STORED_NUMBERS = 2**24
NUMBERS_A_CALL = 2**21
# A rule on the integers adds one state a call, and would take minutes to reach `MOST_STATES`.
FURTHEST_UNTRUNCATED = 1000


@dataclass(frozen=True)
class MoveList:
    """`sources`, `targets`, `weights` and `g` have one entry a move, and the rest one a state.

    Under truncation, `escape` still counts the moves that were cut, and `near_cut` marks the
    states in the last tenth of the range.
    """

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    g: np.ndarray
    f: np.ndarray
    escape: np.ndarray
    near_cut: np.ndarray


def moves_of_matrix(process: Listed, observable: Observable) -> MoveList:
    """The moves of a process given by a matrix."""
    labelled = process.labelled
    matrix = labelled.matrix
    return MoveList(
        sources=labelled.sources,
        targets=matrix.indices,
        weights=matrix.data,
        g=move_values(observable.g, labelled),
        f=state_values(observable.f, labelled.states),
        escape=matrix.sum(axis=1),
        near_cut=np.zeros(matrix.shape[0], dtype=bool),
    )


def moves_of_rule(
    process: Local, observable: Observable, max_states: int | None, max_count: int | None
) -> MoveList:
    """The moves between all the states that a rule can reach from `x0`, breadth first."""
    x0 = np.asarray(process.x0, dtype=np.float64)
    if max_count is not None and np.abs(x0).max() > max_count:
        raise InputError(f"max_count={max_count} leaves out x0 itself. Raise it.")
    if max_states is None:
        max_states = min(MOST_STATES, MOST_STORED_NUMBERS // x0.size)
    register = _Register(max_states)
    register.number(x0.reshape(1, -1))
    cut = np.inf if max_count is None else max_count
    parts, done, batch = [], 0, 1
    while done < len(register.keys):
        states = register.states(done, done + batch)
        following, weights, f, g = process.tabulate(observable, states.reshape(-1, *x0.shape))
        _require_usable(states, weights, f, g)
        if max_count is None and np.abs(states - x0.ravel()).max() > FURTHEST_UNTRUNCATED:
            raise SizeError(
                f"The states reach more than {FURTHEST_UNTRUNCATED} from x0, and may have no "
                "end. Give `max_count` to cut them off."
            )
        following = following.reshape(*weights.shape, -1)
        rows, moves = np.nonzero((weights > 0) & (np.abs(following).max(axis=2) <= cut))
        targets = register.number(following[rows, moves])
        by_move = (done + rows, targets, weights[rows, moves], g[rows, moves])
        parts.append((*by_move, f, weights.sum(axis=1), np.abs(states).max(axis=1) > 0.9 * cut))
        done, batch = done + len(states), max(1, NUMBERS_A_CALL // following[0].size)
    return MoveList(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class _Register:
    """Numbers states in the order they are met, up to a limit."""

    def __init__(self, limit: int) -> None:
        self.keys: list[bytes] = []
        self._numbers: dict[bytes, int] = {}
        self._limit = limit

    def number(self, states: np.ndarray) -> np.ndarray:
        numbers = np.empty(len(states), dtype=np.int64)
        # Adding 0 turns -0.0 into 0.0, which has other bytes.
        for position, state in enumerate(states.astype(np.float64) + 0.0):
            key = state.tobytes()
            if key not in self._numbers:
                self._add(key)
            numbers[position] = self._numbers[key]
        return numbers

    def states(self, start: int, stop: int) -> np.ndarray:
        return np.array([np.frombuffer(key) for key in self.keys[start:stop]])

    def _add(self, key: bytes) -> None:
        if len(self.keys) >= self._limit:
            raise SizeError(
                f"The process has more than {self._limit:,} states. Check a smaller system, cut "
                "counts off with `max_count`, or raise `max_states`."
            )
        self._numbers[key] = len(self.keys)
        self.keys.append(key)


def _require_usable(states: np.ndarray, weights: np.ndarray, f: np.ndarray, g: np.ndarray) -> None:
    valid_moves = (weights == 0) | ((weights > 0) & np.isfinite(weights) & np.isfinite(g))
    valid = valid_moves.all(axis=1) & np.isfinite(f)
    if not valid.all():
        raise InputError(
            f"At the state {states[valid.argmin()]} a weight is negative, or a weight, `f` or `g` "
            "is not finite. Give moves that cannot happen the weight 0, and the rest finite values."
        )
    can_leave = weights.any(axis=1)
    if not can_leave.all():
        raise ReducibleError(
            f"The rule reaches the state {states[can_leave.argmin()]}, which has no way out. "
            "Add a move that leaves it, or forbid the moves that enter it."
        )
