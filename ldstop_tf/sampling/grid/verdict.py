"""The limit of values on finer and finer grids, its error, and whether to trust it."""

from typing import NamedTuple

import numpy as np

from ldstop_tf.core.solving import Allowance, Outcome
from ldstop_tf.sampling.grid import framing
from ldstop_tf.sampling.grid.perron import SCGF, A, Driven
from ldstop_tf.sampling.grid.policy import Policy

_SAME_ORDER = 0.1  # the most by which two estimates of one order of convergence differ
_LEAST_ORDER = 0.01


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
    fine, multiples = grids[-1], np.array([grid.chain.mesh.shape[0] for grid in grids])
    table = np.array([grid.values for grid in grids])
    noise = np.array([grid.noise + _ripple(grid, k) for grid in grids])
    values, errors = extrapolate(multiples, table, noise, policy.highest_order)
    is_tilted = not fine.chain.is_plain(k)
    if k:
        errors += _overtaking(k, multiples, grids, values, policy)
    wanted = framing.aims(fine, k, frame.pace, allowance, policy.best_accuracy) + 4 * fine.noise
    response = 2 * fine.response
    reach = [1, response, 1 + abs(k) * response, 0] if is_tilted else [0, response, 0, response**2]
    cut = framing.leak(fine) * np.array(reach)
    is_done = is_last or (len(grids) >= policy.fewest_grids and bool(np.all(errors <= wanted)))
    flaw = _flaw(k, frame, grids, errors + cut, policy) if is_done else ""
    outcome = Outcome.SETTLED if is_done else Outcome.REFINING
    if flaw:
        outcome = Outcome.UNRESOLVED if is_last else Outcome.REFINING
    return Verdict(outcome, values, errors + cut, flaw, bool(np.any(cut > 3 * (wanted + errors))))


def _overtaking(
    k: float, multiples: np.ndarray, grids: list[Driven], values: np.ndarray, policy: Policy
) -> np.ndarray:
    """The errors from a phase that is second on these grids, and may be first on finer ones."""
    before, lead = (grid.values[SCGF] - grid.runner_up[SCGF] for grid in grids[-2:])
    shortfall = 2 * (before - lead) / ((multiples[-1] / multiples[-2]) ** 2 - 1) - lead
    if not 0 < shortfall < np.inf:
        return np.zeros(4)
    table = np.array([grid.runner_up for grid in grids])
    second, errors = extrapolate(multiples, table, 0 * table, policy.highest_order)
    scgf = np.fmin(shortfall, second[SCGF] + 2 * errors[SCGF] - values[SCGF])
    a = abs(second[A] - values[A]) + errors[A]
    return np.array([scgf, a, scgf + abs(k) * a, 0.0]) * (scgf > 0)


def _ripple(grid: Driven, k: float) -> np.ndarray:
    """The errors that depend on where in its cell a step or a kink falls.

    They are erratic, so a few grids can agree by chance. The factors are the typical sizes of
    what is left of a step under a hat function, over its fourth difference.
    """
    chain, law, tangent = grid.chain, grid.law, grid.tangent

    def bend(values: np.ndarray) -> np.ndarray:
        rises = values[chain.targets[: 2 * len(chain.mesh.shape)]] - values
        return np.abs(rises[::2] + rises[1::2]).sum(axis=0)

    def total(errors: np.ndarray) -> float:
        """They add up along a layer of the grid, and partly cancel from one layer to the next."""
        return max(float(np.linalg.norm(np.bincount(i, errors))) for i in chain.mesh.indices().T)

    from_f, from_drift = 0.005 * chain.f_roughness, 0.03 * law * chain.drift_roughness
    mean, slope = total(from_f * bend(law)), 2 * total(from_f * bend(law * tangent))
    scgf, a = abs(k) * mean + from_drift @ bend(grid.potential), mean + from_drift @ bend(tangent)
    if not chain.is_plain(k):
        return np.array([scgf, a + abs(k) * slope, scgf + abs(k) * a + k * k * slope, 0.0])
    return np.array([0.0, a, 0.0, 2 * slope + from_drift @ bend(tangent**2)])


def _flaw(
    k: float, frame: framing.Frame, grids: list[Driven], errors: np.ndarray, policy: Policy
) -> str:
    fine = grids[-1]
    if framing.coarseness(fine, fine.law).max() > policy.coarseness:
        return "the finest is too coarse"
    if fine.chain.is_killed and not (k or fine.chain.killing.any()):
        return "it does not reach the states where paths end"
    if fine.law @ fine.chain.misfit > 1e-12:
        return "the noise is too strongly correlated for it"
    # On a grid that resolves the law, the heaviest node loses weight as the cells shrink.
    if fine.law.max() > 0.95 * grids[-3].law.max():
        return "the driven process collapses on to a point"
    before, now = (grid.law @ grid.chain.reflecting for grid in (grids[-3], fine))
    if now > 1e-14 + before * grids[-3].chain.mesh.shape[0] / fine.chain.mesh.shape[0]:
        return "the driven process sticks to a wall"  # the errors then fall slower than h
    scgf, a = np.abs(fine.values[[SCGF, A]])
    column, size = (
        (SCGF, scgf + abs(k) * a) if not fine.chain.is_plain(k) else (A, a + fine.a_spread)
    )
    if not errors[column] <= policy.worst_error * size + max(
        100 * fine.noise[column], 1e-9 * frame.pace * bool(k)
    ):
        return "the grids disagree"
    return ""


def extrapolate(
    multiples: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    highest_order: int,
    power: float = 2.0,
) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `values`, the polynomial in h^power whose limit has moved least lately.

    The error is that movement over the last three grids, taken as if convergence were only of
    first order. So it still holds where a wall or a rough field spoils the expansion. A pole can
    make convergence slower still, and then the order that is observed counts.
    """
    limits, errors, observed = [], [], []
    for order in range(min(highest_order, len(values) - 3) + 1):
        lately = []
        for end in range(max(len(values) - 3, order + 1), len(values) + 1):
            used = slice(end - order - 1, end)
            squares = (multiples[used] / multiples[-1]) ** power
            apart = squares[:, None] - squares + np.diag(squares)
            weights = np.prod(squares[:, None] / apart, axis=1)
            lately.append(weights @ values[used])
        rounding = np.sqrt(weights**2 @ noise[used] ** 2)
        observed.append(_observed_order(multiples[-4:], lately, rounding))

        moved = np.abs(lately[-1] - lately[-3:-1]) / (multiples[-1] / multiples[-3:-1, None] - 1)
        limits.append(lately[-1])
        errors.append((moved.max(axis=0) / 2, rounding))

    truncation, rounding = np.moveaxis(np.array(errors), 1, 0)
    # Limits that show no order of their own are taken to be as slow as any that do.
    orders = np.where(np.isnan(observed), np.fmin.reduce(observed, initial=1.0), observed)
    total = truncation * (2 - orders) / orders + rounding  # for a small order, all that is left
    best, columns = np.argmin(total, axis=0), np.arange(values.shape[1])
    return np.array(limits)[best, columns], total[best, columns]


@np.errstate(all="ignore")
def _observed_order(multiples: np.ndarray, values: list, noise: np.ndarray) -> np.ndarray:
    """For each column, the p, up to 1, if four values approach their limit as h^p; else NaN."""
    if len(values) < 4:
        return np.full(len(noise), np.nan)
    changes, logs = np.diff(values, axis=0), np.log(multiples)
    slopes = changes / np.diff(logs)[:, None]
    orders = np.log(slopes[:-1] / slopes[1:]) / ((logs[2:] - logs[:-2]) / 2)[:, None]
    is_steady = np.abs(orders[0] - orders[1]) < _SAME_ORDER
    is_steady &= np.abs(changes).min(axis=0) > 3 * noise
    is_fast = orders.mean(axis=0) >= 1  # the two differ where the ratios of the spacings alternate
    found = np.where(is_steady, orders.min(axis=0).clip(_LEAST_ORDER, 1.0), np.nan)
    return np.where(is_fast, 1.0, found)
