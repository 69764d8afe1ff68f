"""λ(k) of a linear diffusion, whose potential is quadratic and solves a Riccati equation."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ldstop_tf.errors import InputError
from ldstop_tf.exact.kinds import is_diffusion, require_plain
from ldstop_tf.exact.linear_model import LinearModel, read_linear_model
from ldstop_tf.exact.sweep import sweep
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable


def scgf_riccati(process: Process, observable: Observable, k: ArrayLike) -> float | np.ndarray:
    """λ(k) of a stable linear diffusion in any dimension, to rounding error; `inf` past the edge.

    The drift and `g` must be affine, `f` at most quadratic, and the noise constant (it may be
    degenerate). This is tested at about a thousand points, and anything else is refused.

    The gradient part of `g` only adds a boundary term to the observable. That changes no finite
    value, but λ is infinite where the term has no exponential moment, for a fixed start.
    """
    require_plain(process)
    if not is_diffusion(process):
        raise InputError(
            f"`scgf_riccati` needs a diffusion, not {type(process).__name__}. "
            "`ld.exact.scgf` picks the solver for you."
        )
    model = read_linear_model(process, observable)
    if not any(part.any() for part in (model.A, model.Q, model.q, model.G)):
        return sweep(lambda tilt: (_brownian(model, tilt), ""), k)
    if np.linalg.eigvals(model.A).real.max() >= 0:
        raise InputError(
            "The drift does not pull every direction back, so the diffusion has no stationary "
            "state. In dX = -M X dt + σ dW, each eigenvalue of M needs a positive real part."
        )
    return sweep(lambda tilt: (_up_to_the_edge(model, tilt), ""), k)


def _brownian(model: LinearModel, k: float) -> float:
    """With constant coefficients the observable is Gaussian."""
    return float(k * (model.f0 + model.a @ model.g0) + k**2 * model.g0 @ model.D @ model.g0 / 2)


def _up_to_the_edge(model: LinearModel, k: float) -> float:
    """λ is often finite on the edge itself, where the equation is singular."""
    value = _inside(model, k)
    return value if value < np.inf else _inside(model, k * (1 - 1e-13))


def _inside(model: LinearModel, k: float) -> float:
    """With ∇V = P x + p, P solves BᵀP + P B + P D P + C = 0.

    The stabilising P makes the eigenvalues of B + D P the stable half of the Hamiltonian's,
    which gives tr(D P) without P. It ceases to exist when they reach the imaginary axis.
    """
    A, a, D = model.A, model.a, model.D
    K = k * (model.G - model.G.T) / 2
    B = A + D @ K
    C = k * model.Q + A.T @ K + K.T @ A + K.T @ D @ K
    hamiltonian = np.block([[B, D], [-C, -B.T]])
    exponents = np.linalg.eigvals(hamiltonian)
    is_singular = np.linalg.slogdet(hamiltonian).sign == 0
    if is_singular or np.abs(exponents.real).min() <= 1e-10 * np.abs(exponents).max():
        return np.inf
    if _blows_up(hamiltonian, k * (model.G + model.G.T) / 2):
        return np.inf
    fluctuations = -(np.abs(exponents.real).sum() / 2 + np.trace(B)) / 2
    # The affine parts shift the driven mean to the Hamiltonian's fixed point.
    mean, gradient = np.split(np.linalg.solve(hamiltonian, np.r_[-a, k * model.q + K.T @ a]), 2)
    w = K @ mean + gradient
    f = mean @ model.Q @ mean / 2 + model.q @ mean + model.f0
    return float(fluctuations + k * f + (A @ mean + a) @ w + w @ D @ w / 2)


def _blows_up(hamiltonian: np.ndarray, final: np.ndarray) -> bool:
    """Whether the Riccati equation for a finite time, begun at P = `final`, has a pole.

    It has none if `final` is below the largest constant solution, Y X⁻¹, where the columns of
    (X, Y) span the Hamiltonian's unstable subspace.
    """
    balanced, scaling = linalg.matrix_balance(hamiltonian, permute=False)
    basis = scaling @ linalg.schur(balanced, sort="rhp")[1]
    X, Y = np.split(basis[:, : len(final)], 2)
    room, size = X.T @ (Y - final @ X), np.abs(X.T @ final @ X).max()
    return bool(size and np.linalg.eigvalsh(room + room.T)[0] < -1e-9 * size)
