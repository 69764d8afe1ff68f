"""The rate of growth of paths that are held near one state, where the rule changes slowly.

It is the least over p of H(x, p) = k f + Σ w (exp(k g + p·step) − 1), or of the like for a chain.
Its peaks are the places where the driven process may settle, and λ is infinite if it is unbounded.
"""

from typing import NamedTuple

import numpy as np

_MOST_STEPS = 80


class Site(NamedTuple):
    """States with their moves. A move is `regular` if it is possible and takes its usual step."""

    states: np.ndarray
    weights: np.ndarray
    regular: np.ndarray
    still: np.ndarray  # moves that stay put
    f: np.ndarray
    g: np.ndarray

    def at(self, index: np.ndarray) -> "Site":
        return Site(*(column[index] for column in self))


class Held(NamedTuple):
    """The rate, what may be wrong with it, and the slope of the potential that attains it."""

    rate: np.ndarray
    noise: np.ndarray
    slope: np.ndarray


@np.errstate(all="ignore")
def hold(
    site: Site,
    steps: np.ndarray,
    timed: bool,
    k: float,
    slope: np.ndarray,
    toll: np.ndarray | float,
) -> Held:
    """Irregular moves are forbidden, which can only lower it. `toll` is taken off k g."""
    logits = np.log(site.weights * (site.regular | site.still)) + k * site.g - toll * site.regular
    steps = steps * site.regular[:, :, None]
    total, slope = site.weights.sum(axis=1), slope.copy()
    # Far out, the rate is a small difference of large terms.
    precision = np.clip(1e-3 / (1 + np.abs(site.states).max(axis=1, initial=0)), 1e-15, 1e-9)

    def log_sum(rows: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = logits[rows] + (steps[rows] @ slope[:, :, None])[:, :, 0]
        top = np.maximum(terms.max(axis=1, initial=-np.inf), -1e300)
        terms = np.exp(terms - top[:, None])
        return top + np.log(terms.sum(axis=1)), terms / terms.sum(axis=1, keepdims=True)

    least, shares = log_sum(np.arange(len(total)), slope)
    rows, radius = np.flatnonzero(np.isfinite(least)), np.full(len(total), 2.0)
    for _ in range(_MOST_STEPS):
        weighted = (shares[rows, :, None] * steps[rows]).transpose(0, 2, 1)
        drift = weighted.sum(axis=2, keepdims=True)
        damping = np.abs(drift).sum(axis=1, keepdims=True) / radius[rows, None, None] + 1e-13
        hessian = weighted @ steps[rows] - drift * drift.transpose(0, 2, 1)
        change = np.linalg.solve(hessian + damping * np.eye(slope.shape[1]), drift)[:, :, 0]
        hope = (change * drift[:, :, 0]).sum(axis=1)
        hope *= np.minimum(np.exp(least[rows]) / total[rows], 1) if timed else least[rows] > -1e4
        rows, change = rows[hope > precision[rows]], change[hope > precision[rows]]
        if not len(rows):
            break
        trial, trial_shares = log_sum(rows, slope[rows] - change)
        better = trial < least[rows]
        radius[rows] *= np.where(better, 2.0, 0.25)
        won = rows[better]
        least[won], shares[won] = trial[better], trial_shares[better]
        slope[won] -= change[better]
    rate = k * site.f + (np.exp(least) - total if timed else least)
    size = np.exp(least) + total if timed else np.ones(len(total))
    noise = 16 * (precision + 1e-16 * np.abs(np.nan_to_num(least, neginf=0.0))) * size
    rate[rows] = -np.inf  # not yet at the least, so too high
    sound = (site.weights >= 0).all(axis=1) & np.isfinite(noise) & ~np.isnan(rate)
    return Held(np.where(sound, rate, -np.inf), np.where(sound, noise, 0.0), slope)
