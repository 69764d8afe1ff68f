"""The damped linear systems of Newton's method, on one weighted sample."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-13
_TRIES = 10
_TRUST = 1.5  # the standard deviation of a change in V that is still believed


class Step(NamedTuple):
    change: np.ndarray
    tangent: np.ndarray  # dθ/dk
    reach: float  # the change of k that moves V by the trusted amount
    damping: float


class System:
    """O = ∂V/∂θ, J = ∂Λ/∂θ, Λ and a: centred, and scaled by the root of each row's weight.

    A control that is linear in its weights takes a policy-iteration step, (−OᵀJ + μ OᵀO) δ = OᵀΛ.
    Any other takes a Gauss–Newton step on the variance, (JᵀJ + μ) δ = −JᵀΛ.
    """

    def __init__(
        self,
        potential: np.ndarray,
        slope: np.ndarray,
        scgf: np.ndarray,
        a: np.ndarray,
        weight: np.ndarray,
        scales: np.ndarray | None,
        linear: bool,
    ) -> None:
        weight = weight / weight.sum()
        root = np.sqrt(weight)[:, None]
        size = np.abs(potential).max(axis=0)
        self.potential, self.slope, self.targets = (
            (matrix - weight @ matrix) * root
            for matrix in (potential, slope, np.stack([scgf, a], axis=1))
        )
        rows, parameters = slope.shape
        self.linear = linear and 2 * parameters <= rows
        if scales is None and self.linear:
            spread = np.linalg.norm(self.potential, axis=0)
            varies = spread > 1e-10 * size
            scales = np.where(varies, 1 / np.where(varies, spread, 1.0), 0.0)
        self.scales = np.ones(parameters) if scales is None else scales
        self.potential *= self.scales
        self.slope *= self.scales

    def solve(
        self, variance: float, variance_after: Callable[[np.ndarray], float], damping: float
    ) -> Step:
        """Raise the damping until the step is safe on the same sample."""
        if not self.slope.any():
            return Step(0 * self.scales, 0 * self.scales, np.inf, damping)
        solve = self._policy_iteration() if self.linear else self._gauss_newton()
        # Policy iteration raises the mean of Λ, and may raise its variance on the way.
        allowed = variance * (2.0 if self.linear else 1.0)
        damping = FIRST_DAMPING if self.linear else damping
        change = np.zeros_like(self.scales)
        for _ in range(_TRIES):
            step, tangent = solve(damping).T
            moved = np.linalg.norm(self.potential @ step)
            if variance == 0:
                break
            if moved <= _TRUST and variance_after(step * self.scales) <= allowed:
                change, damping = step * self.scales, max(damping / 10, _LEAST_DAMPING)
                break
            damping *= 30 if self.linear else 6
        else:
            damping = FIRST_DAMPING
            tangent = solve(damping)[:, 1]
        tangent = np.nan_to_num(tangent, posinf=0.0, neginf=0.0)
        reach = _TRUST / (np.linalg.norm(self.potential @ tangent) or np.nan)
        return Step(
            change,
            tangent * self.scales,
            float(np.nan_to_num(reach, nan=np.inf, posinf=np.inf)),
            damping,
        )

    def _policy_iteration(self) -> Callable[[float], np.ndarray]:
        relaxation = -self.potential.T @ self.slope
        overlap = self.potential.T @ self.potential
        source = self.potential.T @ self.targets
        identity = np.eye(len(overlap))
        overlap += 1e-3 * np.mean(np.diag(overlap)) * identity
        floor = 1e-13 * np.abs(np.diag(relaxation)).max() * identity
        # In proportion to the residual, so that convergence stays quadratic.
        residual = 100 * np.linalg.norm(self.targets[:, 0])

        def solve(damping: float) -> np.ndarray:
            matrix = relaxation + damping * residual * overlap + floor
            try:
                return np.linalg.solve(matrix, source)
            except np.linalg.LinAlgError:
                return np.full_like(source, np.nan)

        return solve

    def _gauss_newton(self) -> Callable[[float], np.ndarray]:
        slope = self.slope
        in_samples = slope.shape[1] > slope.shape[0]
        gram = slope @ slope.T if in_samples else slope.T @ slope
        source = self.targets if in_samples else slope.T @ self.targets
        unit = np.sum((slope / self.scales) ** 2) / len(gram)

        def solve(damping: float) -> np.ndarray:
            try:
                factor = linalg.cho_factor(
                    gram + damping * unit * np.eye(len(gram)), check_finite=False
                )
            except np.linalg.LinAlgError:
                return np.full((slope.shape[1], 2), np.nan)
            answer = linalg.cho_solve(factor, source, check_finite=False)
            return -(slope.T @ answer if in_samples else answer)

        return solve
