"""Importance sampling of a tilted law, from proposals that are fitted to it piece by piece.

A control keeps to the process's family, whose weights may have no finite variance. These proposals
have heavy tails and parts far wider than the law, so their weights are bounded.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ldstop_tf._numerics.proposals import Proposal
from ldstop_tf._numerics.statistics import Estimate

# From points `[n, size]`, in coordinates where the law has about unit width, to f and ln p.
Target = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_PILOTS, _LEAST_FITS, _MOST_FITS = 2**12, 4, 24
_DRAWS, _USUAL_ROUNDS, _ROUNDS_ASKED = 2**16, 12, 128
_FEW, _MOST_SHARE = 16, 0.5  # of a variance, in that many draws; past it the error is not known


class Tilt(NamedTuple):
    """The estimates at one k."""

    scgf: Estimate
    a: Estimate
    rate: Estimate
    curvature: Estimate
    trusted: bool


class _Draws(NamedTuple):
    f: np.ndarray
    log_weight: np.ndarray


@np.errstate(all="ignore")
def tilt(
    targets: Sequence[Target],
    size: int,
    k: float,
    random: np.random.Generator,
    tolerance: Callable[[float], float],
    insist: bool,
) -> Tilt:
    """Sum over `targets`, until the error of λ is within `tolerance(λ)` or the effort is spent."""
    proposals, logs = zip(*(_fitted(target, size, k, random) for target in targets), strict=True)
    shares = 0.8 * np.nan_to_num(special.softmax(logs)) + 0.2 / len(targets)
    rounds: list[list[_Draws]] = []
    wanted, most = 1, _ROUNDS_ASKED if insist else max(2, _USUAL_ROUNDS // size)
    while True:
        while len(rounds) < wanted:
            rounds.append(
                [
                    _weighed(target, proposal, k, int(share * _DRAWS) + 2, random)[1]
                    for target, proposal, share in zip(targets, proposals, shares, strict=True)
                ]
            )
        found = _estimates([_Draws(*np.hstack(each)) for each in zip(*rounds, strict=True)], k)
        if wanted >= most or (found.trusted and found.scgf.error <= tolerance(found.scgf.value)):
            return found
        wanted = min(2 * wanted, most)


def _weighed(
    target: Target, proposal: Proposal, k: float, count: int, random: np.random.Generator
) -> tuple[np.ndarray, _Draws]:
    points = proposal.draw(count, random)
    f, density = target(points)
    # Far draws overflow f, or land on the very end of the support, where the law has no weight.
    usable = np.isfinite(f) & np.isfinite(density)
    log_weight = np.where(usable, k * f + density - proposal.log_density(points), -np.inf)
    return points, _Draws(np.where(usable, f, 0.0), log_weight)


def _fitted(
    target: Target, size: int, k: float, random: np.random.Generator
) -> tuple[Proposal, float]:
    """A proposal, and roughly the logarithm of the target's weight."""
    proposal, before = Proposal.wide(size), 0.0
    for fit in range(1, _MOST_FITS + 1):
        points, (_, log_weight) = _weighed(target, proposal, k, _PILOTS, random)
        total = float(special.logsumexp(log_weight))
        if not np.isfinite(total):
            break
        effective = 1 / np.sum(np.exp(2 * (log_weight - total)))
        if fit >= _LEAST_FITS and _PILOTS / 20 < effective < 1.1 * before:
            break
        proposal, before = proposal.refitted(points, log_weight, random), effective
    return proposal, total


def _estimates(strata: Sequence[_Draws], k: float) -> Tilt:
    logs = np.concatenate([part.log_weight - np.log(len(part.f)) for part in strata])
    scgf, law = float(special.logsumexp(logs)), special.softmax(logs)
    f = np.concatenate([part.f for part in strata])
    centre = f[law.argmax()]
    f = np.where(law > 0, f - centre, 0.0)
    a = float(law @ f)
    variance = float(law @ (f - a) ** 2)
    cuts = np.cumsum([len(part.f) for part in strata])[:-1]

    def squares(influence: np.ndarray) -> np.ndarray:
        return np.concatenate([part - part.mean() for part in np.split(law * influence, cuts)]) ** 2

    parts = [
        squares(each) for each in (np.ones(1), f - a, k * (f - a) - 1, (f - a) ** 2 - variance)
    ]
    values = scgf, a + centre, k * (a + centre) - scgf, variance
    trusted = all(
        np.partition(part, -_FEW)[-_FEW:].sum() <= _MOST_SHARE * part.sum() for part in parts[:2]
    )
    scgf_, a_, rate, curvature = (
        Estimate(float(value), float(np.sqrt(part.sum())))
        for value, part in zip(values, parts, strict=True)
    )
    return Tilt(scgf_, a_, rate, curvature, trusted and bool(np.isfinite(values[:3]).all()))
