"""Mixtures of Student laws, fitted to weighted points."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

_WIDTHS = (1.0, 4.0, 16.0)  # of the parts that never move, and have Cauchy's tails
_WIDE_SHARE, _FITTED_PARTS, _FREEDOM, _STEPS = 0.15, 4, 8.0, 4


class _Student(NamedTuple):
    share: float
    centre: np.ndarray
    root: np.ndarray  # of the scale matrix, lower triangular
    freedom: float

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Times its share."""
        size, nu = len(self.centre), self.freedom
        z = (points - self.centre) @ np.linalg.inv(self.root).T
        constant = special.gammaln((nu + size) / 2) - special.gammaln(nu / 2)
        constant += (
            np.log(self.share / (nu * np.pi) ** (size / 2)) - np.log(np.diag(self.root)).sum()
        )
        return constant - (nu + size) / 2 * np.log1p(np.einsum("ni,ni->n", z, z) / nu)


class Proposal(NamedTuple):
    """Some parts follow the target. The wide ones stay, to find what those have missed."""

    parts: list[_Student]

    @classmethod
    def wide(cls, size: int, share: float = 1.0) -> Self:
        each = share / len(_WIDTHS)
        return cls([_Student(each, np.zeros(size), w * np.eye(size), 1.0) for w in _WIDTHS])

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        counts, points = random.multinomial(count, [part.share for part in self.parts]), []
        for n, (_, centre, root, nu) in zip(counts, self.parts, strict=True):
            normal = random.standard_normal((n, len(centre))) @ root.T
            points.append(centre + normal / np.sqrt(random.chisquare(nu, (n, 1)) / nu))
        return np.concatenate(points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        logs = np.array([part.log_density(points) for part in self.parts])
        top = logs.max(axis=0)
        return top + np.log(np.exp(logs - top).sum(axis=0))

    def refitted(
        self, points: np.ndarray, log_weight: np.ndarray, random: np.random.Generator
    ) -> "Proposal":
        """By expectation and maximisation. The largest weights are cut, or one would rule."""
        size = points.shape[1]
        finite = np.sort(log_weight[np.isfinite(log_weight)])
        weight = special.softmax(np.minimum(log_weight, finite[-min(len(finite), 16 + 8 * size)]))
        points, weight = points[weight > 1e-12], weight[weight > 1e-12]
        weight /= weight.sum()
        # Each seed is far from those before it, so that separate modes get a part each.
        distances = np.ones((1, len(points)))
        for seeds in range(_FITTED_PARTS):
            chance = weight * distances.min(axis=0) + 1e-300
            seed = points[random.choice(len(points), p=chance / chance.sum())]
            distances = np.vstack([distances[:seeds], np.sum((points - seed) ** 2, axis=1)])
        belongs = distances == distances.min(axis=0)
        for _ in range(_STEPS):
            parts = [_fit(points, own) for own in belongs * weight if own.sum() > 1e-9]
            belongs = special.softmax([part.log_density(points) for part in parts], axis=0)
        shares = np.array([part.share for part in parts]) + 0.02
        shares *= (1 - _WIDE_SHARE) / shares.sum()
        fitted = [part._replace(share=share) for part, share in zip(parts, shares, strict=True)]
        return Proposal(fitted + Proposal.wide(size, _WIDE_SHARE).parts)


def _fit(points: np.ndarray, weight: np.ndarray) -> _Student:
    share, size = weight.sum(), points.shape[1]
    weight = weight / share
    centre = weight @ points
    scale = (points - centre).T * weight @ (points - centre)
    # Few points know little of correlations, and one point nothing of the width.
    doubt = min(1.0, size * float(weight @ weight))
    scale = (1 - doubt) * scale + np.diag((doubt + 1e-9) * np.diag(scale) + doubt**4 + 1e-20)
    return _Student(float(share), centre, np.linalg.cholesky(scale), _FREEDOM)
