"""What the states that a sample has missed may do to λ and a.

Let a term of f differ from its usual value by at most S, in states of probability p that paths
leave within the relaxation time τ. While k S τ is small, perturbation theory bounds the change in λ
by about 2 p k S. Beyond that, paths that stay among those states may set λ, however small p is.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf.structure import Expression, UnreadableError, expression_of
from ldstop_tf.structure.switches import Unseen

_MOST_NUMBERS = 2**23  # variables times states
_STATES_BOUNDED = 64


class Oversight(NamedTuple):
    """The errors to add; and if no error can cover it, what may have been missed, in words."""

    scgf_err: float = 0.0
    a_err: float = 0.0
    doubt: str = ""


class UnvisitedStates:
    """For any process, from interval bounds on f alone.

    Args:
        limits: The lowest and the highest value that an entry of a state can take.
    """

    def __init__(
        self,
        f: Callable[[tf.Tensor], tf.Tensor],
        shape: tuple[int, ...],
        precision: str,
        limits: tuple[float | np.ndarray, float | np.ndarray] = (-np.inf, np.inf),
        on_lattice: bool = False,
    ) -> None:
        self._function = f
        self._shape = shape
        self._precision = precision
        self._limits = limits
        self._on_lattice = on_lattice

    @functools.cached_property
    def _expression(self) -> Expression | None:
        with contextlib.suppress(UnreadableError):
            return expression_of(self._function, self._shape, self._precision)
        return None

    def _rows(self, states: np.ndarray) -> np.ndarray:
        """As many of the states as there is room for, flat."""
        width = self._expression.width if self._expression else 1
        rows = states.reshape(len(states), -1).astype(float)
        return rows[:: 1 + len(rows) * width // _MOST_NUMBERS]

    def _unseen(self, rows: np.ndarray) -> Unseen | None:
        if self._expression is None or not self._expression.layers:
            return None
        unseen = Unseen(self._expression, rows, self._limits, self._on_lattice)
        return unseen if len(unseen.variables) else None

    def may_matter(self, states: np.ndarray) -> bool:
        """Whether some part of the problem's functions hardly shows at these states."""
        return self._unseen(self._rows(states)) is not None

    def oversight(self, states: np.ndarray, k: float, relaxation: float) -> Oversight:
        """For nearly independent states of the driven process, and its relaxation time."""
        rows = self._rows(states)
        if (unseen := self._unseen(rows)) is None:
            return Oversight()

        fall, rise = reach_of_f(unseen, rows)
        size = max(fall, rise)
        gain = abs(k) * (rise if k > 0 else fall) if k else 0.0
        if gain * relaxation > 1 or (size == np.inf and not k):
            return Oversight(doubt=too_rare(gain if k else size))

        # Paths leave states where k f is very low, so these cost no more than a killing would.
        size = min(size, 1 / (abs(k) * relaxation)) if k else size
        return errors_of(k, probability_of(unseen, rows) * size)


def reach_of_f(unseen: Unseen, rows: np.ndarray) -> tuple[float, float]:
    """How far the unseen terms could lower the first output, and how far they could raise it."""
    low, high = unseen.reach_at(rows[:: 1 + len(rows) // _STATES_BOUNDED])
    fall, rise = (np.nan_to_num(part, posinf=np.inf).mean() for part in (-low[:, 0], high[:, 0]))
    return max(float(fall), 0.0), max(float(rise), 0.0)


def probability_of(unseen: Unseen, rows: np.ndarray) -> float:
    """Of the states where those terms act, by Laplace's rule of succession."""
    return (unseen.changes_at(rows).any(axis=0).sum() + 1) / (len(rows) + 2)


def errors_of(k: float, change_in_mean: float) -> Oversight:
    """For terms that would change the mean of f by this much, at the first order."""
    return Oversight(2 * abs(k) * change_in_mean, 4 * change_in_mean)


def too_rare(size: float) -> str:
    return (
        f"the observable has a term that acts too rarely to be sampled, and that may add {size:.3g}"
    )
