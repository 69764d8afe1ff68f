"""Escape that is so rare that an eigensolver would round it away. Nothing here subtracts."""

import contextlib

import numpy as np
from scipy import sparse

from ldstop_tf._numerics import elimination
from ldstop_tf._numerics.statistics import Estimate

_MOST_ITERATIONS, _ROUNDING = 200, 1e-13
_MOST_STATES, _THIN = 5000, 3  # any number of states will do if each has so few moves
_STEPS, _LIFETIMES = 8 * 2 ** np.arange(7), 4.0


def _factorised(rates: sparse.csr_array, killing: np.ndarray) -> elimination.Solve | None:
    if len(killing) <= _MOST_STATES or rates.nnz <= _THIN * len(killing):
        with contextlib.suppress(elimination.FillError):
            moves = sparse.csr_array(rates - sparse.diags_array(rates.diagonal()))
            return elimination.factorise(moves, killing)
    return None


@np.errstate(all="ignore")
def escape_rate(rates: sparse.csr_array, loss: np.ndarray, start: np.ndarray) -> Estimate | None:
    """By inverse iteration from the positive vector `start`, whose ratios bracket the rate."""
    if not loss.any() or (solve := _factorised(rates, loss)) is None:
        return None
    vector = np.maximum(start / start.max(), 1e-100)
    for _ in range(_MOST_ITERATIONS):
        later = solve(vector, False)
        ratios, vector = vector / later, np.maximum(later / later.max(), 1e-100)
        if not np.ptp(ratios) > _ROUNDING * ratios.min():
            break
    rate = float(ratios.min() + ratios.max()) / 2
    if not rate > 1e6 * elimination.LEAST_PIVOT * len(loss):
        return None
    return Estimate(rate, float(np.ptp(ratios)) / 2 + _ROUNDING * rate * np.sqrt(len(loss)))


@np.errstate(all="ignore")
def log_survival(
    rates: sparse.csr_array, loss: np.ndarray, start: np.ndarray, horizon: float
) -> Estimate | None:
    """In continuous time. After a few lifetimes it falls at the escape rate, which is checked."""
    rate = escape_rate(rates, loss, np.ones(len(loss)))
    if rate is None or rate.value * horizon <= _LIFETIMES:
        return _stepped(rates, loss, start, horizon)
    time = _LIFETIMES / rate.value
    early, late = (_stepped(rates, loss, start, each) for each in (time / 2, time))
    if early is None or late is None:
        return None
    error = late.error + rate.error * horizon + 2 * abs(early.value - late.value - _LIFETIMES / 2)
    return Estimate(late.value - rate.value * (horizon - time), error)


def _stepped(
    rates: sparse.csr_array, loss: np.ndarray, start: np.ndarray, horizon: float
) -> Estimate | None:
    """By implicit Euler steps, extrapolated in their number."""
    table: list[list[float]] = []
    for steps in _STEPS:
        if (solve := _factorised(rates, loss + steps / horizon)) is None:
            return None
        alive, dead = np.ones(len(loss)), np.zeros(len(loss))
        for _ in range(steps):
            alive = solve(alive * steps / horizon, False)
            dead = solve(dead * steps / horizon + loss, False)
        row = [np.log1p(-(start @ dead)) if start @ dead < 0.5 else np.log(start @ alive)]
        for order, coarse in enumerate(table[-1] if table else [], start=1):
            row.append(row[-1] + (row[-1] - coarse) / (2**order - 1))
        table.append(row)
        error = abs(row[-1] - table[-2][-1]) if table[1:] else np.inf
        if error <= 1e-8 * abs(row[-1]):
            break
    return Estimate(float(row[-1]), float(error + 1e-11 * abs(row[-1]))) if error < np.inf else None
