"""λ(k) of a chain or jump process, from the top eigenvalue of its tilted matrix."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from ldstop_tf.errors import InputError
from ldstop_tf.exact.enumeration import MoveList, moves_of_matrix, moves_of_rule
from ldstop_tf.exact.kinds import is_listed, is_local, require_plain
from ldstop_tf.exact.perron import PositiveMatrix, perron
from ldstop_tf.exact.sweep import Answer, sweep
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable

TRUNCATION_TOLERANCE = 1e-6


def scgf_eigenvalue(
    process: Process,
    observable: Observable,
    k: ArrayLike,
    *,
    max_states: int | None = None,
    max_count: int | None = None,
) -> float | np.ndarray:
    """λ(k) of a chain or jump process whose states can be listed.

    The error is about 1e-13, times the greatest escape rate for a jump process; on large, well
    connected state spaces such as lattices it is about 1e-11 of the same.

    Args:
        process: given by a matrix, or by a rule, whose states are then listed from `x0`.
        observable: an `Observable`.
        k: a number or a list.
        max_states: a rule that reaches more states raises `SizeError`. The default is 300,000
            (18 spins), and fewer when each state is long.
        max_count: for a rule with no end of states, such as a reaction network: drop paths on
            which a coordinate exceeds this in size. The result is a lower bound, with a
            `ConvergenceWarning` if it still depends on the cut, as it does where λ is infinite.
    """
    require_plain(process)
    if is_listed(process):
        moves = moves_of_matrix(process, observable)
    elif is_local(process):
        moves = moves_of_rule(process, observable, max_states, max_count)
    else:
        raise InputError(
            f"`scgf_eigenvalue` needs a chain or a jump process, not {type(process).__name__}. "
            "`ld.exact.scgf` picks the solver for you."
        )
    return sweep(lambda tilt: _solve(moves, process.continuous_time, tilt), k)


def _solve(moves: MoveList, continuous_time: bool, k: float) -> Answer:
    logs, diagonal = np.log(moves.weights) + k * moves.g, k * moves.f - moves.escape
    if not continuous_time:
        logs, diagonal = logs + k * moves.f[moves.targets], np.zeros(moves.f.size)
    tilted = PositiveMatrix(moves.sources, moves.targets, logs, diagonal)
    value, converged = _growth_rate(tilted, continuous_time)
    if not converged:
        return value, "the eigenvalue solver did not converge. Check a smaller system."
    if moves.near_cut.any():
        tighter, _ = _growth_rate(tilted.restricted(~moves.near_cut), continuous_time)
        if not np.isclose(tighter, value, rtol=TRUNCATION_TOLERANCE, atol=1e-10):
            return value, (
                "λ still depends on `max_count`, so it is only a lower bound. Raise `max_count`; "
                "if λ keeps growing, it is infinite."
            )
    return value, ""


def _growth_rate(tilted: PositiveMatrix, continuous_time: bool) -> tuple[float, bool]:
    """The fastest rate among the communicating classes, of which a cut can leave several."""
    _, classes = connected_components(tilted.pattern(), connection="strong")
    within = classes[tilted.rows] == classes[tilted.columns]
    best = tilted.diagonal.max(initial=-np.inf) if continuous_time else -np.inf
    converged = True
    for label in np.unique(classes[tilted.rows[within]]):
        found = perron(tilted.restricted(classes == label))
        if continuous_time:
            rate = found.root * np.exp(found.log_unit)
        else:
            rate = np.log(found.root) + found.log_unit
        best, converged = np.maximum(best, rate), converged and found.converged
    return float(best), converged
