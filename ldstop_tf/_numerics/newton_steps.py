"""The damped linear systems of Newton's method, on one weighted sample."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import threadpoolctl

FIRST_DAMPING = 1e-4
_LEAST_DAMPING, _TANGENT_DAMPING = 1e-13, 1e-7
_TRIES = 10
_TRUST = 1.5  # the standard deviation of a change in V that is still believed
_LEAST_PARAMETERS_THREADED = 1000


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def threads_for(parameters: int) -> AbstractContextManager[object]:
    """A context for the solves. On small ones, BLAS's waiting threads only hold up TensorFlow's."""
    limit = 1 if parameters < _LEAST_PARAMETERS_THREADED else None
    return _thread_pools().limit(limits=limit, user_api="blas")


def _solved(matrix: np.ndarray, source: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, source)
    except np.linalg.LinAlgError:
        return np.full_like(source, np.nan)


def share_of_natural_step(before: np.ndarray, after: np.ndarray, weight: np.ndarray) -> float:
    """How much of a step for IID draws to take, from their Λ before and after it.

    A family that is wider than the tilted law overshoots. The change in Λ is the log ratio of the
    two densities, so reweighting shows what the step gains, and a parabola gives the best length.
    """
    mean, change = weight @ before, before - after
    slope = weight @ ((before - mean) * change)
    moved = weight * np.exp(change - change.max())
    best = slope / (2 * (slope - moved @ (after - mean) / moved.sum()))
    return float(max(best, 0.05)) if slope > 1e-12 and 0 < best < 0.8 else 1.0


class Step(NamedTuple):
    change: np.ndarray
    tangent: np.ndarray  # dθ/dk
    reach: float  # the change of k that moves V by the trusted amount
    damping: float
    size: float = 0.0  # the standard deviation of the change in V


class System:
    """O = ∂V/∂θ, J = ∂Λ/∂θ, Λ and a: centred, and scaled by the root of each row's weight.

    A control that is linear in its weights takes a policy-iteration step, (−OᵀJ + μ OᵀO) δ = OᵀΛ.
    Any other takes a Gauss–Newton step on the variance, (JᵀJ + μ) δ = −JᵀΛ.

    The variance also vanishes at false solutions, through which probability leaks away. With a
    `shift` s, J − s O takes the place of J: an implicit step of dV/dt = Λ over a time 1/s, which is
    a power iteration, and so heads for the dominant solution.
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
        shift: float = 0.0,
    ) -> None:
        weight = weight / weight.sum()
        root = np.sqrt(weight)[:, None]
        size = np.abs(potential[0])
        self.potential, self.slope, self.targets = potential, slope, np.stack([scgf, a], axis=1)
        for matrix in (self.potential, self.slope, self.targets):  # in place: they may be large
            matrix -= weight @ matrix
            matrix *= root
        rows, parameters = slope.shape
        self.linear = linear and 2 * parameters <= rows
        # A control's own scales say which weights to prefer where the sample cannot tell.
        self.ridge = 1e-3 if scales is None else 1.0
        if scales is None and self.linear:
            spread = np.linalg.norm(self.potential, axis=0)
            varies = spread > 1e-10 * size
            scales = np.where(varies, 1 / np.where(varies, spread, 1.0), 0.0)
        self.scales = np.ones(parameters) if scales is None else scales
        self.potential *= self.scales
        self.slope *= self.scales
        self.shift = 0.0 if self.linear else shift
        if self.shift:
            self.slope -= shift * self.potential

    def solve(
        self, variance: float, variance_after: Callable[[np.ndarray, float], float], damping: float
    ) -> Step:
        """Raise the damping until the step is safe on the same sample.

        `variance_after(step, s)` is that of Λ after the step, less s times the change in V.
        """
        if not self.slope.any():
            return Step(0 * self.scales, 0 * self.scales, np.inf, damping)
        solve = self._policy_iteration() if self.linear else self._gauss_newton()
        # Policy iteration raises the mean of Λ, and may raise its variance on the way.
        allowed = variance * (2.0 if self.linear else 1.0)
        damping = FIRST_DAMPING if self.linear else damping
        change, size = np.zeros_like(self.scales), 0.0
        for _ in range(_TRIES * (1 + self.linear)):
            step = solve(damping)[:, 0]
            if variance == 0:
                break
            moved = float(np.linalg.norm(self.potential @ step))
            if moved <= _TRUST and variance_after(step * self.scales, self.shift) <= allowed:
                size = moved
                change, damping = step * self.scales, max(damping / 10, _LEAST_DAMPING)
                break
            damping *= 6
        else:
            damping = FIRST_DAMPING
        tangent = solve(FIRST_DAMPING if self.linear else _TANGENT_DAMPING)[:, 1]
        tangent = np.nan_to_num(tangent, posinf=0.0, neginf=0.0)
        spread = float(np.linalg.norm(self.potential @ tangent))
        return Step(
            change, tangent * self.scales, _TRUST / spread if spread else np.inf, damping, size
        )

    def _policy_iteration(self) -> Callable[[float], np.ndarray]:
        relaxation = -self.potential.T @ self.slope
        overlap = self.potential.T @ self.potential
        source = self.potential.T @ self.targets
        identity = np.eye(len(overlap))
        overlap += self.ridge * np.mean(np.diag(overlap)) * identity
        floor = 1e-13 * np.abs(np.diag(relaxation)).max() * identity
        # In proportion to the residual, so that convergence stays quadratic.
        residual = 100 * np.linalg.norm(self.targets[:, 0])

        return lambda damping: _solved(relaxation + damping * residual * overlap + floor, source)

    def _gauss_newton(self) -> Callable[[float], np.ndarray]:
        slope = self.slope
        in_samples = slope.shape[1] > slope.shape[0]
        gram = slope @ slope.T if in_samples else slope.T @ slope
        source = self.targets if in_samples else slope.T @ self.targets
        unit = np.sum(np.einsum("ij,ij->j", slope, slope) / self.scales**2) / len(gram)

        def solve(damping: float) -> np.ndarray:
            answer = _solved(gram + damping * unit * np.eye(len(gram)), source)
            return -(slope.T @ answer if in_samples else answer)

        return solve
