"""The limit of values on finer and finer grids, its error, and whether to trust it."""

from typing import NamedTuple

import numpy as np

from ldstop_tf.core.solving import Allowance, Outcome
from ldstop_tf.sampling.grid import framing
from ldstop_tf.sampling.grid.perron import SCGF, A, Driven
from ldstop_tf.sampling.grid.policy import Policy


class Verdict(NamedTuple):
    outcome: Outcome
    values: np.ndarray  # as in `Driven`
    errors: np.ndarray
    flaw: str  # why the errors cannot be vouched for, if so
    is_cramped: bool  # whether the box is what limits the accuracy


def judge(
    k: float,
    allowance: Allowance,
    frame: framing.Frame,
    grids: list[Driven],
    is_last: bool,
    policy: Policy,
) -> Verdict:
    fine, multiples = grids[-1], np.array(policy.multiples[: len(grids)])
    table, noise = np.array([g.values for g in grids]), np.array([g.noise for g in grids])
    values, errors = extrapolate(multiples, table, noise, policy.highest_order)
    wanted = framing.aims(fine, k, frame.pace, allowance, policy.best_accuracy) + 4 * fine.noise
    response = 2 * fine.response
    reach = [1, response, 1 + abs(k) * response, 0] if k else [0, response, 0, response**2]
    cut = framing.leak(fine) * np.array(reach)
    is_done = is_last or (len(grids) >= policy.fewest_grids and bool(np.all(errors <= wanted)))
    flaw = _flaw(k, frame, grids, errors + cut, policy) if is_done else ""
    outcome = Outcome.SETTLED if is_done else Outcome.REFINING
    if flaw:
        outcome = Outcome.UNRESOLVED if is_last else Outcome.REFINING
    return Verdict(outcome, values, errors + cut, flaw, bool(np.any(cut > 3 * (wanted + errors))))


def _flaw(
    k: float, frame: framing.Frame, grids: list[Driven], errors: np.ndarray, policy: Policy
) -> str:
    fine = grids[-1]
    if framing.coarseness(fine, fine.law).max() > policy.coarseness:
        return "the finest is too coarse"
    if fine.law @ fine.chain.misfit > 1e-12:
        return "the noise is too strongly correlated for it"
    # On a grid that resolves the law, the heaviest node loses weight as the cells shrink.
    if fine.law.max() > 0.95 * grids[-3].law.max():
        return "the driven process collapses on to a point"
    scgf, a = np.abs(fine.values[[SCGF, A]])
    column, size = (SCGF, scgf + abs(k) * a) if k else (A, a + fine.a_spread)
    if not errors[column] <= policy.worst_error * size + max(
        100 * fine.noise[column], 1e-9 * frame.pace * bool(k)
    ):
        return "the grids disagree"
    return ""


def extrapolate(
    multiples: np.ndarray, values: np.ndarray, noise: np.ndarray, highest_order: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `values`, the polynomial in h² whose limit has moved least lately.

    The error is that movement over the last three grids, taken as if convergence were only of
    first order. So it still holds where a wall or a rough field spoils the expansion.
    """
    limits, errors = [], []
    for order in range(min(highest_order, len(values) - 3) + 1):
        lately = []
        for end in range(len(values) - 2, len(values) + 1):
            used = slice(end - order - 1, end)
            squares = (multiples[used] / multiples[-1]) ** 2.0
            apart = squares[:, None] - squares + np.diag(squares)
            weights = np.prod(squares[:, None] / apart, axis=1)
            lately.append(weights @ values[used])
        moved = np.abs(lately[2] - lately[:2]) / (multiples[-1] / multiples[-3:-1, None] - 1)
        limits.append(lately[2])
        errors.append(moved.max(axis=0) / 2 + np.sqrt(weights**2 @ noise[used] ** 2))
    best, columns = np.argmin(errors, axis=0), np.arange(values.shape[1])
    return np.array(limits)[best, columns], np.array(errors)[best, columns]
