"""Means and standard errors."""

from typing import NamedTuple

import numpy as np

ROUNDING = 1e-13


class Estimate(NamedTuple):
    value: float
    error: float


def ratio(numerators: np.ndarray, denominators: np.ndarray) -> Estimate:
    """Σ numerators / Σ denominators, with its error, from independent units."""
    value, count = numerators.sum() / denominators.sum(), len(numerators)
    if count < 2:
        return Estimate(float(value), np.nan)
    residuals = numerators - value * denominators
    return Estimate(
        float(value), float(np.sqrt(count) * residuals.std(ddof=1) / denominators.sum())
    )


def series_error(series: np.ndarray) -> float:
    """The standard error of the mean of a correlated series (Geyer's initial positive sequence)."""
    count = len(series)
    if count < 2:
        return np.nan
    centred = series - series.mean()
    covariance = np.correlate(centred, centred, "full")[count - 1 :] / count
    pairs = covariance[: count // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    total = max(2 * kept.sum() - covariance[0], covariance[0])
    # Centring removes about total / count from every covariance.
    return float(np.sqrt(total / max(count - total / (covariance[0] or 1.0), count / 4)))


def drifts(first: np.ndarray, second: np.ndarray, errors: float = 4.5) -> bool:
    """Whether each walker's earlier and later values differ in the mean, beyond chance."""
    change = second - first
    size = max(np.abs(first).max(), np.abs(second).max())
    error = change.std() / np.sqrt(len(change))
    return bool(abs(change.mean()) > errors * error + 1e3 * ROUNDING * size)


def lag_correlation(values: np.ndarray) -> float:
    """Between successive columns of `[walkers, times]`; NaN where nothing varies."""
    centred = values - values.mean()
    variance = np.mean(centred**2)
    if not variance > (1e3 * ROUNDING * np.abs(values).max()) ** 2:
        return np.nan
    return float(1 - np.mean(np.diff(values, axis=1) ** 2) / (2 * variance))


def log_spread(log_weights: np.ndarray) -> float:
    """Their variance along the last axis; where paths end, what does as much harm to the mean."""
    if (log_weights > -np.inf).all():
        return float(log_weights.var(axis=-1).mean())
    weights = np.exp(log_weights - log_weights.max()) if log_weights.max() > -np.inf else np.nan
    return float(np.nan_to_num(np.log(np.mean(weights**2) / np.mean(weights) ** 2), nan=np.inf))


def resampled(shares: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Flat indices of parents for `[populations, size]`, by systematic resampling in each."""
    populations, size = shares.shape
    offsets = random.uniform(size=(populations, 1))
    edges = np.floor(np.minimum(np.cumsum(shares, axis=1), 1.0) * size + offsets)
    edges[:, -1] = size
    copies = np.diff(edges, axis=1, prepend=0).astype(int)
    return np.repeat(np.arange(populations * size), copies.ravel())


def grows_without_bound(values: np.ndarray) -> bool:
    """Whether, along any ray (column), values at distances ten times apart rise steadily to +∞."""
    with np.errstate(invalid="ignore", over="ignore"):
        last = values[-3:]
        steady = (last[0] > 0) & (last[1] >= 2 * last[0]) & (last[2] >= 2 * last[1])
    return bool(steady.any())
